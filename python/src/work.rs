//! Runs the library without the GIL, so that Ctrl-C still gets through.

use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use fairyfuse::{Cancel, Error, Progress, Result};
use pyo3::prelude::*;

use crate::errors::raise;
use crate::fork;

/// How often Python is asked for its signals.
const POLL: Duration = Duration::from_millis(50);
/// How long cancelled work is waited for. Past that it ends on its own.
const GRACE: Duration = Duration::from_millis(600);
/// As a main thread has.
const STACK_BYTES: usize = 8 << 20;

enum News {
    Step(String, u64, u64),
    Notice(String),
}

/// The worker's end of a `_progress.Reporter`.
pub struct Reporter(Sender<News>);

impl Reporter {
    pub fn step(&self, task: &str, done: u64, total: u64) {
        let _ = self.0.send(News::Step(task.into(), done, total));
    }

    pub fn report(&self, progress: Progress<'_>) {
        match progress {
            Progress::Step { task, done, total, .. } => self.step(task, done, total),
            Progress::Notice(text) => drop(self.0.send(News::Notice(text.into()))),
            _ => {}
        }
    }
}

/// For work that takes a moment. It runs on this thread.
pub fn brief<T: Send>(py: Python<'_>, work: impl FnOnce() -> Result<T> + Send) -> PyResult<T> {
    fork::check()?;
    py.detach(work).map_err(raise)
}

/// For work that `cancel` stops. Python handles signals only on its main thread, so the work gets another, while this one
/// waits and tells the `reporter`.
pub fn long<T: Send + 'static>(
    reporter: &Bound<'_, PyAny>,
    cancel: &Cancel,
    work: impl FnOnce(&Reporter) -> Result<T> + Send + 'static,
) -> PyResult<T> {
    fork::check()?;
    let (py, (sender, mut news)) = (reporter.py(), channel());
    let worker = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(move || work(&Reporter(sender)));
    let worker =
        worker.map_err(|cause| raise(Error::Exhausted(format!("cannot start a thread: {cause}"))))?;
    if let Err(interruption) = relay(reporter, &mut news) {
        cancel.cancel();
        let deadline = Instant::now() + GRACE;
        py.detach(
            move || while news.recv_timeout(deadline.saturating_duration_since(Instant::now())).is_ok() {},
        );
        return Err(interruption);
    }
    py.detach(|| worker.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map_err(raise)
}

/// Passes the `news` on until the work ends, or Python raises.
fn relay(reporter: &Bound<'_, PyAny>, news: &mut Receiver<News>) -> PyResult<()> {
    loop {
        let waiting = &mut *news;
        let first = match reporter.py().detach(move || waiting.recv_timeout(POLL)) {
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
            first => first.ok(),
        };
        for item in first.into_iter().chain(news.try_iter()) {
            match item {
                News::Step(task, done, total) => reporter.call_method1("step", (task, done, total))?,
                News::Notice(text) => reporter.call_method1("notice", (text,))?,
            };
        }
        reporter.py().check_signals()?;
    }
}
