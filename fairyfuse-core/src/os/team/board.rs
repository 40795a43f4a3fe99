//! Fork and join in well under a microsecond.
//!
//! A token takes hundreds of short parallel loops, and waking a sleeping thread for each would cost
//! more than many of them. So helpers from the `rayon` pool keep watching a board on which the calling
//! thread posts each loop, and go back to the pool when it stays empty. The caller works too, and never
//! waits for a helper that holds no work, so a busy pool or a crowded machine only slows it down.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use rayon::ThreadPool;

use super::handshake::{Handshake, Posting};

/// How long an idle helper watches the board. It spans the sampling between two tokens.
const LINGER: Duration = Duration::from_millis(1);
/// Spins before a waiting thread starts to offer its core to others.
const SPINS: u32 = 200;

/// Takes the seat of the thread that runs it. The caller's is 0.
type Job<'a> = &'a (dyn Fn(usize) + Sync);

/// The one way to post jobs on a board.
pub(super) struct Dispatcher(Arc<Board>);

struct Board {
    seats: usize,
    handshake: Handshake,
    job: AtomicPtr<Job<'static>>,
    /// Helpers that are watching, or queued in the pool.
    hired: AtomicUsize,
    panic: Mutex<Option<Box<dyn Any + Send>>>,
}

impl Dispatcher {
    pub fn new(seats: usize) -> Self {
        let (job, hired, panic) = Default::default();
        Self(Arc::new(Board { seats, handshake: Handshake::new(seats), job, hired, panic }))
    }

    /// Runs `job` here, and on each helper of the first so many `seats` that comes by before it ends.
    pub fn run(&mut self, pool: &ThreadPool, seats: usize, mut job: Job<'_>) {
        let board = &self.0;
        board.job.store((&raw mut job).cast(), Relaxed);
        board.handshake.post(seats);
        let posted = Posted(board);
        // The pool chooses the threads, and so their seats. Only by hiring all can the first ones be had.
        for _ in board.hired.load(Relaxed) + 1..board.seats {
            board.hired.fetch_add(1, Relaxed);
            let board = Arc::clone(board);
            pool.spawn(move || board.watch((rayon::current_thread_index().unwrap_or(0) + 1) % board.seats));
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
        let mut spins = 0;
        self.0.handshake.withdraw(|| pause(&mut spins));
        // The caller's own panic is on its way, and a helper's must not wait for the next job.
        if std::thread::panicking() {
            self.0.panic.lock().unwrap_or_else(PoisonError::into_inner).take();
        }
    }
}

impl Board {
    fn watch(&self, seat: usize) {
        let mut seen = Posting::default();
        let mut spins = 0;
        let mut idle_since = None;
        loop {
            let posting = self.handshake.posting();
            if posting != seen {
                self.help(posting, seat);
                (seen, spins, idle_since) = (posting, 0, None);
            } else if spins >= SPINS && idle_since.get_or_insert_with(Instant::now).elapsed() > LINGER {
                self.hired.fetch_sub(1, Relaxed);
                return;
            } else {
                pause(&mut spins);
            }
        }
    }

    fn help(&self, posting: Posting, seat: usize) {
        self.handshake.enter(posting, seat, || {
            // SAFETY: the job was stored before it was posted, and `Posted` keeps `Dispatcher::run`, which owns it,
            // from returning until every helper that the handshake let in has left.
            let job = unsafe { *self.job.load(Relaxed) };
            if let Err(payload) = panic::catch_unwind(AssertUnwindSafe(|| job(seat))) {
                *self.panic.lock().unwrap_or_else(PoisonError::into_inner) = Some(payload);
            }
        });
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
