//! llama.cpp, in a process that keeps its model loaded between rounds.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, ensure};
use fairyfuse_benches::root;

pub struct LlamaCpp {
    process: Child,
    answers: BufReader<ChildStdout>,
}

impl LlamaCpp {
    /// Sets llama.cpp up in `folder` if need be, and loads the model of quantisation `mix`.
    pub fn start(folder: &Path, mix: &str, threads: usize) -> Result<Self> {
        let scripts = root().join("benches/llama_cpp");
        ensure!(
            Command::new(scripts.join("setup.sh")).arg(folder).status()?.success(),
            "llama.cpp could not be set up"
        );
        let mut command = Command::new(folder.join("venv/bin/python"));
        command
            .arg(scripts.join("worker.py"))
            .arg(folder.join(format!("{mix}.gguf")))
            .arg(threads.to_string());
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        Ok(Self { answers: BufReader::new(process.stdout.take().context("no pipe")?), process })
    }

    /// Tokens per second for a request that `worker.py` knows.
    pub fn time(&mut self, request: &str) -> Result<f64> {
        writeln!(self.process.stdin.as_mut().context("no pipe")?, "{request}")?;
        let mut answer = String::new();
        self.answers.read_line(&mut answer)?;
        answer.trim().parse().context("llama.cpp gave no timing")
    }
}

impl Drop for LlamaCpp {
    fn drop(&mut self) {
        // Waiting closes its input, which ends it.
        let _ = self.process.wait();
    }
}
