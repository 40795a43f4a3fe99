//! Loads a chat template, and runs it in a process of its own.
//!
//! A template is a stranger's program. The library's bounds stop loops, but not every way to take all the memory or
//! overflow the stack, which no thread survives. So the binary starts itself again, with limits, for each job.

pub mod child;
mod outcome;

use std::ffi::OsString;
use std::io::{self, BufWriter};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use anyhow::{Result, anyhow};
use clap::Args;
use fairyfuse::chat::{ChatTemplate, RenderJob, Renderer};
use fairyfuse::{Error, Model};

use crate::arguments::Converting;

/// The argument on which the binary is the child.
pub const JOB_COMMAND: &str = "render-template";

#[derive(Args)]
pub struct Templating {
    /// A Jinja chat template, in place of the checkpoint's
    #[arg(long, value_name = "FILE")]
    chat_template: Option<PathBuf>,
    /// Tell a model that can think to answer at once
    #[arg(long)]
    no_thinking: bool,
    /// Let a text such as <|im_start|> in a message become that control token; its writer can then write any turn
    #[arg(long)]
    pub parse_special: bool,
}

impl Templating {
    /// The text of `--chat-template`, checked. This needs no model, so it comes before a conversion.
    pub fn read(&self, files: &Converting) -> Result<Option<String>> {
        let Some(path) = &self.chat_template else { return Ok(None) };
        let source = files.read(path)?;
        ChatTemplate::check(&source, &OwnProcess)
            .map_err(|error| unusable(&path.display().to_string(), error))?;
        Ok(Some(source))
    }

    pub fn thinking(&self) -> Option<bool> {
        self.no_thinking.then_some(false)
    }
}

/// The template that was `given`, or else the model's own.
pub fn load(model: &Model, given: Option<&str>) -> Result<ChatTemplate> {
    let template = match given {
        Some(source) => ChatTemplate::new(model, source, OwnProcess).map(Some),
        None => ChatTemplate::of_with(model, OwnProcess),
    };
    let template = template.map_err(|error| unusable(model.name(), error))?;
    template.ok_or_else(|| with_remedy(Error::NoChatTemplate(model.name().into()).into()))
}

pub fn is_missing(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Error::NoChatTemplate(_)))
}

pub fn with_remedy(error: anyhow::Error) -> anyhow::Error {
    if is_missing(&error) { anyhow!("{error}; give one with --chat-template FILE") } else { error }
}

fn unusable(origin: &str, error: Error) -> anyhow::Error {
    match error {
        Error::Template(problem) => {
            anyhow!(
                "{origin}: the chat template is unusable: {problem}; give a sound one with --chat-template"
            )
        }
        other => other.into(),
    }
}

/// Runs each job in a new process of this program.
pub struct OwnProcess;

static COMMAND_LINE: OnceLock<(OsString, Vec<OsString>)> = OnceLock::new();

impl OwnProcess {
    /// For a process that is not the binary: this `program`, with these first `arguments`, acts as the binary does. Only the
    /// first call counts.
    pub fn start_with(program: OsString, arguments: Vec<OsString>) {
        COMMAND_LINE.get_or_init(|| (program, arguments));
    }

    fn command() -> io::Result<Command> {
        Ok(match COMMAND_LINE.get() {
            Some((program, arguments)) => {
                let mut command = Command::new(program);
                command.args(arguments);
                command
            }
            // This name holds even after an upgrade has replaced the file.
            None if cfg!(target_os = "linux") => Command::new("/proc/self/exe"),
            None => Command::new(std::env::current_exe()?),
        })
    }
}

impl Renderer for OwnProcess {
    fn render(&self, job: &RenderJob) -> fairyfuse::Result<String> {
        let failed = |cause| Error::Exhausted(format!("the process for the chat template failed: {cause}"));
        run_apart(job).map_err(failed)?.map_err(Error::Template)
    }
}

/// The outer error is the system's, and the inner one the template's.
fn run_apart(job: &RenderJob) -> io::Result<Result<String, String>> {
    let mut command = OwnProcess::command()?;
    command.arg(JOB_COMMAND).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    // Ctrl-C is meant for a reply, or lets a server's requests finish.
    #[cfg(unix)]
    std::os::unix::process::CommandExt::process_group(&mut command, 0);
    #[cfg(windows)]
    {
        const CREATE_NEW_PROCESS_GROUP: u32 = 0x200;
        std::os::windows::process::CommandExt::creation_flags(&mut command, CREATE_NEW_PROCESS_GROUP);
    }
    let mut process = command.spawn()?;
    // It reads all before it writes. If it ends sooner, its status says why.
    let _ = process.stdin.take().map(|input| serde_json::to_writer(BufWriter::new(input), job));
    let output = process.wait_with_output()?;
    let is_past_the_limit = COMMAND_LINE.get().is_some() && outcome::is_silent_overflow(&output);
    let answer = if is_past_the_limit { None } else { outcome::of(&output)? };
    Ok(answer.unwrap_or(Err(RenderJob::PAST_THE_LIMIT.into())))
}
