//! Where a template runs.

use minijinja::Value;
use minijinja::value::Serde;
use serde::{Deserialize, Serialize};

use super::jinja;
use crate::error::{Error, Result};
use crate::os::on_large_stack;

/// Runs templates. A template is a program that comes with a model, so it needs bounds.
///
/// [`InProcess`] is the default. A program that loads strangers' models can do as the `fairyfuse` binary does: send
/// each [`RenderJob`] to a process that has limits on its memory and its time.
pub trait Renderer: Send + Sync {
    /// Returns what [`RenderJob::run`] returns, or [`Error::Template`] if the job went past a limit.
    fn render(&self, job: &RenderJob) -> Result<String>;
}

/// Runs a template on a thread of this process.
///
/// It reads no file, and fails after 2 million steps, each an instruction or 64 bytes of text. It also fails if it
/// nests 100 calls, or prints a value that has a million parts or holds itself. That stops the mistakes of an honest
/// template. One that was written to do harm can still use up the stack or the memory, which aborts the process.
#[derive(Clone, Copy, Debug, Default)]
pub struct InProcess;

impl Renderer for InProcess {
    fn render(&self, job: &RenderJob) -> Result<String> {
        on_large_stack(|| job.run())?
    }
}

/// A template and its variables. Its serialised form is only for a process of the same version.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RenderJob {
    pub(super) source: String,
    /// Without them, the template is only compiled.
    pub(super) variables: Option<serde_json::Map<String, serde_json::Value>>,
}

impl RenderJob {
    /// What an [`Error::Template`] says of a job that went past a limit. Such a job is not tried again in another shape.
    pub const PAST_THE_LIMIT: &str = jinja::PAST_THE_LIMIT;

    /// Runs it on this thread.
    pub fn run(&self) -> Result<String> {
        let environment = jinja::compile(&self.source).map_err(Error::Template)?;
        let Some(variables) = &self.variables else { return Ok(String::new()) };
        jinja::render(&environment, Value::from(Serde(variables))).map_err(Error::Template)
    }
}
