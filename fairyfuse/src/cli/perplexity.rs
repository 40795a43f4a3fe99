//! `fairyfuse perplexity`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::json;

use crate::arguments::{ModelArguments, Reading, at_least};
use crate::terminal::{self, Meter};

#[derive(Args)]
pub struct Arguments {
    /// The text to score, or - for standard input
    file: PathBuf,
    /// Tokens per window [default: 512, or the model's context if that is shorter]
    #[arg(long, value_name = "N", value_parser = at_least(2))]
    context: Option<usize>,
    /// Keep only the first N tokens of the text
    #[arg(long, value_name = "N", value_parser = at_least(2))]
    max_tokens: Option<usize>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    model: ModelArguments,
    #[command(flatten)]
    reading: Reading,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let text = arguments.reading.read(&arguments.file)?;
    let model = arguments.model.load()?;
    let window = arguments.context.unwrap_or(model.context_length().min(512));
    if window > model.context_length() {
        bail!(
            "--context is {window}, but the model's context is {}; ask for no more",
            model.context_length()
        );
    }
    let mut tokens = model.tokenizer().encode(&text)?;
    tokens.truncate(arguments.max_tokens.unwrap_or(usize::MAX));
    if tokens.len().min(window) < 2 {
        bail!(
            "{} has too few tokens to score ({}); give a longer text",
            arguments.file.display(),
            tokens.len()
        );
    }

    let (mut context, mut meter) = (model.context(), Meter::default());
    let (mut total, mut scored) = (0.0, 0);
    for (index, tokens_in_window) in tokens.chunks(window).enumerate() {
        meter.show("scoring", (index * window) as u64, tokens.len() as u64);
        context.rewind(0);
        total -= context.score(tokens_in_window)?.into_iter().map(f64::from).sum::<f64>();
        scored += tokens_in_window.len() - 1;
    }
    drop(meter);
    let perplexity = (total / scored as f64).exp();
    if arguments.json {
        return terminal::line(json!({"perplexity": perplexity, "tokens": scored, "context": window}));
    }
    terminal::line(format_args!("perplexity {perplexity:.4} over {scored} tokens, in windows of {window}"))
}
