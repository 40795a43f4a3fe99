//! llama.cpp: its `llama-bench` for speed, and its Python bindings for logits.

use std::cell::Cell;
use std::ffi::OsStr;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use fairyfuse_benches::root;

/// Names a second `llama-bench`, such as a fork's, which is timed beside the first.
const OTHER_BENCH: &str = "FAIRYFUSE_OTHER_LLAMA_BENCH";
/// The values of `--repack`. Repacked weights decode faster on some CPUs, but bypass the tiled product for prompts.
pub const REPACKS: [&str; 2] = ["0", "1"];
/// A setting that is so many times as fast as the other is the only one that later rounds time.
const CLEAR_LEAD: f64 = 1.2;

/// What to time.
#[derive(Clone, Copy, PartialEq)]
pub enum Task {
    Prefill { tokens: usize },
    Decode { tokens: usize },
}

/// One `llama-bench` on one model.
pub struct LlamaCpp {
    /// As in `llama.cpp Q4_K_M`.
    pub label: String,
    pub model: PathBuf,
    folder: PathBuf,
    program: PathBuf,
    threads: usize,
    /// A fork may lack `--repack`, and runs as it was built.
    is_fork: bool,
    /// The value of `--repack` that has clearly won a task.
    winner: Cell<Option<(Task, &'static str)>>,
}

/// Runs `setup.sh` on `folder`, which does only what has not been done.
pub fn set_up(folder: &Path, arguments: &[&OsStr]) -> Result<()> {
    let mut command = Command::new(root().join("benches/llama_cpp/setup.sh"));
    let status = command.arg(folder).args(arguments).stdout(std::io::stderr()).status()?;
    ensure!(status.success(), "llama.cpp could not be set up in {}", folder.display());
    Ok(())
}

/// One of our Python scripts, in the environment of a `folder` that has been set up.
pub fn script(folder: &Path, name: &str, model: &OsStr, threads: usize) -> Command {
    let mut command = Command::new(folder.join("venv/bin/python"));
    command.arg(root().join("benches/llama_cpp").join(name)).arg(model).arg(threads.to_string());
    command.env("PYTHONPATH", folder.join("bindings"));
    command.env("LLAMA_CPP_LIB_PATH", folder.join("build/bin"));
    command.stdin(Stdio::piped()).stdout(Stdio::piped());
    command
}

impl LlamaCpp {
    /// For the file `PREFIXMIX.gguf` in a `folder` that has been set up.
    pub fn new(folder: &Path, prefix: &str, mix: &str, threads: usize) -> Self {
        Self {
            label: format!("llama.cpp {mix}"),
            model: folder.join(format!("{prefix}{mix}.gguf")),
            folder: folder.into(),
            program: folder.join("build/bin/llama-bench"),
            threads,
            is_fork: false,
            winner: Cell::default(),
        }
    }

    /// This one, and the same model on the second `llama-bench` if one is named.
    pub fn and_other(self) -> Vec<Self> {
        let other = std::env::var_os(OTHER_BENCH).filter(|path| !path.is_empty()).map(|program| Self {
            label: self.label.replace("llama.cpp", "the other llama-bench,"),
            model: self.model.clone(),
            folder: self.folder.clone(),
            program: program.into(),
            threads: self.threads,
            is_fork: true,
            winner: Cell::default(),
        });
        [self].into_iter().chain(other).collect()
    }

    /// Tokens per second, at the better of its settings.
    pub fn time(&self, task: Task) -> Result<f64> {
        if self.is_fork {
            return self.time_with(task, &[]);
        }
        if let Some((_, repack)) = self.winner.get().filter(|&(won, _)| won == task) {
            return self.time_with(task, &["--repack", repack]);
        }
        let [plain, repacked] = REPACKS.map(|repack| self.time_with(task, &["--repack", repack]));
        let (plain, repacked) = (plain?, repacked?);
        if plain.max(repacked) > CLEAR_LEAD * plain.min(repacked) {
            self.winner.set(Some((task, REPACKS[usize::from(repacked > plain)])));
        }
        Ok(plain.max(repacked))
    }

    pub fn time_with(&self, task: Task, settings: &[&str]) -> Result<f64> {
        let mut command = Command::new(&self.program);
        command.args(settings);
        command.arg("-m").arg(&self.model).args(["-r", "1", "-o", "json", "-t", &self.threads.to_string()]);
        match task {
            // Its own warm-up would read the whole prompt. A short one touches every weight too.
            Task::Prefill { tokens: tokens @ 64.. } if !self.is_fork => {
                command.args(["--no-warmup", "-n", "0", "-p", &format!("16,{tokens}")])
            }
            Task::Prefill { tokens } => command.args(["-n", "0", "-p", &tokens.to_string()]),
            Task::Decode { tokens } => command.args(["-p", "0", "-n", &tokens.to_string()]),
        };
        let output = command.output().with_context(|| format!("cannot run {}", self.program.display()))?;
        ensure!(
            output.status.success(),
            "{} failed: {}",
            self.label,
            String::from_utf8_lossy(&output.stderr)
        );
        let runs: serde_json::Value = serde_json::from_slice(&output.stdout)?;
        runs.as_array()
            .and_then(|runs| runs.last()?["avg_ts"].as_f64())
            .with_context(|| format!("{} gave no timing", self.label))
    }

    /// One of our scripts for its Python bindings, with the model and the threads as its first arguments.
    pub fn script(&self, name: &str) -> Command {
        script(&self.folder, name, self.model.as_os_str(), self.threads)
    }

    /// The logits that follow each of at most 512 `tokens`.
    pub fn logits(&self, tokens: &[u32]) -> Result<Vec<f32>> {
        let mut process = self.script("logits.py").spawn()?;
        let ids: Vec<_> = tokens.iter().map(u32::to_string).collect();
        process.stdin.take().context("no pipe")?.write_all(ids.join(" ").as_bytes())?;
        let output = process.wait_with_output()?;
        ensure!(output.status.success(), "{} gave no logits", self.label);
        Ok(output.stdout.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect())
    }
}
