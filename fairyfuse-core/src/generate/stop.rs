//! Stop strings, which may span tokens.

use std::fmt::Debug;
use std::panic::{RefUnwindSafe, UnwindSafe};

/// Follows a reply, and tells the parts in which no stop string may start.
pub(crate) trait Shelter: Debug + Send + Sync + UnwindSafe + RefUnwindSafe {
    /// Takes the next character, and says whether it lies in such a part.
    fn covers(&mut self, next: char) -> bool;
    /// Whether the reply is inside its reasoning.
    fn is_in_reasoning(&self) -> bool;
    /// Whether this string is meant to count even there.
    fn yields_to(&self, stop: &str) -> bool;
    /// A copy for one reply.
    fn boxed(&self) -> Box<dyn Shelter>;
}

/// What a byte of a reply is.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Plain,
    Sheltered,
    /// It spells a special token, which a reply never shows.
    Hidden,
}

pub(super) struct StopStrings {
    stops: Vec<String>,
    shelter: Option<Box<dyn Shelter>>,
    /// Text that may yet turn out to start a stop string.
    held: String,
    kinds: Vec<Kind>,
}

impl StopStrings {
    pub fn new(stops: Vec<String>, shelter: Option<&dyn Shelter>) -> Self {
        let shelter = shelter.filter(|_| !stops.is_empty()).map(Shelter::boxed);
        Self { stops, shelter, held: String::new(), kinds: Vec::new() }
    }

    /// Takes a special token, by its `name`. It counts only where a stop string has that name in it.
    pub fn push_special(&mut self, name: &str, is_marker: bool) {
        if let Some(shelter) = self.shelter.as_mut().filter(|_| is_marker) {
            name.chars().for_each(|next| _ = shelter.covers(next));
        }
        if self.stops.iter().any(|stop| stop.contains(name)) {
            self.held.push_str(name);
            self.kinds.resize(self.held.len(), Kind::Hidden);
        }
    }

    /// Takes more text, and returns what may be shown and whether a stop string followed it.
    /// Nothing is held back from the `last` text.
    pub fn push(&mut self, text: &str, last: bool) -> (String, bool) {
        for next in text.chars() {
            let is_sheltered = self.shelter.as_mut().is_some_and(|shelter| shelter.covers(next));
            self.held.push(next);
            self.kinds.resize(self.held.len(), if is_sheltered { Kind::Sheltered } else { Kind::Plain });
        }
        let stop = self.find(|rest, stop| rest.starts_with(stop));
        let may_start = || self.find(|rest, stop| !last && stop.starts_with(rest));
        let released = stop.or_else(may_start).unwrap_or(self.held.len());
        let shown = self.held[..released].char_indices().filter(|&(at, _)| self.kinds[at] != Kind::Hidden);
        let shown = shown.map(|(_, character)| character).collect();
        self.held.drain(..released);
        self.kinds.drain(..released);
        (shown, stop.is_some())
    }

    /// The stop string that the text has ended at, once [`push`](Self::push) has said that there is one.
    pub fn found(&self) -> Option<String> {
        self.stops.iter().find(|stop| self.held.starts_with(*stop)).cloned()
    }

    /// The first place where a stop string counts, and `matches` the rest of the text.
    fn find(&self, matches: impl Fn(&str, &str) -> bool) -> Option<usize> {
        let counts = |at: usize, stop: &str| {
            self.kinds[at] != Kind::Sheltered || self.shelter.as_ref().is_some_and(|it| it.yields_to(stop))
        };
        let mut places = self.held.char_indices().map(|(at, _)| at);
        places.find(|&at| self.stops.iter().any(|stop| matches(&self.held[at..], stop) && counts(at, stop)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_special_token_counts_in_a_stop_string_and_never_shows() {
        for (after, wanted) in [("user", ("", true)), ("system", ("system", false))] {
            let mut stops = StopStrings::new(vec!["<turn>user".into(), "other".into()], None);
            stops.push_special("<other>", false);
            stops.push_special("<turn>", false);
            assert_eq!(stops.push("", false), (String::new(), false));
            assert_eq!(stops.push(after, false), (wanted.0.into(), wanted.1));
        }
    }

    proptest! {
        #![proptest_config(crate::tests::seeded(512))]

        #[test]
        fn the_text_ends_before_the_stop_however_it_is_cut(pieces in prop::collection::vec("[abé]{0,3}", 1..12), stop in "[abé]{1,4}") {
            let whole = pieces.concat();
            let mut stops = StopStrings::new(vec![stop.clone()], None);
            let mut shown = String::new();
            let stopped = pieces.iter().enumerate().any(|(at, piece)| {
                let (text, stopped) = stops.push(piece, at + 1 == pieces.len());
                shown += &text;
                stopped
            });
            prop_assert_eq!((&*shown, stopped), (whole.split(&stop).next().unwrap(), whole.contains(&stop)));
            prop_assert_eq!(stops.found(), stopped.then_some(stop));
        }
    }
}
