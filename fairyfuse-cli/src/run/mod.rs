//! `fairyfuse run`.

mod answer;
mod batch;
mod requests;
mod results;

use std::io::{IsTerminal, stdin};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use anyhow::Result;
use clap::{Args, ValueHint};
use fairyfuse::Error;
use serde::Serialize;

use self::answer::Answer;
use crate::arguments::{Converting, MODEL_HELP};
use crate::reply::{self, Replying};
use crate::{chat, terminal};

#[derive(Args)]
pub struct Arguments {
    #[arg(help = MODEL_HELP, value_hint = ValueHint::AnyPath)]
    model: PathBuf,
    /// What to answer, after any text on standard input [default: that text alone, or a chat on a terminal]
    prompt: Vec<String>,
    /// Print one JSON object, with token ids and log-probabilities, in place of the text
    #[arg(long)]
    json: bool,
    /// Answer each line of this JSON Lines file, or of standard input for -, with a line of JSON
    #[arg(long, value_name = "FILE", conflicts_with_all = ["prompt", "stats"])]
    batch: Option<PathBuf>,
    /// Write the batch's answers to this file. If it has some already, go on after them
    #[arg(long, short, value_name = "FILE", requires = "batch")]
    output: Option<PathBuf>,
    #[command(flatten)]
    replying: Replying,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { model, prompt, json, replying, .. } = arguments;
    match &arguments.batch {
        Some(input) => batch::run(model, replying, input, arguments.output.as_deref()),
        None if prompt.is_empty() && stdin().is_terminal() && !json => chat::talk(model, replying, true),
        None => answer_once(arguments),
    }
}

#[derive(Serialize)]
struct Outcome {
    #[serde(flatten)]
    answer: Answer,
    prompt_tokens: Vec<u32>,
    cached_tokens: usize,
    decode_tokens_per_second: f64,
}

fn answer_once(arguments: &Arguments) -> Result<()> {
    let replying = &arguments.replying;
    let (options, question) = (replying.options()?, question(arguments)?);
    let (model, template) = replying.load(&arguments.model)?;
    let mut conversation = replying.conversation(&model, template, options);
    let turn = conversation.say(question)?;
    let (prompt_tokens, cached_tokens) = (turn.generation().prompt().to_vec(), turn.generation().reused());
    let mut answer = Answer::default();
    let mut ended = if arguments.json {
        reply::follow(turn, |delta| {
            answer.add(delta);
            Ok(())
        })?
    } else {
        reply::show(turn)?
    };
    ended.failure.take().map_or(Ok(()), Err)?;
    if arguments.json {
        let decode_tokens_per_second = ended.stopwatch.speeds().1;
        terminal::line(serde_json::to_string(&Outcome {
            answer,
            prompt_tokens,
            cached_tokens,
            decode_tokens_per_second,
        })?)?;
    }
    ended.report(&conversation.options, replying.stats);
    Ok(())
}

/// The piped text comes first, so that several questions about it share their start in a prompt cache.
fn question(arguments: &Arguments) -> Result<String> {
    let piped = if stdin().is_terminal() { String::new() } else { read_piped(arguments.replying.files())? };
    let parts = [piped.trim_end_matches('\n'), &arguments.prompt.join(" ")];
    let question = parts.into_iter().filter(|part| !part.trim().is_empty()).collect::<Vec<_>>().join("\n\n");
    if question.is_empty() {
        let problem = "there is nothing to answer; give a prompt after the model, or pipe some text in";
        return Err(Error::InvalidArgument(problem.into()).into());
    }
    Ok(question)
}

/// A pipe that a script has merely left open never ends, so a long wait is explained.
fn read_piped(files: &Converting) -> Result<String> {
    const PATIENCE: Duration = Duration::from_secs(3);
    let (_reading, ended) = channel::<()>();
    std::thread::Builder::new().spawn(move || {
        if ended.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
            terminal::notice("waiting for the end of standard input; if no text is to come, add </dev/null");
        }
    })?;
    files.read(Path::new("-"))
}
