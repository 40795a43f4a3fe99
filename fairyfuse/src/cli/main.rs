//! The `fairyfuse` command. Results go to standard output, and all else to standard error.

#![forbid(unsafe_code)]

mod arguments;
mod bench;
mod cache;
mod chat;
mod convert;
mod embed;
mod generate;
mod inspect;
mod lines;
#[cfg(feature = "server")]
mod offers;
mod perplexity;
mod report;
#[cfg(feature = "server")]
mod serve;
mod template;
mod terminal;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use fairyfuse::{Builtin, Error, KernelSet};

/// Runs language models on a CPU, with multiplication-free kernels
#[derive(Parser)]
#[command(name = "fairyfuse", version = version(), max_term_width = 110)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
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
    #[command(name = template::JOB_COMMAND, hide = true)]
    Template,
}

fn version() -> &'static str {
    let shapes =
        if Builtin::SHAPES.is_empty() { "none".into() } else { arguments::shape_list(Builtin::SHAPES) };
    format!("{}\nfully unrolled kernels (outputs x inputs: stages): {shapes}", env!("CARGO_PKG_VERSION"))
        .leak()
}

fn main() -> ExitCode {
    fairyfuse::text::hide_contained_panics();
    let command = Cli::parse().command;
    // On macOS a template that overflows the stack gets the same signal.
    if !matches!(command, Command::Template) {
        fairyfuse::explain_overwritten_files();
    }
    let outcome = match command {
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
        Command::Template => template::child::run(),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // A reader such as `head` has had all that it wants.
    if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    // The library's messages have their cause in them already.
    let message = if error.is::<Error>() { error.to_string() } else { format!("{error:#}") };
    terminal::notice(&format!("error: {message}"));
    let is_usage = matches!(error.downcast_ref(), Some(Error::InvalidArgument(_)));
    ExitCode::from(if is_usage { 2 } else { 1 })
}
