//! `fairyfuse generate`.

use std::io::{IsTerminal, stdout};
use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueHint};
use fairyfuse::{FinishReason, Piece};
use serde::Serialize;

use crate::arguments::{MODEL_HELP, Writing, describe};
use crate::sampling::{JSON_IS_CUT, Sampling};
use crate::stopwatch::Stopwatch;
use crate::terminal::{self, Meter, has_unread_input};

#[derive(Args)]
pub struct Arguments {
    /// The text to continue [default: none, so the model starts from its BOS token]
    prompt: Option<String>,
    /// Read the prompt from a file, or from standard input for -
    #[arg(long, short, conflicts_with = "prompt")]
    file: Option<PathBuf>,
    /// The most tokens to generate
    #[arg(short = 'n', long, value_name = "N", default_value_t = 128)]
    max_tokens: usize,
    /// Print one JSON object, with token ids and log-probabilities, in place of the text
    #[arg(long)]
    json: bool,
    #[arg(long, short, help = MODEL_HELP, value_hint = ValueHint::AnyPath)]
    model: PathBuf,
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    sampling: Sampling,
}

#[derive(Default, Serialize)]
struct Outcome {
    prompt_tokens: Vec<u32>,
    cached_tokens: usize,
    tokens: Vec<u32>,
    logprobs: Vec<f32>,
    text: String,
    finish_reason: String,
    decode_tokens_per_second: f64,
}

impl Outcome {
    fn add(&mut self, piece: &Piece) {
        self.tokens.extend(piece.token.map(|token| token.id));
        self.logprobs.extend(piece.token.map(|token| token.logprob));
        self.text += &piece.text;
        self.finish_reason.extend(piece.finish.map(|reason| reason.to_string()));
    }
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let files = &arguments.writing.converting;
    let options = arguments.sampling.options(arguments.max_tokens, files)?;
    let prompt = match &arguments.file {
        Some(path) => files.read(path)?,
        None => arguments.prompt.clone().unwrap_or_default(),
    };
    let model = arguments.writing.load(&arguments.model, false)?;
    if has_unread_input() {
        terminal::notice(
            "warning: the text on standard input is not read; give -f - to take the prompt from there",
        );
    }
    let mut context = model.context();
    let mut generation = context.generate(&model.encode_prompt(&prompt)?, &options)?;
    let (prompt_tokens, cached_tokens) = (generation.prompt().to_vec(), generation.reused());
    let mut outcome = Outcome { prompt_tokens, cached_tokens, ..Outcome::default() };
    let mut stopwatch = Stopwatch::start(&generation);
    generation.read_prompt(Meter::reporter())?;
    if !arguments.json && stdout().is_terminal() {
        terminal::text(&prompt)?;
    }

    while let Some(piece) = generation.next() {
        let piece = piece?;
        stopwatch.lap(&generation, piece.token, piece.finish);
        outcome.add(&piece);
        if !arguments.json {
            terminal::text(&piece.text)?;
        }
    }
    outcome.decode_tokens_per_second = stopwatch.speeds().1;
    terminal::line(if arguments.json { serde_json::to_string(&outcome)? } else { String::new() })?;
    if options.schema.is_some() && outcome.finish_reason == FinishReason::Length.to_string() {
        terminal::notice(JSON_IS_CUT);
    }
    terminal::notice(&format!("{stopwatch}; {}", describe(&model)));
    Ok(())
}
