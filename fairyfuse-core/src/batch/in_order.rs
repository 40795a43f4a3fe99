//! Runs a list of prompts, and hands their replies out in its order.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, Sender, channel};

use super::{Batch, Event, Sequence};
use crate::error::Result;
use crate::generate::{GenerateOptions, Piece};
use crate::kernel::KernelSet;

/// How many replies may wait for an earlier one that is longer.
const MOST_PENDING: usize = 1024;

impl<K: KernelSet> Batch<'_, Sender<Event>, K> {
    /// Answers `requests`, and gives the pieces of each reply in their order. A request is a prompt, its options, and any value of
    /// the caller's, which comes back with the reply. They are taken as there is room, so there may be any number. One that fails
    /// does not stop the others.
    ///
    /// ```
    /// # use fairyfuse_core as fairyfuse;
    /// # let model = fairyfuse::unstable::example_model();
    /// use fairyfuse::batch::{Batch, Capacity};
    ///
    /// let requests = ["Once upon", "The history of"].map(|text| Ok((model.encode_prompt(text)?, Default::default(), text)));
    /// for reply in Batch::new(&model, Capacity::default()).in_order(requests) {
    ///     let (pieces, text) = reply?;
    ///     println!("{text}{}", String::from_iter(pieces.into_iter().map(|piece| piece.text)));
    /// }
    /// # Ok::<(), fairyfuse::Error>(())
    /// ```
    pub fn in_order<T>(
        mut self,
        requests: impl IntoIterator<Item = Result<(Vec<u32>, GenerateOptions, T)>>,
    ) -> impl Iterator<Item = Result<(Vec<Piece>, T)>> {
        let mut requests = requests.into_iter().fuse();
        let mut pending = VecDeque::new();
        std::iter::from_fn(move || {
            let mut pieces: Vec<Piece> = Vec::new();
            loop {
                while self.active() + self.waiting() < self.capacity.sequences
                    && pending.len() < MOST_PENDING
                    && let Some(request) = requests.next()
                {
                    pending.push_back(
                        request.and_then(|(prompt, options, tag)| Ok((self.start(&prompt, &options)?, tag))),
                    );
                }
                let has_ended = match pending.front() {
                    Some(Ok((events, _))) => collect(events, &mut pieces),
                    Some(Err(_)) => Ok(true),
                    None if self.is_empty() => return None,
                    None => Ok(false),
                };
                if matches!(has_ended, Ok(false)) {
                    self.step();
                } else {
                    return pending
                        .pop_front()
                        .map(|oldest| has_ended.and(oldest).map(|(_, tag)| (pieces, tag)));
                }
            }
        })
    }

    fn start(&mut self, prompt: &[u32], options: &GenerateOptions) -> Result<Receiver<Event>> {
        let (sender, events) = channel();
        self.add(Sequence::of(&self.model, prompt, options, sender)?);
        Ok(events)
    }
}

/// Adds what has arrived to `pieces`, and tells whether the reply has ended.
fn collect(events: &Receiver<Event>, pieces: &mut Vec<Piece>) -> Result<bool> {
    for event in events.try_iter() {
        match event {
            Event::Started { .. } => {}
            Event::Piece(piece) => pieces.push(piece),
            Event::Failed(error) => return Err(error),
        }
    }
    Ok(pieces.last().is_some_and(|piece| piece.finish.is_some()))
}
