//! Fork and join in well under a microsecond.
//!
//! A token takes hundreds of short parallel loops, and waking a sleeping thread for each would cost
//! more than many of them. So helpers from the `rayon` pool keep watching a board on which the calling
//! thread posts each loop, and go back to the pool when it stays empty. The caller works too, and never
//! waits for a helper that holds no work, so a busy pool or a crowded machine only slows it down.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use rayon::ThreadPool;

/// How long an idle helper watches the board. It spans the sampling between two tokens.
const LINGER: Duration = Duration::from_millis(1);
/// Spins before a waiting thread starts to offer its core to others.
const SPINS: u32 = 200;

/// Takes the seat of the thread that runs it. The caller's is 0.
type Job<'a> = &'a (dyn Fn(usize) + Sync);

/// The one way to post jobs on a board.
#[derive(Default)]
pub(super) struct Dispatcher(Arc<Board>);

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

/// Keeps a value in cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Padded<T>(pub T);

impl Dispatcher {
    /// Runs `job` here, and on every helper that comes by before it ends.
    pub fn run(&mut self, pool: &ThreadPool, seats: usize, mut job: Job<'_>) {
        let board = &self.0;
        board.job.store((&raw mut job).cast(), SeqCst);
        board.round.0.fetch_add(1, SeqCst);
        let posted = Posted(board);
        for _ in board.hired.load(Relaxed) + 1..seats {
            board.hired.fetch_add(1, Relaxed);
            let board = Arc::clone(board);
            pool.spawn(move || board.watch((rayon::current_thread_index().unwrap_or(0) + 1) % seats));
        }
        job(0);
        drop(posted);
        if let Some(payload) = board.panic.lock().unwrap_or_else(PoisonError::into_inner).take() {
            panic::resume_unwind(payload);
        }
    }
}

/// Withdraws the job and waits for its helpers, also when the caller's part panics.
struct Posted<'a>(&'a Board);

impl Drop for Posted<'_> {
    fn drop(&mut self) {
        self.0.round.0.fetch_add(1, SeqCst);
        let mut spins = 0;
        while self.0.inside.0.load(SeqCst) != 0 {
            pause(&mut spins);
        }
        // The caller's own panic is on its way, and a helper's must not wait for the next job.
        if std::thread::panicking() {
            self.0.panic.lock().unwrap_or_else(PoisonError::into_inner).take();
        }
    }
}

impl Board {
    fn watch(&self, seat: usize) {
        let mut done = 0;
        let mut spins = 0;
        let mut idle_since = None;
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
            // SAFETY: the job was still posted after `inside` went up, and `Posted` keeps `Dispatcher::run`,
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
