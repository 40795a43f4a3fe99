//! The threads that share a loop, and how they divide it.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use rayon::{ThreadPool, ThreadPoolBuilder};

use super::board::{Dispatcher, Padded};
use super::cores::Cores;
use super::topology::{LogicalCpu, Topology};
use crate::error::{Error, Result};

const MOST_THREADS: usize = 1024;

/// How many items a thread takes at once. Takes shrink as work runs out, so that all end together.
#[derive(Clone, Copy)]
pub(crate) struct Grain {
    pub least: usize,
    pub most: usize,
}

impl Grain {
    pub const ONE: Self = Self { least: 1, most: 1 };

    /// For items that cost about `cost` cycles each: no take so small that sharing it costs more.
    pub fn for_cost(cost: usize) -> Self {
        let least = 4096_usize.div_ceil(cost.max(1));
        Self { least, most: 16 * least }
    }

    /// For `count` items that are read fastest in runs of `run`, on so many `threads`.
    ///
    /// Every take starts its stream of reads cold. A few threads are bound by their own speed, and so take whole
    /// runs. Many are bound by memory, and gain more by ending together.
    pub fn for_runs(count: usize, run: usize, threads: usize) -> Self {
        let least = (2 * run / threads).min(count.div_ceil(threads)).max(2).min(run);
        Self { least, most: run }
    }
}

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
    shares: Box<[Share]>,
    dispatcher: Mutex<Dispatcher>,
}

/// The items that one thread has yet to take: the first in the low half, the end in the high half.
#[derive(Default)]
struct Share(Padded<AtomicU64>);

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

    /// Calls `task` on disjoint ranges that together cover `0..count`. It must not use the team itself.
    pub fn for_ranges(&self, count: usize, grain: Grain, task: impl Fn(Range<usize>) + Sync) {
        let TeamState { pool, shares, dispatcher, .. } = &*self.0;
        let seats = self.size();
        let Some(pool) = pool.as_ref().filter(|_| seats > 1 && count > grain.least) else {
            return (0..count).step_by(grain.most).for_each(|at| task(at..count.min(at + grain.most)));
        };
        let mut dispatcher = dispatcher.lock().unwrap_or_else(PoisonError::into_inner);
        assert!(u32::try_from(count).is_ok(), "a share holds 32-bit bounds");
        for (seat, share) in shares.iter().enumerate() {
            share.0.0.store(Share::pack(Self::share(count, seat, seats)), Relaxed);
        }
        dispatcher.run(pool, seats, &|seat| {
            // Seats with near numbers are near in the machine, so try those first.
            for other in (0..seats.next_power_of_two()).map(|distance| seat ^ distance) {
                while let Some(range) = shares.get(other).and_then(|share| share.take(grain, other == seat)) {
                    task(range);
                }
            }
        });
    }

    /// Calls `task` with the index and the contents of each chunk of `size` items.
    pub fn for_chunks<T: Send>(
        &self,
        items: &mut [T],
        size: usize,
        grain: Grain,
        task: impl Fn(usize, &mut [T]) + Sync,
    ) {
        let start = AtomicPtr::new(items.as_mut_ptr());
        let len = items.len();
        self.for_ranges(len.div_ceil(size), grain, |chunks| {
            for index in chunks {
                let first = index * size;
                // SAFETY: `items` is borrowed mutably for the whole call, the chunk lies within it, and
                // `for_ranges` gives out each index once.
                let chunk = unsafe {
                    std::slice::from_raw_parts_mut(start.load(Relaxed).add(first), size.min(len - first))
                };
                task(index, chunk);
            }
        });
    }
}

impl TeamState {
    fn new(pool: Option<Arc<ThreadPool>>, borrowed: bool, cpus: Vec<LogicalCpu>, size: usize) -> Self {
        Self {
            pool,
            borrowed,
            cpus,
            shares: (0..size).map(|_| Share::default()).collect(),
            dispatcher: Mutex::default(),
        }
    }
}

impl Share {
    fn pack(range: Range<usize>) -> u64 {
        range.start as u64 | (range.end as u64) << 32
    }

    /// The owner takes from the front, so that it reads one forward stream; others take from the back.
    fn take(&self, grain: Grain, owner: bool) -> Option<Range<usize>> {
        let mut taken = 0..0;
        let update = self.0.0.fetch_update(Relaxed, Relaxed, |packed| {
            let start = packed as u32 as usize;
            let end = (packed >> 32) as usize;
            let size = ((end - start) / 2).clamp(grain.least, grain.most).min(end - start);
            let rest;
            (taken, rest) = if owner {
                (start..start + size, start + size..end)
            } else {
                (end - size..end, start..end - size)
            };
            (size > 0).then(|| Self::pack(rest))
        });
        update.ok().map(|_| taken)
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
        for threads in [1, 2, 3, 8] {
            let team = team(threads);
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
