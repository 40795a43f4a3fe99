//! The line that the log has for a request. It is written when the request ends, and has none of its text.

use std::fmt::Write;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

/// What nginx logs for a client that left before it had a status.
const ABANDONED: u16 = 499;

/// It is shared by all that work on a request, and the last of them to let go writes the line.
pub(crate) struct Record {
    log: fn(&str),
    route: String,
    /// Whether only a failure is worth a line.
    is_quiet: bool,
    start: Instant,
    facts: Mutex<Facts>,
}

#[derive(Default)]
pub(crate) struct Facts {
    pub status: Option<u16>,
    /// When the first prompt had run, and when the last token came.
    pub first_and_last: Option<(Instant, Instant)>,
    pub read: usize,
    pub reused: usize,
    pub written: usize,
    /// Why each reply ended, or the code of an error.
    pub reasons: Vec<String>,
    /// Whether some reply has not ended yet.
    pub is_running: bool,
    /// What the request asked for and did not get.
    pub notices: Vec<String>,
}

impl Record {
    pub fn new(route: String, is_quiet: bool, log: fn(&str)) -> Self {
        Self { log, route, is_quiet, start: Instant::now(), facts: Mutex::default() }
    }

    pub fn facts(&self) -> MutexGuard<'_, Facts> {
        self.facts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let Facts { status, first_and_last, read, reused, written, mut reasons, is_running, notices } =
            std::mem::take(&mut *self.facts());
        if status == Some(200) && self.is_quiet {
            return;
        }
        let seconds = self.start.elapsed().as_secs_f64();
        let mut line = format!("{} {} {seconds:.3} s", self.route, status.unwrap_or(ABANDONED));
        if let Some((first, last)) = first_and_last {
            let speed = |tokens: usize, from: Instant, to: Instant| {
                tokens as f64 / (to - from).as_secs_f64().max(1e-6)
            };
            let (reading, writing) =
                (speed(read - reused, self.start, first), speed(written.saturating_sub(1), first, last));
            let _ = write!(
                line,
                "; read {read} tokens, {reused} of them reused, at {reading:.1} tokens/s; wrote {written} at {writing:.1} tokens/s"
            );
        } else if read > 0 {
            let _ = write!(line, "; read {read} tokens");
        }
        reasons.extend((is_running || status.is_none()).then(|| "abandoned by the client".into()));
        reasons.sort();
        reasons.dedup();
        reasons.iter().chain(&notices).for_each(|remark| _ = write!(line, "; {remark}"));
        (self.log)(&line);
    }
}
