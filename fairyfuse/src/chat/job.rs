//! Runs a template in a process of its own.
//!
//! A template is a stranger's program. The engine's fuel stops loops, but not a list that holds itself, or
//! one that doubles 64 times and is then printed. Those take all the memory or overflow the stack, which no
//! thread survives. So the binary starts itself again, with limits, and hands it one [`Job`].

use std::io::{self, BufWriter, Read, Write};
use std::process::{Command, Output, Stdio};

use minijinja::Value;
use minijinja::value::Serde;
use serde::{Deserialize, Serialize};

use super::{Message, Variables, jinja};

/// The argument on which the binary must call [`run_job`].
pub const JOB_COMMAND: &str = "render-template";

/// The status with which it must exit when its time is up.
pub const OUT_OF_TIME: i32 = 124;
/// What Rust's runtime prints when memory or the stack runs out.
const EXHAUSTION: [&str; 3] = ["memory allocation of", "capacity overflow", "overflowed its stack"];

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
        let _ = process.stdin.take().map(|input| serde_json::to_writer(BufWriter::new(input), self));
        outcome(&process.wait_with_output()?)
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

/// What a job's process answered, or else what ended it.
fn outcome(output: &Output) -> io::Result<Result<String, String>> {
    if let Ok(answer) = serde_json::from_slice(&output.stdout) {
        return Ok(answer);
    }
    let last_words = String::from_utf8_lossy(&output.stderr);
    if output.status.code() == Some(OUT_OF_TIME) || EXHAUSTION.iter().any(|words| last_words.contains(words))
    {
        return Ok(Err(jinja::PAST_THE_LIMIT.into()));
    }
    let last_words = last_words.split_whitespace().collect::<Vec<_>>().join(" ");
    Err(io::Error::other(format!("it crashed ({}) {last_words:.300}", output.status).trim_end()))
}

/// Reads a job, runs it in this process, and writes its outcome.
pub fn run_job(input: impl Read, output: impl Write) -> io::Result<()> {
    let job: Job = serde_json::from_reader(input)?;
    let mut output = BufWriter::new(output);
    serde_json::to_writer(&mut output, &job.run())?;
    output.flush()
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn only_a_limit_is_reported_as_one() {
        let after = |script: &str| outcome(&Command::new("sh").args(["-c", script]).output().unwrap());
        assert_eq!(after("exit 124").unwrap(), Err(jinja::PAST_THE_LIMIT.into()));
        assert!(after("kill -KILL $$").unwrap_err().to_string().contains("SIGKILL"));
        assert!(after("echo panicked here >&2; exit 101").unwrap_err().to_string().contains("panicked here"));
    }
}
