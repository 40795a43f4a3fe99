//! `fairyfuse embed`.

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, anyhow};
use clap::Args;
use fairyfuse::{EmbedOptions, Encoder, Error, Passage};
use serde::Serialize;

use crate::arguments::{ModelArguments, at_least};
use crate::terminal::{self, Meter, has_unread_input};

#[derive(Args)]
pub struct Arguments {
    /// The texts [default: the lines of standard input]
    texts: Vec<String>,
    /// Take a text from each line of a file, or of standard input for -
    #[arg(long, short, conflicts_with = "texts")]
    file: Option<PathBuf>,
    /// Print one JSON object, in place of a line of numbers for each text
    #[arg(long)]
    json: bool,
    /// With a reranker, score each text as an answer to this
    #[arg(long, value_name = "TEXT", conflicts_with = "dimensions")]
    query: Option<String>,
    /// Cut a text that is too long, in place of an error
    #[arg(long)]
    truncate: bool,
    /// Keep the first N values of each vector
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    dimensions: Option<usize>,
    /// Put the checkpoint's prefix for this task before each text, such as query
    #[arg(long, value_name = "NAME")]
    task: Option<String>,
    /// The most tokens in a text [default: what the checkpoint was meant for]
    #[arg(long, value_name = "N", value_parser = at_least(2))]
    context: Option<usize>,
    #[command(flatten)]
    model: ModelArguments,
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Results {
    Embeddings(Vec<Vec<f32>>),
    Scores(Vec<f32>),
}

#[derive(Serialize)]
struct Outcome {
    #[serde(flatten)]
    results: Results,
    tokens: usize,
    seconds: f64,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let texts = read_texts(arguments)?;
    let encoder = arguments.model.load_encoder(arguments.context)?;
    let mut options = EmbedOptions::default();
    (options.truncate, options.dimensions, options.task) =
        (arguments.truncate, arguments.dimensions, arguments.task.clone());

    let start = Instant::now();
    let passages = encoder.passages(arguments.query.as_deref(), &texts, &options).map_err(|error| match error {
        Error::TextTooLong { index, tokens, most, .. } => {
            let place = if arguments.texts.is_empty() { "line" } else { "text" };
            anyhow!("{place} {} has {tokens} tokens, and the model takes {most}; split it, or give --truncate", index + 1)
        }
        other => other.into(),
    })?;
    let vectors = encode(&encoder, &passages, &options)?;
    let (tokens, seconds) =
        (passages.iter().map(|passage| passage.tokens().len()).sum(), start.elapsed().as_secs_f64());

    if arguments.json {
        let results = if arguments.query.is_some() {
            Results::Scores(vectors.concat())
        } else {
            Results::Embeddings(vectors)
        };
        terminal::line(serde_json::to_string(&Outcome { results, tokens, seconds })?)?;
    } else {
        vectors.iter().try_for_each(|vector| {
            terminal::line(Vec::from_iter(vector.iter().map(f32::to_string)).join(" "))
        })?;
    }
    terminal::notice(&format!(
        "texts: {}; tokens: {tokens}, {:.0} tokens/s",
        texts.len(),
        tokens as f64 / seconds
    ));
    Ok(())
}

/// An empty line is a text too, so that results keep the numbers of their lines.
fn read_texts(arguments: &Arguments) -> Result<Vec<String>> {
    let path = match &arguments.file {
        Some(path) => path,
        None if !arguments.texts.is_empty() => {
            if has_unread_input() {
                terminal::notice(
                    "warning: the text on standard input is not read; give -f - to take the texts from there",
                );
            }
            return Ok(arguments.texts.clone());
        }
        None if std::io::IsTerminal::is_terminal(&std::io::stdin()) => {
            return Err(Error::InvalidArgument(
                "there is nothing to embed; give some texts, or a file with -f".into(),
            )
            .into());
        }
        None => Path::new("-"),
    };
    Ok(arguments.model.converting.read(path)?.lines().map(Into::into).collect())
}

fn encode(encoder: &Encoder, passages: &[Passage], options: &EmbedOptions) -> Result<Vec<Vec<f32>>> {
    let (mut meter, mut vectors) = (Meter::default(), Vec::new());
    for portion in encoder.portions(passages) {
        vectors.extend(encoder.encode(portion, options)?);
        meter.show("embedding", vectors.len() as u64, passages.len() as u64);
    }
    Ok(vectors)
}
