//! How the threads divide a loop: each has a share of the items, and takes from others' when its own is done.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{Padded, Team};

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
        let least = (2 * run / threads).min(count.div_ceil(threads)).clamp(1, run);
        Self { least, most: run }
    }
}

/// The share of each seat.
pub(super) struct Shares(Box<[Share]>);

/// The items that one thread has yet to take: the first in the low half, the end in the high half.
#[derive(Default)]
struct Share(Padded<AtomicU64>);

impl Shares {
    pub fn new(seats: usize) -> Self {
        Self((0..seats).map(|_| Share::default()).collect())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The seats that have a use in a loop over `count` items.
    pub fn seats_for(&self, count: usize, grain: Grain) -> usize {
        count.div_ceil(grain.least).min(self.len())
    }

    /// Divides `count` items among the first so many `seats`.
    pub fn deal(&self, count: usize, seats: usize) {
        assert!(u32::try_from(count).is_ok(), "a share holds 32-bit bounds");
        for (seat, share) in self.0[..seats].iter().enumerate() {
            share.0.0.store(Share::pack(Team::share(count, seat, seats)), Relaxed);
        }
    }

    /// What `seat` takes, until it finds no more work.
    ///
    /// A helper tries only the seats whose numbers differ from its own in one bit, the nearest first. If all tried
    /// all, a loop would end in a storm of cache misses. The caller tries every seat, since a helper may never come.
    pub fn takes(&self, seat: usize, seats: usize, grain: Grain) -> impl Iterator<Item = Range<usize>> {
        let next =
            move |&distance: &usize| Some(if seat == 0 { distance + 1 } else { (2 * distance).max(1) });
        std::iter::successors(Some(0), next)
            .take_while(move |&distance| distance < seats.next_power_of_two())
            .filter_map(move |distance| Some((self.0[..seats].get(seat ^ distance)?, distance == 0)))
            .flat_map(move |(share, is_own)| std::iter::from_fn(move || share.take(grain, is_own)))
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
