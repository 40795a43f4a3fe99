//! How the caller of a loop learns that no helper uses its job any more.
//!
//! A helper says that it is inside, and then looks whether the job is still posted. The caller withdraws the job, and
//! then looks whether a helper is inside. Each writes one word and reads the other, and at least one of them must see
//! the other's write. Acquire and release do not promise that, since a load may pass an earlier store to another word,
//! as it does even on x86. Both could then read the old values, and the helper would run a job that has been freed.
//! Only `SeqCst` puts the two pairs in one order. It comes as fences, because those are what Loom can check.

use std::sync::atomic::Ordering::{self, Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{self, AtomicU64};

use super::Padded;

/// A word that threads share: the CPU's, or Loom's in a test.
pub(super) trait Word: Default {
    fn get(&self, order: Ordering) -> u64;
    fn set(&self, value: u64, order: Ordering);
    fn add(&self, amount: i64, order: Ordering);
    /// Keeps the loads that follow from passing the stores that came before.
    fn fence();
}

impl Word for AtomicU64 {
    fn get(&self, order: Ordering) -> u64 {
        self.load(order)
    }

    fn set(&self, value: u64, order: Ordering) {
        self.store(value, order);
    }

    fn add(&self, amount: i64, order: Ordering) {
        self.fetch_add(amount.cast_unsigned(), order);
    }

    fn fence() {
        atomic::fence(SeqCst);
    }
}

/// The number of a job, and how many seats it has work for. That is none once it has been withdrawn.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Posting(u64);

impl Posting {
    const SEAT_BITS: u32 = 20;

    fn next(self, seats: usize) -> Self {
        assert!(seats < 1 << Self::SEAT_BITS);
        Self(((self.0 >> Self::SEAT_BITS) + 1) << Self::SEAT_BITS | seats as u64)
    }

    fn seats(self) -> usize {
        self.0 as usize % (1 << Self::SEAT_BITS)
    }
}

pub(super) struct Handshake<W = AtomicU64> {
    posting: Padded<W>,
    /// By seat, the helpers that may be using the job. One word for all would go from core to core at every loop.
    inside: Box<[Padded<W>]>,
}

impl<W: Word> Handshake<W> {
    pub fn new(seats: usize) -> Self {
        Self { posting: Padded::default(), inside: (0..seats).map(|_| Padded::default()).collect() }
    }

    pub fn posting(&self) -> Posting {
        Posting(self.posting.0.get(Acquire))
    }

    /// Lets the first so many `seats` in. Only one thread at a time may post and withdraw.
    pub fn post(&self, seats: usize) {
        self.posting.0.set(self.posting().next(seats).0, Release);
    }

    /// Returns once no helper uses the job, or ever will. Until then it calls `pause`.
    pub fn withdraw(&self, mut pause: impl FnMut()) {
        let seats = self.posting().seats();
        self.post(0);
        W::fence();
        for inside in &self.inside[..seats] {
            while inside.0.get(Acquire) != 0 {
                pause();
            }
        }
    }

    /// Calls `work`, if the job of `posting` has work for `seat` and is still posted.
    pub fn enter(&self, posting: Posting, seat: usize, work: impl FnOnce()) {
        if seat < posting.seats() {
            self.inside[seat].0.add(1, Relaxed);
            W::fence();
            if self.posting() == posting {
                work();
            }
            self.inside[seat].0.add(-1, Release);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use loom::cell::UnsafeCell;

    use super::*;

    #[derive(Default)]
    struct Modelled<const SEQ_CST: bool>(loom::sync::atomic::AtomicU64);

    impl<const SEQ_CST: bool> Word for Modelled<SEQ_CST> {
        fn get(&self, order: Ordering) -> u64 {
            self.0.load(order)
        }

        fn set(&self, value: u64, order: Ordering) {
            self.0.store(value, order);
        }

        fn add(&self, amount: i64, order: Ordering) {
            self.0.fetch_add(amount.cast_unsigned(), order);
        }

        fn fence() {
            loom::sync::atomic::fence(if SEQ_CST { SeqCst } else { Ordering::AcqRel });
        }
    }

    /// Posts a job for each count of `seats`, beside `helpers` that each look once for each. Loom fails if one of them
    /// can read a job while the caller writes it.
    fn model<const SEQ_CST: bool>(helpers: usize, seats: &'static [usize]) {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound = Some(3);
        builder.check(move || {
            #[expect(clippy::arc_with_non_send_sync, reason = "Loom's threads take turns on this one")]
            let shared = Arc::new((Handshake::<Modelled<SEQ_CST>>::new(helpers + 1), UnsafeCell::new(())));
            for seat in 1..=helpers {
                let shared = Arc::clone(&shared);
                loom::thread::spawn(move || {
                    let (handshake, job) = &*shared;
                    for _ in seats {
                        handshake.enter(handshake.posting(), seat, || job.with(|_| ()));
                    }
                });
            }
            let (handshake, job) = &*shared;
            for &seats in seats {
                job.with_mut(|_| ());
                handshake.post(seats);
                loom::thread::yield_now();
                handshake.withdraw(loom::thread::yield_now);
            }
            job.with_mut(|_| ());
        });
    }

    #[test]
    fn no_helper_uses_a_job_that_is_gone() {
        model::<true>(1, &[2, 2]);
        model::<true>(1, &[2, 1]);
        model::<true>(2, &[3]);
    }

    #[test]
    #[should_panic(expected = "Causality violation")]
    fn acquire_and_release_are_too_weak() {
        model::<false>(1, &[2]);
    }
}
