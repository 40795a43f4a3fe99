//! Stop strings, which may span tokens.

pub(super) struct StopStrings {
    stops: Vec<String>,
    /// Text that may yet turn out to start a stop string.
    held: String,
}

impl StopStrings {
    pub fn new(stops: Vec<String>) -> Self {
        Self { stops, held: String::new() }
    }

    /// Takes more text, and returns what may be shown and whether a stop string followed it.
    /// Nothing is held back from the `last` text.
    pub fn push(&mut self, text: &str, last: bool) -> (String, bool) {
        self.held.push_str(text);
        let held = &self.held;
        let stop = self.stops.iter().filter_map(|stop| held.find(stop)).min();
        let may_start = |&at: &usize| !last && self.stops.iter().any(|stop| stop.starts_with(&held[at..]));
        let shown =
            stop.or_else(|| held.char_indices().map(|(at, _)| at).find(may_start)).unwrap_or(held.len());
        (self.held.drain(..shown).collect(), stop.is_some())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::tests::seeded(512))]

        #[test]
        fn the_text_ends_before_the_stop_however_it_is_cut(pieces in prop::collection::vec("[abé]{0,3}", 1..12), stop in "[abé]{1,4}") {
            let (whole, mut stops, mut shown) = (pieces.concat(), StopStrings::new(vec![stop.clone()]), String::new());
            let stopped = pieces.iter().enumerate().any(|(at, piece)| {
                let (text, stopped) = stops.push(piece, at + 1 == pieces.len());
                shown += &text;
                stopped
            });
            prop_assert_eq!((&*shown, stopped), (whole.split(&stop).next().unwrap(), whole.contains(&stop)));
        }
    }
}
