//! The user's side of a chat: lines that are typed, with editing and history, or piped in.

use std::io::{BufRead, IsTerminal, Read, stdin};
use std::path::Path;

use anyhow::{Result, anyhow};
use fairyfuse::text::{Decoding, MOST_TEXT_BYTES, decode_text, read_text};
use rustyline::error::ReadlineError;
use rustyline::{Behavior, Config, DefaultEditor};

use crate::terminal;

pub enum Lines {
    Typed(Box<DefaultEditor>),
    /// With the lines that are decoded already, the next one last.
    Piped(Decoding, Vec<String>),
}

impl Lines {
    pub fn new(decoding: Decoding) -> Result<Self> {
        if !stdin().is_terminal() {
            return Ok(Self::Piped(decoding, Vec::new()));
        }
        // On the terminal itself, so that standard output has only the replies.
        let config = Config::builder().behavior(Behavior::PreferTerm).auto_add_history(true).build();
        Ok(Self::Typed(Box::new(DefaultEditor::with_config(config)?)))
    }

    pub fn is_typed(&self) -> bool {
        matches!(self, Self::Typed(_))
    }

    /// The next line, until the input ends.
    pub fn next(&mut self) -> Result<Option<String>> {
        match self {
            Self::Typed(editor) => loop {
                match editor.readline("> ") {
                    Err(ReadlineError::Interrupted) => terminal::notice("Ctrl-D or /exit ends the chat"),
                    Err(ReadlineError::Eof) => return Ok(None),
                    line => return Ok(Some(line?)),
                }
            },
            Self::Piped(decoding, ready) => {
                if ready.is_empty() {
                    ready.extend(piped(decoding)?.lines().rev().map(String::from));
                }
                Ok(ready.pop())
            }
        }
    }
}

/// One line, so that a program can wait for each reply. UTF-16 and UTF-32 cannot be cut at a byte, and are
/// read to their end.
fn piped(decoding: &Decoding) -> Result<String> {
    if stdin().lock().fill_buf()?.contains(&0) {
        return Ok(read_text(Path::new("-"), decoding)?);
    }
    let mut line = Vec::new();
    stdin().lock().take(MOST_TEXT_BYTES).read_until(b'\n', &mut line)?;
    decode_text(&line, decoding).map_err(|problem| anyhow!("standard input: {problem}"))
}

/// Whether text waits in a pipe or a file on standard input. This neither waits for any, nor takes it.
#[cfg(unix)]
pub fn has_unread_input() -> bool {
    !stdin().is_terminal() && rustix::io::ioctl_fionread(stdin()).is_ok_and(|bytes| bytes > 0)
}

#[cfg(not(unix))]
pub fn has_unread_input() -> bool {
    false
}
