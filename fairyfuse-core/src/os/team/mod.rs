//! The threads that share a loop.

mod board;
mod handshake;
mod loops;
mod rehearsal;
mod shares;

use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use rayon::{ThreadPool, ThreadPoolBuilder};

use self::board::Dispatcher;
pub(crate) use self::loops::Grid;
use self::rehearsal::Rehearsal;
pub use self::rehearsal::RehearsedLoop;
pub(crate) use self::shares::Grain;
use self::shares::Shares;
use super::cores::Cores;
use super::topology::{LogicalCpu, Topology};
use crate::error::{Error, Result};

const MOST_THREADS: usize = 1024;

/// Keeps a value in cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
struct Padded<T>(T);

/// The calling thread, and helpers from a `rayon` pool. Callers on several threads take turns, a loop at
/// a time. Teams that are asked for alike are one, so that a hundred layers start no more threads than one.
#[derive(Clone)]
pub(crate) struct Team(Arc<TeamState>);

struct TeamState {
    pool: Option<Arc<ThreadPool>>,
    /// Whether the pool is the caller's.
    borrowed: bool,
    /// Where each seat is pinned. Empty if none is.
    cpus: Vec<LogicalCpu>,
    shares: Shares,
    dispatcher: Mutex<Dispatcher>,
    /// If the team only plays its size, on one thread.
    rehearsal: Option<Mutex<Rehearsal>>,
}

impl Team {
    /// Without a `size`, takes [`Cores::default_threads`].
    pub fn new(size: Option<usize>, pin: bool) -> Result<Self> {
        let default = Cores::detect().default_threads().min(MOST_THREADS);
        let size = size.unwrap_or(default);
        if !(1..=MOST_THREADS).contains(&size) {
            return Err(Error::InvalidArgument(format!(
                "threads must be from 1 to {MOST_THREADS}, not {size}"
            )));
        }
        let cpus = if pin { Topology::detect()?.plan(size) } else { Vec::new() };
        let is_alike =
            |state: &TeamState| !state.borrowed && state.shares.len() == size && state.cpus == cpus;
        Self::find_or(is_alike, || {
            let builder = ThreadPoolBuilder::new()
                .num_threads(size - 1)
                .thread_name(|index| format!("fairyfuse-{}", index + 1));
            let pool = (size > 1).then(|| builder.build().map(Arc::new)).transpose();
            let pool = pool.map_err(|cause| {
                Error::Exhausted(format!("cannot start {size} threads: {cause}; ask for fewer"))
            })?;
            if let Some(pool) = pool.as_ref().filter(|_| pin) {
                pool.broadcast(|thread| cpus[thread.index() + 1].pin())
                    .into_iter()
                    .collect::<Result<()>>()?;
            }
            Ok(TeamState::new(pool, false, cpus.clone(), size))
        })
    }

    /// The caller stands in for one of the pool's threads, so that the size stays the pool's.
    pub fn from_pool(pool: &Arc<ThreadPool>) -> Result<Self> {
        let is_alike = |state: &TeamState| state.pool.as_ref().is_some_and(|own| Arc::ptr_eq(own, pool));
        Self::find_or(is_alike, || {
            Ok(TeamState::new(Some(Arc::clone(pool)), true, Vec::new(), pool.current_num_threads()))
        })
    }

    /// One thread that does the work of `size` in turn, and notes how long they would take.
    pub fn rehearsing(size: usize) -> Self {
        let state = TeamState::new(None, false, Vec::new(), size);
        Self(Arc::new(TeamState { rehearsal: Some(Mutex::default()), ..state }))
    }

    /// The loops that were rehearsed since the last call.
    pub fn take_rehearsed(&self) -> Vec<RehearsedLoop> {
        let rehearsal = self.0.rehearsal.as_ref();
        rehearsal.map_or_else(Vec::new, |it| it.lock().unwrap_or_else(PoisonError::into_inner).take())
    }

    fn find_or(
        is_alike: impl Fn(&TeamState) -> bool,
        make: impl FnOnce() -> Result<TeamState>,
    ) -> Result<Self> {
        static TEAMS: Mutex<Vec<Weak<TeamState>>> = Mutex::new(Vec::new());
        let teams = || TEAMS.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(state) = teams().iter().filter_map(Weak::upgrade).find(|state| is_alike(state)) {
            return Ok(Self(state));
        }
        let state = Arc::new(make()?);
        let mut teams = teams();
        teams.retain(|state| state.strong_count() > 0);
        teams.push(Arc::downgrade(&state));
        Ok(Self(state))
    }

    pub fn size(&self) -> usize {
        self.0.shares.len()
    }

    pub fn cpus(&self) -> &[LogicalCpu] {
        &self.0.cpus
    }

    /// Pins the calling thread to seat 0, if the team is pinned.
    pub fn seat_caller(&self) -> Result<()> {
        self.cpus().first().map_or(Ok(()), |cpu| cpu.pin())
    }

    /// The items that thread `seat` of `seats` starts on. Others take from them only when out of work.
    pub fn share(count: usize, seat: usize, seats: usize) -> Range<usize> {
        count * seat / seats..count * (seat + 1) / seats
    }

    /// Into how many parts, up to `most`, to cut each of `count` equal items, so that every thread has two tasks or
    /// more, and few are idle at the end.
    pub fn parts_for(&self, count: usize, most: usize) -> usize {
        let threads = self.size();
        let suits = |tasks: usize| tasks >= 2 * threads && 8 * tasks >= 7 * tasks.next_multiple_of(threads);
        (1..most).find(|parts| threads == 1 || suits(count * parts)).unwrap_or(most.max(1))
    }

    /// Calls `task` on disjoint ranges that together cover `0..count`. It must not use the team itself.
    pub fn for_ranges(&self, count: usize, grain: Grain, task: impl Fn(Range<usize>) + Sync) {
        self.run(count, grain, &task);
    }

    fn run(&self, count: usize, grain: Grain, task: &(dyn Fn(Range<usize>) + Sync)) {
        let TeamState { pool, shares, dispatcher, rehearsal, .. } = &*self.0;
        let seats = shares.seats_for(count, grain);
        match (pool, rehearsal) {
            (Some(pool), _) if seats > 1 => {
                let mut dispatcher = dispatcher.lock().unwrap_or_else(PoisonError::into_inner);
                shares.deal(count, seats);
                dispatcher.run(pool, seats, &|seat| shares.takes(seat, seats, grain).for_each(task));
            }
            (_, Some(rehearsal)) if seats > 1 => {
                let mut rehearsal = rehearsal.lock().unwrap_or_else(PoisonError::into_inner);
                shares.deal(count, seats);
                rehearsal.play((0..seats).map(|seat| shares.takes(seat, seats, grain)), task);
            }
            _ => (0..count).step_by(grain.most).for_each(|at| task(at..count.min(at + grain.most))),
        }
    }
}

impl TeamState {
    fn new(pool: Option<Arc<ThreadPool>>, borrowed: bool, cpus: Vec<LogicalCpu>, size: usize) -> Self {
        let dispatcher = Mutex::new(Dispatcher::new(size));
        Self { pool, borrowed, cpus, shares: Shares::new(size), dispatcher, rehearsal: None }
    }
}

#[cfg(test)]
mod tests {
    use std::panic::{self, AssertUnwindSafe};

    use super::*;

    fn team(threads: usize) -> Team {
        Team::new(Some(threads), false).unwrap()
    }

    #[test]
    fn every_item_is_visited_once() {
        for team in [team(1), team(2), team(3), team(8), team(13), Team::rehearsing(48)] {
            for count in (0..300).chain([10_000]) {
                let mut items = vec![0; count];
                team.for_chunks(&mut items, 3, Grain { least: 2, most: 7 }, |index, chunk| {
                    chunk.iter_mut().zip(3 * index..).for_each(|(item, at)| *item += at + 1);
                });
                assert_eq!(items, (1..=count).collect::<Vec<_>>());
            }
        }
    }

    #[test]
    fn every_cell_of_a_grid_is_visited_once() {
        for (columns, lines, strip) in [(1, 1, 1), (1, 9, 2), (5, 7, 3), (4, 6, 8), (3, 8, 4)] {
            let mut cells = vec![0; 2 * columns * lines];
            let grid = Grid { cell: 2, columns, strip, strips: (lines / strip).max(1) };
            team(3).for_strips(&mut cells, grid, Grain::ONE, |column, own, cells| {
                own.zip(cells).for_each(|(line, cell)| cell[1] += line * columns + column + 1);
            });
            assert!(cells.chunks(2).zip(1..).all(|(cell, wanted)| cell == [0, wanted]));
        }
    }

    #[test]
    fn every_item_of_an_iterator_is_visited_once() {
        for count in [0, 1, 127, 128, 129, 700] {
            let mut items = vec![0; count];
            team(3).for_each(items.iter_mut().zip(1..), Grain::ONE, |(item, at)| *item += at);
            assert_eq!(items, (1..=count).collect::<Vec<_>>());
        }
    }

    #[test]
    fn a_panic_reaches_the_caller_and_the_team_goes_on() {
        let team = team(2);
        let caller = std::thread::current().id();
        for caller_panics in [false, true] {
            let both_started = std::sync::Barrier::new(2);
            let outcome = panic::catch_unwind(AssertUnwindSafe(|| {
                team.for_ranges(2, Grain::ONE, |_| {
                    both_started.wait();
                    assert!(std::thread::current().id() == caller && !caller_panics);
                });
            }));
            assert!(outcome.is_err());
            let mut items = [0; 4];
            team.for_chunks(&mut items, 1, Grain::ONE, |index, item| item[0] = index);
            assert_eq!(items, [0, 1, 2, 3]);
        }
    }
}
