//! `fairyfuse chat`.

mod commands;
mod editor;
mod lines;
mod saved;
mod session;
mod settings;

use std::io::{self, IsTerminal, stdout};
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{Args, ValueHint};
use fairyfuse::{GenerateOptions, Model};

use self::commands::{Command, Input};
use self::lines::Lines;
use self::session::Session;
use crate::arguments::{MODEL_HELP, describe};
use crate::reply::Replying;
use crate::terminal;

#[derive(Args)]
pub struct Arguments {
    #[arg(long, short, help = MODEL_HELP, value_hint = ValueHint::AnyPath)]
    model: PathBuf,
    /// In a pipe too, keep reasoning apart from the answer, and write it to standard error
    #[arg(long)]
    separate_reasoning: bool,
    #[command(flatten)]
    replying: Replying,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    talk(&arguments.model, &arguments.replying, arguments.separate_reasoning || stdout().is_terminal())
}

pub fn talk(model: &Path, replying: &Replying, separate_reasoning: bool) -> Result<()> {
    let mut options = replying.options()?;
    options.separate_reasoning = separate_reasoning;
    let (model, template) = replying.load(model)?;
    let mut lines = Lines::new(replying.files().decoding())?;
    if lines.is_typed() {
        let context = model.context_length();
        terminal::notice(&format!("{}: {}, a context of {context} tokens", model.name(), describe(&model)));
        sample_unless_told(&model, &mut options.generate);
        terminal::notice("/help lists the commands. Ctrl-C stops a reply, and Ctrl-D or /exit ends the chat");
    }
    let conversation = replying.conversation(&model, template, options);
    let mut session = Session::new(conversation, model.context_length(), replying)?;
    while let Some(text) = lines.next()? {
        let outcome = match Input::read(&text, lines.is_typed()) {
            Ok(Input::Nothing) => Ok(()),
            Ok(Input::Command(Command::Exit, _)) => break,
            Ok(Input::Message(text)) => session.say(text),
            Ok(Input::Command(command, argument)) => session.obey(command, argument),
            Err(error) => Err(error),
        };
        match outcome {
            // A mistake must not cost a person the conversation. A program is told by the exit code.
            Err(error) if lines.is_typed() && !error.is::<io::Error>() => terminal::error(&error),
            outcome => outcome?,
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
