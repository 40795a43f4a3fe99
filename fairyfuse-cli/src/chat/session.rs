//! A conversation, and what the user's messages and commands do to it.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context as _, Result, bail};
use fairyfuse::Error;
use fairyfuse::chat::{ChatOptions, Conversation, Message, Role};

use super::commands::{Command, help};
use super::{saved, settings};
use crate::reply::{self, Ended, Replying};
use crate::terminal::{self, notice};

/// Whether Ctrl-C is meant for a reply.
static REPLYING: AtomicBool = AtomicBool::new(false);

/// What must be written of a reply that fails or is stopped, for it to stay.
#[derive(PartialEq)]
enum Keep {
    AnyAnswer,
    WholeAnswer,
}

pub struct Session<'a> {
    conversation: Conversation<'a>,
    /// What `/set` can go back to.
    first_options: ChatOptions,
    /// The oldest turns, which no longer fit the context. They are still saved.
    dropped: Vec<Message>,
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
        let first_options = conversation.options.clone();
        Ok(Self {
            conversation,
            first_options,
            dropped: Vec::new(),
            context_length,
            flags,
            files: String::new(),
        })
    }

    pub fn say(&mut self, text: &str) -> Result<()> {
        let (mut messages, files) = (self.conversation.messages.clone(), std::mem::take(&mut self.files));
        messages.push(Message::new(Role::User, files.clone() + text));
        let outcome = self.answer(messages, Keep::AnyAnswer);
        if !files.is_empty() && !matches!(outcome, Ok(true)) {
            notice("the message's files were taken back with it; /file adds one again");
        }
        outcome.map(drop)
    }

    /// Leaving is the caller's to do.
    pub fn obey(&mut self, command: Command, argument: &str) -> Result<()> {
        let messages = &mut self.conversation.messages;
        let last_question = messages.iter().rposition(|message| message.role == Role::User);
        match (command, last_question) {
            (Command::Exit, _) => {}
            (Command::Help, _) => notice(&help()),
            (Command::System, _) => self.set_system(argument),
            (Command::Set, _) => {
                notice(&settings::set(&mut self.conversation.options, &self.first_options, argument)?)
            }
            (Command::Undo, _) if !self.files.is_empty() => {
                self.files.clear();
                notice("took back the files");
            }
            (Command::Retry | Command::Undo, None) => bail!("there is no message yet"),
            (Command::Retry, Some(at)) => {
                let asked = messages[..=at].to_vec();
                self.answer(asked, Keep::WholeAnswer)?;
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
                let (system, recent) = messages.split_at(system_count(messages));
                let all = [system, &self.dropped, recent].concat();
                saved::save(&path(argument), &all)?;
                notice(&format!("saved {} messages", all.len()));
            }
            (Command::Load, _) => {
                let (loaded, others) = saved::load(&path(argument), &self.flags.files().decoding())?;
                others.iter().for_each(|field| notice(&format!("warning: `{field:.60}` is not used")));
                notice(&format!("loaded {} messages", loaded.len()));
                *messages = loaded;
                self.dropped.clear();
            }
            (Command::Clear, _) => {
                messages.retain(|message| message.role == Role::System);
                self.dropped.clear();
                self.files.clear();
            }
        }
        Ok(())
    }

    fn set_system(&mut self, text: &str) {
        let messages = &mut self.conversation.messages;
        let count = system_count(messages);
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

    /// Goes on from `messages`, and tells whether the reply stays. If not, the conversation is as it was.
    fn answer(&mut self, messages: Vec<Message>, keep: Keep) -> Result<bool> {
        let before = std::mem::replace(&mut self.conversation.messages, messages.clone());
        self.conversation.cancel_handle().reset();
        REPLYING.store(true, Ordering::SeqCst);
        let ended = self.show_reply();
        REPLYING.store(false, Ordering::SeqCst);

        let now = &self.conversation.messages;
        let may_be_partial =
            keep == Keep::AnyAnswer && now.last().is_some_and(|last| !last.content.is_empty());
        let stays = ended.as_ref().is_ok_and(|ended| ended.failure.is_none() || may_be_partial);
        if stays {
            let dropped = messages.len() + 1 - now.len();
            self.dropped.extend_from_slice(&messages[system_count(&messages)..][..dropped]);
        } else {
            self.conversation.messages = before;
        }
        let mut ended = ended?;
        match ended.failure.take() {
            Some(Error::Cancelled) if !stays => notice("stopped; the conversation is as it was"),
            Some(Error::Cancelled) => notice("stopped"),
            Some(error) => return Err(error.into()),
            None => {}
        }
        ended.report(&self.conversation.options, self.flags.stats);
        Ok(stays)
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

/// How many system messages they start with.
fn system_count(messages: &[Message]) -> usize {
    messages.iter().take_while(|message| message.role == Role::System).count()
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
