//! `fairyfuse chat`.

use std::io::{IsTerminal, stdout};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context as _, Result};
use clap::Args;
use fairyfuse::chat::{Conversation, Message, Role, Turn};
use fairyfuse::{Error, FinishReason, GenerateOptions, Model};

use crate::arguments::{Writer, at_least, describe};
use crate::generate::{JSON_IS_CUT, Sampling, Stopwatch};
use crate::lines::Lines;
use crate::template::{self, Templating};
use crate::terminal::{self, Meter};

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
    /// In a pipe too, keep reasoning apart from the answer, and write it to standard error
    #[arg(long)]
    separate_reasoning: bool,
    #[command(flatten)]
    templating: Templating,
    #[command(flatten)]
    model: Writer,
    #[command(flatten)]
    sampling: Sampling,
}

/// Whether Ctrl-C is meant for a reply.
static REPLYING: AtomicBool = AtomicBool::new(false);

pub fn run(arguments: &Arguments) -> Result<()> {
    let files = arguments.model.files();
    let generate = arguments.sampling.options(arguments.max_tokens.unwrap_or(usize::MAX), files)?;
    let given = arguments.templating.read(files)?;
    let model = arguments.model.load(given.is_none()).map_err(template::with_remedy)?;
    let mut conversation = Conversation::new(model.context(), template::load(&model, given.as_deref())?);
    let has_schema = generate.schema.is_some();
    conversation.options.parse_special = arguments.templating.parse_special;
    conversation.options.generate = generate;
    conversation.options.thinking = arguments.templating.thinking();
    conversation.options.separate_reasoning = arguments.separate_reasoning || stdout().is_terminal();
    conversation.messages.extend(arguments.system.iter().map(|text| Message::new(Role::System, text)));

    let cancel = conversation.cancel_handle();
    let interrupt =
        move || if REPLYING.load(Ordering::SeqCst) { cancel.cancel() } else { std::process::exit(130) };
    ctrlc::set_handler(interrupt).context("cannot watch for Ctrl-C")?;
    let mut lines = Lines::new(files.decoding())?;
    if lines.is_typed() {
        let context = model.context_length();
        terminal::notice(&format!("{}: {}, a context of {context} tokens", model.name(), describe(&model)));
        sample_unless_told(&model, &mut conversation.options.generate);
        terminal::notice(
            "Ctrl-C stops a reply, /clear forgets the conversation, and Ctrl-D or /exit ends it",
        );
    }
    while let Some(line) = lines.next()? {
        conversation.cancel_handle().reset();
        match line.trim() {
            "" => {}
            "/exit" => break,
            "/clear" => conversation.messages.retain(|message| message.role == Role::System),
            _ => match conversation.say(line) {
                Ok(turn) => show(turn, model.context_length(), has_schema, arguments.stats)?,
                Err(error) if lines.is_typed() => terminal::notice(&format!("error: {error}")),
                Err(error) => return Err(error.into()),
            },
        }
    }
    Ok(())
}

/// A checkpoint that says nothing of sampling is greedy, and a small model then goes round in circles.
fn sample_unless_told(model: &Model, options: &mut GenerateOptions) {
    const TEMPERATURE: f32 = 0.7;
    const TOP_P: f32 = 0.9;
    let is_told =
        options.temperature.or(options.top_p).or(options.min_p).is_some() || options.top_k.is_some();
    if !is_told && model.default_temperature() == 0.0 {
        (options.temperature, options.top_p) = (Some(TEMPERATURE), Some(TOP_P));
        terminal::notice(&format!(
            "sampling at temperature {TEMPERATURE} and top-p {TOP_P}; --temperature 0 is greedy"
        ));
    }
}

/// Streams the assistant's turn.
fn show(mut turn: Turn<'_, '_>, context: usize, has_schema: bool, stats: bool) -> Result<()> {
    if let dropped @ 1.. = turn.dropped() {
        terminal::notice(&format!(
            "the context of {context} tokens is full; dropped the {dropped} oldest turns"
        ));
    }
    REPLYING.store(true, Ordering::SeqCst);
    let mut stopwatch = Stopwatch::start(turn.generation());
    let mut is_thinking = false;
    let mut ending = None;
    let mut failure = turn.read_prompt(Meter::reporter()).err();
    while let Some(delta) = failure.take().map(Err).or_else(|| turn.next()) {
        let delta = match delta {
            Err(Error::Cancelled) => {
                ending = Some("stopped");
                break;
            }
            delta => delta?,
        };
        stopwatch.lap(turn.generation(), delta.token, delta.finish);
        is_thinking |= !delta.reasoning.is_empty();
        terminal::reasoning(&delta.reasoning)?;
        if !delta.text.is_empty() && std::mem::take(&mut is_thinking) {
            terminal::reasoning("\n\n")?;
        }
        terminal::text(&delta.text)?;
        ending = (delta.finish == Some(FinishReason::Length)).then_some(if has_schema {
            JSON_IS_CUT
        } else {
            "the reply was cut at its limit of tokens"
        });
    }
    REPLYING.store(false, Ordering::SeqCst);
    if is_thinking {
        terminal::reasoning("\n")?;
    }
    terminal::line("")?;
    ending.into_iter().for_each(terminal::notice);
    if stats {
        terminal::notice(&stopwatch.to_string());
    }
    Ok(())
}
