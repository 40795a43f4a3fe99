//! A conversation, and what the user's messages and commands do to it.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context as _, Result, bail};
use fairyfuse::Error;
use fairyfuse::chat::{Conversation, Message, Role};

use super::commands::{Command, help};
use super::{saved, settings};
use crate::reply::{self, Ended, Replying};
use crate::terminal::{self, notice};

/// Whether Ctrl-C is meant for a reply.
static REPLYING: AtomicBool = AtomicBool::new(false);

pub struct Session<'a> {
    conversation: Conversation<'a>,
    context_length: usize,
    flags: &'a Replying,
    /// What `/file` has read for the next message.
    files: String,
}

impl<'a> Session<'a> {
    pub fn new(conversation: Conversation<'a>, context_length: usize, flags: &'a Replying) -> Result<Self> {
        let cancel = conversation.cancel_handle();
        let interrupt =
            move || if REPLYING.load(Ordering::SeqCst) { cancel.cancel() } else { std::process::exit(130) };
        ctrlc::set_handler(interrupt).context("cannot watch for Ctrl-C")?;
        Ok(Self { conversation, context_length, flags, files: String::new() })
    }

    pub fn say(&mut self, text: &str) -> Result<()> {
        let mut messages = self.conversation.messages.clone();
        messages.push(Message::new(Role::User, std::mem::take(&mut self.files) + text));
        self.answer(messages)
    }

    /// Leaving is the caller's to do.
    pub fn obey(&mut self, command: Command, argument: &str) -> Result<()> {
        let messages = &mut self.conversation.messages;
        let last_question = messages.iter().rposition(|message| message.role == Role::User);
        match (command, last_question) {
            (Command::Exit, _) => {}
            (Command::Help, _) => notice(&help()),
            (Command::System, _) => self.set_system(argument),
            (Command::Set, _) => notice(&settings::set(&mut self.conversation.options, argument)?),
            (Command::Undo, _) if !self.files.is_empty() => {
                self.files.clear();
                notice("took back the files");
            }
            (Command::Retry | Command::Undo, None) => bail!("there is no message yet"),
            (Command::Retry, Some(at)) => {
                let asked = messages[..=at].to_vec();
                self.answer(asked)?;
            }
            (Command::Undo, Some(at)) => {
                notice(&format!(
                    "took back: {:.60}",
                    messages[at].content.lines().next().unwrap_or_default()
                ));
                messages.truncate(at);
            }
            (Command::File, _) => self.add_file(&path(argument))?,
            (Command::Save, _) => {
                saved::save(&path(argument), messages)?;
                notice(&format!("saved {} messages", messages.len()));
            }
            (Command::Load, _) => {
                let (loaded, others) = saved::load(&path(argument), &self.flags.files().decoding())?;
                others.iter().for_each(|field| notice(&format!("warning: `{field:.60}` is not used")));
                notice(&format!("loaded {} messages", loaded.len()));
                *messages = loaded;
            }
            (Command::Clear, _) => {
                messages.retain(|message| message.role == Role::System);
                self.files.clear();
            }
        }
        Ok(())
    }

    fn set_system(&mut self, text: &str) {
        let messages = &mut self.conversation.messages;
        let count = messages.iter().take_while(|message| message.role == Role::System).count();
        if !text.is_empty() {
            messages.splice(..count, (text != "default").then(|| Message::new(Role::System, text)));
        }
        match messages.first().filter(|first| first.role == Role::System) {
            Some(system) => notice(&format!("the system prompt is: {}", system.content)),
            None => notice("the system prompt is the template's own, if it has one"),
        }
    }

    fn add_file(&mut self, path: &Path) -> Result<()> {
        let text = self.flags.files().read(path)?;
        let name = path.file_name().unwrap_or_default().display();
        // Longer than any fence in the file, which could otherwise end it.
        let fence = "`".repeat(text.split(|it| it != '`').map(|run| run.len() + 1).fold(3, usize::max));
        self.files += &format!("{name}:\n{fence}\n{}\n{fence}\n\n", text.trim_end_matches('\n'));
        notice(&format!("{name} ({}) goes with your next message", terminal::size(text.len() as u64)));
        Ok(())
    }

    /// Goes on from `messages`. If no reply comes of them, the conversation stays as it was.
    fn answer(&mut self, messages: Vec<Message>) -> Result<()> {
        let before = std::mem::replace(&mut self.conversation.messages, messages);
        self.conversation.cancel_handle().reset();
        REPLYING.store(true, Ordering::SeqCst);
        let ended = self.show_reply();
        REPLYING.store(false, Ordering::SeqCst);

        let is_blank = self.conversation.messages.last().is_none_or(|last| last.content.is_empty());
        let is_void = ended.as_ref().map_or(true, |ended| ended.failure.is_some() && is_blank);
        if is_void {
            self.conversation.messages = before;
        }
        let mut ended = ended?;
        match ended.failure.take() {
            Some(Error::Cancelled) if is_void => notice("stopped; the conversation is as it was"),
            Some(Error::Cancelled) => notice("stopped"),
            Some(error) => return Err(error.into()),
            None => {}
        }
        ended.report(&self.conversation.options, self.flags.stats);
        Ok(())
    }

    fn show_reply(&mut self) -> Result<Ended> {
        let turn = self.conversation.reply()?;
        if let dropped @ 1.. = turn.dropped() {
            notice(&format!(
                "the context of {} tokens is full; dropped the {dropped} oldest turns",
                self.context_length
            ));
        }
        reply::show(turn)
    }
}

/// A path as it was typed, completed or dropped on the terminal: with `~`, quotes or escapes.
fn path(typed: &str) -> PathBuf {
    let quoted = ['"', '\''].into_iter().find_map(|quote| typed.strip_prefix(quote)?.strip_suffix(quote));
    let escape = cfg!(unix).then_some('\\');
    let plain = quoted.map_or_else(|| rustyline::completion::unescape(typed, escape), Into::into);
    match (plain.strip_prefix("~/"), std::env::home_dir()) {
        (Some(rest), Some(home)) => home.join(rest),
        // Elsewhere this is standard input, which the chat itself reads.
        _ if plain == "-" => "./-".into(),
        _ => PathBuf::from(&*plain),
    }
}
