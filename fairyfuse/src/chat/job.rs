//! Runs a template in a process of its own.
//!
//! A template is a stranger's program. The engine's fuel stops loops, but not a list that holds itself, or
//! one that doubles 64 times and is then printed. Those take all the memory or overflow the stack, which no
//! thread survives. So the binary starts itself again, with limits, and hands it one [`Job`].

use std::io::{self, BufWriter, Read, Write};
use std::process::{Command, Stdio};

use minijinja::Value;
use minijinja::value::Serde;
use serde::{Deserialize, Serialize};

use super::{Message, Variables, jinja};

/// The argument on which the binary must call [`run_job`].
pub const JOB_COMMAND: &str = "render-template";

#[derive(Serialize, Deserialize)]
pub(super) struct Job {
    pub source: String,
    pub variables: Variables,
    /// Without them, the template is only compiled.
    pub messages: Option<Vec<Message>>,
}

impl Job {
    /// The outer error is the system's, and the inner one the template's.
    pub fn run_apart(&self) -> io::Result<Result<String, String>> {
        // On Linux this name holds even after an upgrade has replaced the file.
        let program =
            if cfg!(target_os = "linux") { "/proc/self/exe".into() } else { std::env::current_exe()? };
        let mut command = Command::new(program);
        command.arg(JOB_COMMAND).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        // Ctrl-C is meant for a reply, or lets a server's requests finish.
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let mut process = command.spawn()?;
        // It reads all before it writes. If it ends sooner, it gives no answer, which says enough.
        let _ = process.stdin.take().map(|input| serde_json::to_writer(BufWriter::new(input), self));
        let answer = process.wait_with_output()?.stdout;
        Ok(serde_json::from_slice(&answer).unwrap_or_else(|_| Err(jinja::PAST_THE_LIMIT.into())))
    }

    fn run(&self) -> Result<String, String> {
        let environment = jinja::compile(&self.source)?;
        let Some(messages) = &self.messages else { return Ok(String::new()) };
        let unused = ["tools", "documents"].map(|key| (key, Value::from(())));
        let given = self.variables.iter().map(|(key, value)| (key.as_str(), Value::from(Serde(value))));
        let fixed = [("messages", Value::from(Serde(messages))), ("add_generation_prompt", true.into())];
        jinja::render(&environment, Value::from_pairs(unused.into_iter().chain(given).chain(fixed)))
    }
}

/// Reads a job, runs it in this process, and writes its outcome.
pub fn run_job(input: impl Read, output: impl Write) -> io::Result<()> {
    let job: Job = serde_json::from_reader(input)?;
    let mut output = BufWriter::new(output);
    serde_json::to_writer(&mut output, &job.run())?;
    output.flush()
}
