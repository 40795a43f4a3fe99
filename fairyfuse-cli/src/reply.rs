//! What `chat` and `run` share: their flags, and how they show the assistant's turn.

use std::path::Path;

use anyhow::Result;
use clap::Args;
use fairyfuse::chat::{ChatOptions, ChatTemplate, Conversation, Delta, Message, Role, Turn};
use fairyfuse::{FinishReason, Model};

use crate::arguments::{Converting, Writing, at_least};
use crate::sampling::{JSON_IS_CUT, Sampling};
use crate::stopwatch::Stopwatch;
use crate::template::{self, Templating};
use crate::terminal::{self, Meter};

#[derive(Args)]
pub struct Replying {
    /// The system prompt [default: the template's own, if it has one]
    #[arg(long, value_name = "TEXT")]
    system: Option<String>,
    /// The most tokens in a reply [default: as many as the context holds]
    #[arg(short = 'n', long, value_name = "N", value_parser = at_least(1))]
    max_tokens: Option<usize>,
    /// After each reply, print how many tokens ran, and how fast
    #[arg(long)]
    pub stats: bool,
    #[command(flatten)]
    templating: Templating,
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    sampling: Sampling,
}

impl Replying {
    pub fn files(&self) -> &Converting {
        &self.writing.converting
    }

    /// These need no model, so they are checked before a conversion.
    pub fn options(&self) -> Result<ChatOptions> {
        let mut options = ChatOptions::default();
        options.generate = self.sampling.options(self.max_tokens.unwrap_or(usize::MAX), self.files())?;
        options.parse_special = self.templating.parse_special;
        options.thinking = self.templating.thinking();
        Ok(options)
    }

    pub fn system(&self) -> Option<Message> {
        self.system.as_ref().map(|text| Message::new(Role::System, text))
    }

    pub fn load(&self, model: &Path) -> Result<(Model, ChatTemplate)> {
        let given = self.templating.read(self.files())?;
        let model = self.writing.load(model, given.is_none()).map_err(template::with_remedy)?;
        let template = template::load(&model, given.as_deref())?;
        Ok((model, template))
    }

    pub fn conversation<'m>(
        &self,
        model: &'m Model,
        template: ChatTemplate,
        options: ChatOptions,
    ) -> Conversation<'m> {
        let mut conversation = Conversation::new(model.context(), template);
        conversation.options = options;
        conversation.messages.extend(self.system());
        conversation
    }
}

/// What is known of a turn once it has ended.
pub struct Ended {
    pub stopwatch: Stopwatch,
    /// Why it is not whole, if it failed or was stopped.
    pub failure: Option<fairyfuse::Error>,
    is_cut: bool,
}

impl Ended {
    /// Says what the user should know of it.
    pub fn report(&self, options: &ChatOptions, with_stats: bool) {
        if self.is_cut {
            let has_schema = options.generate.schema.is_some();
            terminal::notice(if has_schema {
                JSON_IS_CUT
            } else {
                "the reply was cut at its limit of tokens"
            });
        }
        if with_stats {
            terminal::notice(&self.stopwatch.to_string());
        }
    }
}

/// Runs a turn, and gives each of its steps to `take`.
pub fn follow(mut turn: Turn<'_, '_>, mut take: impl FnMut(&Delta) -> Result<()>) -> Result<Ended> {
    let stopwatch = Stopwatch::start(turn.generation());
    let mut ended = Ended { stopwatch, failure: turn.read_prompt(Meter::reporter()).err(), is_cut: false };
    while let Some(delta) = turn.next() {
        match delta {
            Ok(delta) => {
                ended.stopwatch.lap(turn.generation(), delta.token, delta.finish);
                ended.is_cut = delta.finish == Some(FinishReason::Length);
                take(&delta)?;
            }
            Err(error) => ended.failure = Some(error),
        }
    }
    Ok(ended)
}

/// Runs a turn, and writes it as it comes.
pub fn show(turn: Turn<'_, '_>) -> Result<Ended> {
    let mut is_thinking = false;
    let ended = follow(turn, |delta| {
        is_thinking |= !delta.reasoning.is_empty();
        terminal::reasoning(&delta.reasoning)?;
        if !delta.text.is_empty() && std::mem::take(&mut is_thinking) {
            terminal::reasoning("\n\n")?;
        }
        terminal::text(&delta.text)
    })?;
    if is_thinking {
        terminal::reasoning("\n")?;
    }
    terminal::line("")?;
    Ok(ended)
}
