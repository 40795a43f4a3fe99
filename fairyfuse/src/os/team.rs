//! Fork and join in well under a microsecond.
//!
//! A token takes hundreds of short parallel loops, and waking a sleeping thread for each would cost
//! more than many of them. So helpers from the `rayon` pool keep watching a board on which the calling
//! thread posts each loop, and go back to the pool when it stays empty. The caller works too, and never
//! waits for a helper that holds no work, so a busy pool or a crowded machine only slows it down.

use std::any::Any;
use std::marker::PhantomData;
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::Threads;

/// How long an idle helper watches the board. It spans the sampling between two tokens.
const LINGER: Duration = Duration::from_millis(1);
/// Spins before a waiting thread starts to offer its core to others.
const SPINS: u32 = 200;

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
}

/// The calling thread and its helpers.
pub(crate) struct Team {
    threads: Threads,
    board: Arc<Board>,
    shares: Box<[Share]>,
}

type Job<'a> = &'a (dyn Fn(usize) + Sync);

#[derive(Default)]
struct Board {
    /// Counts postings and withdrawals, so it is odd while a job is posted.
    round: Padded<AtomicU64>,
    job: AtomicPtr<Job<'static>>,
    /// Helpers that may be using `job`.
    inside: Padded<AtomicUsize>,
    /// Helpers that are watching, or queued in the pool.
    hired: AtomicUsize,
    panic: Mutex<Option<Box<dyn Any + Send>>>,
}

#[derive(Default)]
#[repr(align(128))]
struct Padded<T>(T);

/// The items that one thread has yet to take: the first in the low half, the end in the high half.
#[derive(Default)]
struct Share(Padded<AtomicU64>);

impl Team {
    pub fn new(threads: Threads) -> Self {
        let shares = (0..threads.count()).map(|_| Share::default()).collect();
        Self { threads, board: Arc::default(), shares }
    }

    /// The items that thread `seat` of `seats` starts on. Others take from them only when out of work.
    pub fn share(count: usize, seat: usize, seats: usize) -> Range<usize> {
        count * seat / seats..count * (seat + 1) / seats
    }

    /// Calls `task` on disjoint ranges that together cover `0..count`.
    pub fn for_ranges(&mut self, count: usize, grain: Grain, task: impl Fn(Range<usize>) + Sync) {
        let seats = self.shares.len();
        if seats == 1 || count <= grain.least {
            return (0..count).step_by(grain.most).for_each(|at| task(at..count.min(at + grain.most)));
        }
        assert!(u32::try_from(count).is_ok(), "a share holds 32-bit bounds");
        for (seat, share) in self.shares.iter().enumerate() {
            share.0.0.store(Share::pack(Self::share(count, seat, seats)), Relaxed);
        }
        let shares = &self.shares;
        self.run(&|seat| {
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
        &mut self,
        items: &mut [T],
        size: usize,
        grain: Grain,
        task: impl Fn(usize, &mut [T]) + Sync,
    ) {
        let (start, len) = (AtomicPtr::new(items.as_mut_ptr()), items.len());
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

    /// Runs `job` here, and on every helper that comes by before it ends.
    fn run(&self, mut job: Job<'_>) {
        let board = &self.board;
        board.job.store((&raw mut job).cast(), SeqCst);
        board.round.0.fetch_add(1, SeqCst);
        let posted = Posted(board, PhantomData);
        self.hire();
        job(0);
        drop(posted);
        if let Some(payload) = board.panic.lock().unwrap_or_else(PoisonError::into_inner).take() {
            panic::resume_unwind(payload);
        }
    }

    fn hire(&self) {
        let (Some(pool), seats) = (&self.threads.pool, self.shares.len()) else { return };
        for _ in self.board.hired.load(Relaxed) + 1..seats {
            self.board.hired.fetch_add(1, Relaxed);
            let board = Arc::clone(&self.board);
            pool.spawn(move || board.watch((rayon::current_thread_index().unwrap_or(0) + 1) % seats));
        }
    }
}

/// Withdraws the job and waits for its helpers, also when the caller's part panics.
struct Posted<'a>(&'a Board, PhantomData<Job<'a>>);

impl Drop for Posted<'_> {
    fn drop(&mut self) {
        self.0.round.0.fetch_add(1, SeqCst);
        let mut spins = 0;
        while self.0.inside.0.load(SeqCst) != 0 {
            pause(&mut spins);
        }
    }
}

impl Board {
    fn watch(&self, seat: usize) {
        let (mut done, mut spins, mut idle_since) = (0, 0, None);
        loop {
            let round = self.round.0.load(SeqCst);
            if round % 2 == 1 && round != done {
                self.help(round, seat);
                (done, spins, idle_since) = (round, 0, None);
            } else if spins >= SPINS && idle_since.get_or_insert_with(Instant::now).elapsed() > LINGER {
                self.hired.fetch_sub(1, Relaxed);
                return;
            } else {
                pause(&mut spins);
            }
        }
    }

    fn help(&self, round: u64, seat: usize) {
        self.inside.0.fetch_add(1, SeqCst);
        if self.round.0.load(SeqCst) == round {
            // SAFETY: the job was still posted after `inside` went up, and `Posted` keeps `Team::run`,
            // which owns the job, from returning until `inside` is zero again.
            let job = unsafe { *self.job.load(SeqCst) };
            if let Err(payload) = panic::catch_unwind(AssertUnwindSafe(|| job(seat))) {
                *self.panic.lock().unwrap_or_else(PoisonError::into_inner) = Some(payload);
            }
        }
        self.inside.0.fetch_sub(1, SeqCst);
    }
}

fn pause(spins: &mut u32) {
    if *spins < SPINS {
        *spins += 1;
        std::hint::spin_loop();
    } else {
        std::thread::yield_now();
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
            let (start, end) = (packed as u32 as usize, (packed >> 32) as usize);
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

/// A matrix whose rows several threads fill at once, each its own columns.
#[derive(Clone, Copy)]
pub(crate) struct SharedRows<'a> {
    cells: &'a [AtomicU32],
    width: usize,
}

impl<'a> SharedRows<'a> {
    pub fn new(values: &'a mut [f32], width: usize) -> Self {
        // SAFETY: `AtomicU32` has the size and alignment of `f32`, any bits suit both, and the exclusive
        // borrow rules out every other access for `'a`.
        let cells = unsafe { std::slice::from_raw_parts(values.as_mut_ptr().cast(), values.len()) };
        Self { cells, width }
    }

    /// The same rows, less the first `rows` of them and the first `columns` of each.
    pub fn from(self, rows: usize, columns: usize) -> Self {
        Self { cells: &self.cells[rows * self.width + columns..], ..self }
    }

    #[inline]
    pub fn write(&self, row: usize, column: usize, values: &[f32]) {
        for (cell, value) in self.cells[row * self.width + column..][..values.len()].iter().zip(values) {
            cell.store(value.to_bits(), Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn team(threads: usize) -> Team {
        Team::new(Threads::new(Some(threads)).unwrap())
    }

    #[test]
    fn every_item_is_visited_once() {
        for threads in [1, 2, 3, 8] {
            let mut team = team(threads);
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
    fn a_helpers_panic_reaches_the_caller_and_the_team_goes_on() {
        let (mut team, caller) = (team(2), std::thread::current().id());
        let both_started = std::sync::Barrier::new(2);
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| {
            team.for_ranges(2, Grain::ONE, |_| {
                both_started.wait();
                assert_eq!(std::thread::current().id(), caller);
            });
        }));
        assert!(outcome.is_err());
        let mut items = [0; 4];
        team.for_chunks(&mut items, 1, Grain::ONE, |index, item| item[0] = index);
        assert_eq!(items, [0, 1, 2, 3]);
    }
}
