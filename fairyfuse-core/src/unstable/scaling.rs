//! What a pass would take on more cores than the machine has.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::bench::Bench;
use crate::error::{Error, Result};
use crate::os::{Grain, RehearsedLoop, Team};

/// Runs a pass of so many `tokens` on one thread, divided as it would be among so many `cores`.
pub fn rehearse(bench: &mut Bench<'_>, cores: usize, tokens: usize) -> Result<Vec<RehearsedLoop>> {
    let team = Team::rehearsing(cores);
    let own = std::mem::replace(&mut bench.context.core.state.executor.team, team.clone());
    team.take_rehearsed();
    let outcome = bench.prefill(tokens);
    bench.context.core.state.executor.team = own;
    outcome.map(|_| team.take_rehearsed())
}

/// The median time of a loop in which each of two real threads must take one empty task.
pub fn empty_loop() -> Result<Duration> {
    if std::thread::available_parallelism().map_or(1, usize::from) < 2 {
        return Err(Error::InvalidArgument(
            "timing a barrier takes two cores; allow this process more".into(),
        ));
    }
    let team = Team::new(Some(2), false)?;
    let time = |_| {
        let (started, start) = (AtomicUsize::new(0), Instant::now());
        team.for_ranges(2, Grain::ONE, |_| {
            started.fetch_add(1, Relaxed);
            while started.load(Relaxed) < 2 && start.elapsed() < Duration::from_millis(1) {}
        });
        start.elapsed()
    };
    let mut times: Vec<_> = (0..20_001).map(time).collect();
    times.sort();
    Ok(times[times.len() / 2])
}
