//! The `fairyfuse` command, for the binary and for the Python package. Results go to standard output, and all else to
//! standard error.
//!
//! This crate is a part of those two, and its API may change in any release.

#![forbid(unsafe_code)]

mod arguments;
mod bench;
mod cache;
mod chat;
mod convert;
mod embed;
mod generate;
mod inspect;
#[cfg(feature = "server")]
mod offers;
mod perplexity;
mod reply;
mod report;
mod run;
mod sampling;
#[cfg(feature = "server")]
mod serve;
mod stopwatch;
mod template;
mod terminal;

use std::ffi::OsString;
use std::io::ErrorKind;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;
use fairyfuse::{Builtin, Error, KernelSet};

pub use crate::template::OwnProcess;

/// Runs language models on a CPU, with multiplication-free kernels
#[derive(Parser)]
#[command(name = "fairyfuse", version = version(), max_term_width = 110)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Answer a prompt and any piped text, or chat
    Run(run::Arguments),
    /// Convert a checkpoint into a .fairy file
    Convert(convert::Arguments),
    /// Continue a prompt
    Generate(generate::Arguments),
    /// Talk with a chat model
    Chat(chat::Arguments),
    /// Turn texts into vectors, or score them for a query
    Embed(embed::Arguments),
    /// Serve the APIs of OpenAI, Anthropic and Ollama, and a chat page
    #[cfg(feature = "server")]
    Serve(serve::Arguments),
    /// Measure how well a model predicts a text
    Perplexity(perplexity::Arguments),
    /// Measure the speed of prefill and decoding
    Bench(bench::Arguments),
    /// Describe a .fairy file, and the kernel that each layer gets
    Inspect(inspect::Arguments),
    /// List or remove the converted models that are kept
    Cache(cache::Arguments),
    /// Print a script with which a shell completes commands and flags
    Completions {
        /// The shell
        shell: Shell,
    },
}

fn version() -> &'static str {
    let shapes =
        if Builtin::SHAPES.is_empty() { "none".into() } else { arguments::shape_list(Builtin::SHAPES) };
    format!("{}\nfully unrolled kernels (outputs x inputs: stages): {shapes}", env!("CARGO_PKG_VERSION"))
        .leak()
}

/// Runs a command line, whose first word is the program's name, and returns the exit code.
pub fn run(words: Vec<OsString>) -> u8 {
    fairyfuse::text::hide_contained_panics();
    if words.get(1).is_some_and(|word| word == template::JOB_COMMAND) {
        return exit_code(template::child::run());
    }
    // Not for a template, since on macOS one that overflows the stack gets the same signal.
    fairyfuse::explain_overwritten_files();
    exit_code(match Cli::parse_from(words).command {
        Command::Run(arguments) => run::run(&arguments),
        Command::Convert(arguments) => convert::run(&arguments),
        Command::Generate(arguments) => generate::run(&arguments),
        Command::Chat(arguments) => chat::run(&arguments),
        Command::Embed(arguments) => embed::run(&arguments),
        #[cfg(feature = "server")]
        Command::Serve(arguments) => serve::run(&arguments),
        Command::Perplexity(arguments) => perplexity::run(&arguments),
        Command::Bench(arguments) => bench::run(&arguments),
        Command::Inspect(arguments) => inspect::run(&arguments),
        Command::Cache(arguments) => cache::run(&arguments),
        Command::Completions { shell } => print_completions(shell),
    })
}

fn print_completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "fairyfuse", &mut script);
    terminal::text(&String::from_utf8(script)?)
}

/// Reports any error.
fn exit_code(outcome: Result<()>) -> u8 {
    let Err(error) = outcome else { return 0 };
    // A reader such as `head` has had all that it wants.
    if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
        return 0;
    }
    terminal::error(&error);
    if matches!(error.downcast_ref(), Some(Error::InvalidArgument(_))) { 2 } else { 1 }
}
