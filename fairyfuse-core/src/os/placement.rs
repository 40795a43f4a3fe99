//! Keeps each thread's rows on its own NUMA node.

use std::ops::Range;

use super::topology::LogicalCpu;
use super::{Bytes, Pages, Team};
use crate::error::Result;

/// Where a matrix lies in the loop that reads it.
pub(crate) struct Stripe {
    /// Its own items, among the `of` that the loop has.
    pub items: Range<usize>,
    pub of: usize,
    /// Items whose bytes are interleaved, and so cannot be parted.
    pub group: usize,
}

impl Team {
    /// If the team is pinned on several nodes, a copy of `bytes` in which each part lies on the node of
    /// the thread that starts on it. Otherwise `bytes` as they are.
    pub fn copy_to_nodes(&self, bytes: &Bytes, stripe: &Stripe) -> Result<Bytes> {
        let cpus = self.cpus();
        if cpus.iter().all(|cpu| cpu.node == cpus[0].node) {
            return Ok(bytes.clone());
        }
        copy_by_parts(bytes, &parts(cpus, stripe, bytes.len() / stripe.items.len()))
    }
}

/// Consecutive parts of a matrix, each with its length in bytes and a CPU on the node where it belongs.
fn parts(cpus: &[LogicalCpu], stripe: &Stripe, item_bytes: usize) -> Vec<(usize, LogicalCpu)> {
    let mut parts: Vec<(usize, LogicalCpu)> = Vec::new();
    for first in stripe.items.clone().step_by(stripe.group) {
        let count = stripe.group.min(stripe.items.end - first);
        let owns = |&seat: &usize| Team::share(stripe.of, seat, cpus.len()).contains(&(first + count / 2));
        let cpu = cpus[(0..cpus.len()).find(owns).unwrap_or(0)];
        match parts.last_mut().filter(|(_, last)| last.node == cpu.node) {
            Some((bytes, _)) => *bytes += count * item_bytes,
            None => parts.push((count * item_bytes, cpu)),
        }
    }
    parts
}

/// The system puts a page on the node of the thread that first writes to it.
fn copy_by_parts(bytes: &Bytes, parts: &[(usize, LogicalCpu)]) -> Result<Bytes> {
    let mut copy = Pages::small(bytes.len())?;
    std::thread::scope(|scope| {
        let mut from = &bytes[..];
        let mut to = &mut copy[..];
        let mut copies = Vec::new();
        for &(length, cpu) in parts {
            let (source, target);
            ((source, from), (target, to)) = (from.split_at(length), to.split_at_mut(length));
            copies.push(scope.spawn(move || cpu.pin().map(|()| target.copy_from_slice(source))));
        }
        copies
            .into_iter()
            .try_for_each(|copy| copy.join().unwrap_or_else(|payload| std::panic::resume_unwind(payload)))
    })?;
    bytes.release();
    copy.freeze()
}

#[cfg(test)]
mod tests {
    use super::super::topology::tests::two_sockets;
    use super::*;

    fn nodes(allowed: Range<usize>, threads: usize, items: Range<usize>, of: usize) -> Vec<(usize, usize)> {
        let parts = parts(&two_sockets(allowed).plan(threads), &Stripe { items, of, group: 16 }, 1);
        parts.into_iter().map(|(bytes, cpu)| (bytes, cpu.node)).collect()
    }

    #[test]
    fn rows_lie_on_the_node_of_their_thread() {
        assert_eq!(nodes(0..16, 8, 0..64, 64), [(32, 0), (32, 1)]);
        // Q, K and V share a loop, so only K is parted.
        assert_eq!(
            [0, 64, 128].map(|first| nodes(0..16, 8, first..first + 64, 192)),
            [vec![(64, 0)], vec![(32, 0), (32, 1)], vec![(64, 1)]]
        );
        // Four threads on one node and two on the other, and a short last group.
        assert_eq!(nodes(0..6, 6, 0..100, 100), [(64, 0), (36, 1)]);
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_copy_by_parts_has_the_same_bytes() {
        let cpus = super::super::topology::Topology::detect().unwrap().plan(2);
        let bytes = Bytes::copy_of(&(0..20_000).map(|at| (at % 251) as u8).collect::<Vec<_>>()).unwrap();
        assert_eq!(*copy_by_parts(&bytes, &[(12_345, cpus[0]), (7655, cpus[1])]).unwrap(), *bytes);
    }
}
