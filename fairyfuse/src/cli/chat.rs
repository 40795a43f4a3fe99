//! `fairyfuse chat`.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context as _, Result, anyhow};
use clap::Args;
use fairyfuse::unstable::{ChatTemplate, Message, Variables};
use fairyfuse::{Context, Error, FinishReason, GenerateOptions, Model};

use crate::arguments::{Converting, Writer, at_least, describe};
use crate::generate::{Sampling, Stopwatch};
use crate::lines::Lines;
use crate::terminal;

#[derive(Args)]
pub struct Arguments {
    /// The system prompt [default: the template's own, if it has one]
    #[arg(long, value_name = "TEXT")]
    system: Option<String>,
    /// The most tokens in a reply [default: as many as the context holds]
    #[arg(short = 'n', long, value_name = "N", value_parser = at_least(1))]
    max_tokens: Option<usize>,
    /// After each reply, print how many tokens ran, and how fast
    #[arg(long)]
    stats: bool,
    #[command(flatten)]
    templating: Templating,
    #[command(flatten)]
    model: Writer,
    #[command(flatten)]
    sampling: Sampling,
}

#[derive(Args)]
pub struct Templating {
    /// A Jinja chat template, in place of the checkpoint's
    #[arg(long, value_name = "FILE")]
    pub chat_template: Option<PathBuf>,
}

impl Templating {
    pub fn load(&self, model: &Model, files: &Converting) -> Result<ChatTemplate> {
        match &self.chat_template {
            Some(path) => Ok(ChatTemplate::new(model, &files.read(path)?, path)?),
            None => ChatTemplate::of(model)?.ok_or_else(|| {
                let name = model.name();
                anyhow!("{name} has no chat template, so it may not be a chat model; give one with --chat-template FILE")
            }),
        }
    }
}

/// Whether Ctrl-C is meant for a reply.
static REPLYING: AtomicBool = AtomicBool::new(false);

pub fn run(arguments: &Arguments) -> Result<()> {
    let mut options = arguments.sampling.options(arguments.max_tokens.unwrap_or(usize::MAX))?;
    let model = arguments.model.load()?;
    let template = arguments.templating.load(&model, arguments.model.files())?;
    options.stop_tokens = template.stop_tokens();
    let system = arguments.system.as_ref().map(|text| Message::new("system", text));
    let mut chat =
        Chat { model: &model, context: model.context(), template, options, system, turns: Vec::new() };

    let cancel = chat.context.cancel_handle();
    let interrupt =
        move || if REPLYING.load(Ordering::SeqCst) { cancel.cancel() } else { std::process::exit(130) };
    ctrlc::set_handler(interrupt).context("cannot watch for Ctrl-C")?;
    let mut lines = Lines::new(arguments.model.files().decoding())?;
    if lines.is_typed() {
        terminal::notice(&format!("{}: {}", model.name(), describe(&model)));
        terminal::notice(
            "Ctrl-C stops a reply, /clear forgets the conversation, and Ctrl-D or /exit ends it",
        );
    }
    while let Some(line) = lines.next()? {
        match line.trim() {
            "" => {}
            "/exit" => break,
            "/clear" => chat.turns.clear(),
            _ => match chat.add(line) {
                Ok(prompt) => chat.reply(&prompt, arguments.stats)?,
                Err(error) if lines.is_typed() => terminal::notice(&format!("error: {error}")),
                Err(error) => return Err(error.into()),
            },
        }
    }
    Ok(())
}

struct Chat<'m> {
    model: &'m Model,
    context: Context<'m>,
    template: ChatTemplate,
    options: GenerateOptions,
    system: Option<Message>,
    /// The user's and the assistant's, by turns.
    turns: Vec<Message>,
}

impl Chat<'_> {
    /// Adds the user's turn and returns the prompt. After an error the conversation is as it was.
    fn add(&mut self, text: String) -> fairyfuse::Result<Vec<u32>> {
        let message = Message::new("user", text);
        let context = self.model.context_length();
        let encode = |dropped: usize| {
            let messages: Vec<_> =
                self.system.iter().chain(&self.turns[dropped..]).chain([&message]).cloned().collect();
            self.template.encode(self.model, &messages, &Variables::new())
        };
        let mut dropped = 0;
        let mut prompt = encode(0)?;
        if prompt.len() + self.options.max_tokens.min(context / 4) > context {
            // What is left must run again, so free enough for that to be rare.
            while prompt.len() > context / 2 && dropped < self.turns.len() {
                dropped += 2;
                prompt = encode(dropped)?;
            }
        }
        // Only checks the prompt, since nothing runs until it is iterated.
        drop(self.model.context().generate(&prompt, &self.options)?);
        if dropped > 0 {
            terminal::notice(&format!(
                "the context of {context} tokens is full; dropped the {dropped} oldest turns"
            ));
        }
        self.turns.drain(..dropped);
        self.turns.push(message);
        Ok(prompt)
    }

    /// Streams the assistant's turn, and keeps as much of it as was written.
    fn reply(&mut self, prompt: &[u32], stats: bool) -> Result<()> {
        self.context.cancel_handle().reset();
        REPLYING.store(true, Ordering::SeqCst);
        let mut generation = self.context.generate(prompt, &self.options)?;
        let mut stopwatch = Stopwatch::start(&generation);
        let mut text = String::new();
        let mut ending = None;
        while let Some(piece) = generation.next() {
            let piece = match piece {
                Err(Error::Cancelled) => {
                    ending = Some("stopped");
                    break;
                }
                piece => piece?,
            };
            stopwatch.lap(&generation, &piece);
            terminal::text(&piece.text)?;
            text += &piece.text;
            ending = (piece.finish == Some(FinishReason::Length))
                .then_some("the reply was cut at its limit of tokens");
        }
        REPLYING.store(false, Ordering::SeqCst);
        self.turns.push(Message::new("assistant", text));
        terminal::line("")?;
        ending.into_iter().for_each(terminal::notice);
        if stats {
            terminal::notice(&stopwatch.to_string());
        }
        Ok(())
    }
}
