//! The line editor of a chat, with its history and its completions.

use std::path::PathBuf;

use anyhow::Result;
use rustyline::completion::{Completer, FilenameCompleter, Pair};
use rustyline::error::ReadlineError;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::history::FileHistory;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Behavior, Cmd, CompletionType, Config, Context, Helper, KeyCode, KeyEvent, Modifiers};

use super::commands::{COMMANDS, is_unfinished, split_word};
use crate::terminal;

const MOST_ENTRIES: usize = 1000;
/// The history is read at each start, so a long paste stays out of it.
const MOST_ENTRY_BYTES: usize = 1 << 14;

pub struct Editor {
    editor: rustyline::Editor<Assistance, FileHistory>,
    /// Where the history is kept, if it is.
    file: Option<PathBuf>,
}

impl Editor {
    pub fn new() -> Result<Self> {
        let config = Config::builder()
            // On the terminal itself, so that standard output has only the replies.
            .behavior(Behavior::PreferTerm)
            .completion_type(CompletionType::List)
            .history_ignore_space(true)
            .max_history_size(MOST_ENTRIES)?;
        let mut editor = rustyline::Editor::with_config(config.build())?;
        editor.set_helper(Some(Assistance(FilenameCompleter::new())));
        for key in [KeyEvent(KeyCode::Enter, Modifiers::ALT), KeyEvent::ctrl('J')] {
            editor.bind_sequence(key, Cmd::Newline);
        }
        let file = match std::env::var_os("FAIRYFUSE_HISTORY") {
            Some(path) => (!path.is_empty()).then(|| path.into()),
            None => fairyfuse::cache_folder().ok().map(|folder| folder.join("chat-history")),
        };
        let mut editor = Self { editor, file };
        editor.with_file(|editor, file| if file.exists() { editor.load_history(file) } else { Ok(()) });
        Ok(editor)
    }

    /// The next message or command, until the input ends.
    pub fn read(&mut self) -> Result<Option<String>> {
        loop {
            match self.editor.readline("> ") {
                Err(ReadlineError::Interrupted) => terminal::notice("Ctrl-D or /exit ends the chat"),
                Err(ReadlineError::Eof) => return Ok(None),
                text => {
                    let text = text?;
                    if text.len() <= MOST_ENTRY_BYTES && self.editor.add_history_entry(&text)? {
                        self.with_file(|editor, file| editor.append_history(file));
                    }
                    return Ok(Some(text));
                }
            }
        }
    }

    /// If the file of the history fails, the chat goes on without it.
    fn with_file(
        &mut self,
        work: fn(&mut rustyline::Editor<Assistance, FileHistory>, &PathBuf) -> rustyline::Result<()>,
    ) {
        if let Some(file) = &self.file
            && let Err(cause) = work(&mut self.editor, file)
        {
            terminal::notice(&format!(
                "warning: the history is not kept in {} ({cause}); set FAIRYFUSE_HISTORY to another file",
                file.display()
            ));
            self.file = None;
        }
    }
}

struct Assistance(FilenameCompleter);

impl Completer for Assistance {
    type Candidate = Pair;

    fn complete(
        &self,
        line: &str,
        at: usize,
        context: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<Pair>)> {
        let typed = &line[..at];
        let word = split_word(typed).0;
        if word != typed && COMMANDS.iter().any(|(command, name, ..)| *name == word && command.takes_a_path())
        {
            return self.0.complete(line, at, context);
        }
        let names = COMMANDS
            .iter()
            .map(|(_, name, ..)| *name)
            .filter(|name| !typed.is_empty() && name.starts_with(typed));
        Ok((0, names.map(|name| Pair { display: name.into(), replacement: name.into() }).collect()))
    }
}

impl Validator for Assistance {
    fn validate(&self, context: &mut ValidationContext<'_>) -> rustyline::Result<ValidationResult> {
        Ok(if is_unfinished(context.input()) {
            ValidationResult::Incomplete
        } else {
            ValidationResult::Valid(None)
        })
    }
}

impl Hinter for Assistance {
    type Hint = String;
}

impl Highlighter for Assistance {}

impl Helper for Assistance {}
