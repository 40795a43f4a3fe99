//! Plays a loop of many threads on one, for `cargo bench --bench scaling`.
//!
//! Each seat has a clock. The seat that is furthest behind takes its next task by the team's own rules, and the time
//! that the task really takes goes on its clock.

use std::ops::Range;
use std::time::{Duration, Instant};

/// What a parallel loop would take.
#[derive(Clone, Copy, Debug)]
pub struct RehearsedLoop {
    /// The time on one thread between the loop before and this one.
    pub serial: Duration,
    /// Until its last seat is done, if starting and ending were free.
    pub parallel: Duration,
    /// The seats that took part.
    pub seats: usize,
}

#[derive(Default)]
pub(super) struct Rehearsal {
    loops: Vec<RehearsedLoop>,
    last_end: Option<Instant>,
}

impl Rehearsal {
    /// `takes` has what each seat takes.
    pub fn play(
        &mut self,
        takes: impl Iterator<Item = impl Iterator<Item = Range<usize>>>,
        task: &dyn Fn(Range<usize>),
    ) {
        let serial = self.since_last_end();
        let mut working: Vec<_> = takes.map(|takes| (Duration::ZERO, takes)).collect();
        let mut played = RehearsedLoop { serial, parallel: Duration::ZERO, seats: working.len() };
        while let Some(next) = (0..working.len()).min_by_key(|&at| working[at].0) {
            let (clock, takes) = &mut working[next];
            let start = Instant::now();
            if takes.next().map(task).is_some() {
                *clock += start.elapsed();
            } else {
                played.parallel = played.parallel.max(working.remove(next).0);
            }
        }
        self.loops.push(played);
        self.last_end = Some(Instant::now());
    }

    /// The loops so far, and an empty one for the time since the last.
    pub fn take(&mut self) -> Vec<RehearsedLoop> {
        self.loops.push(RehearsedLoop { serial: self.since_last_end(), parallel: Duration::ZERO, seats: 1 });
        let loops = self.loops.drain(..).collect();
        self.last_end = Some(Instant::now());
        loops
    }

    fn since_last_end(&self) -> Duration {
        self.last_end.map_or(Duration::ZERO, |end| end.elapsed())
    }
}
