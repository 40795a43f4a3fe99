//! Stop strings, which may span tokens.

pub(super) struct StopStrings {
    stops: Vec<String>,
    /// Text that may yet turn out to start a stop string.
    held: String,
    /// For each byte of that text, whether it spells a special token, which a reply never shows.
    hidden: Vec<bool>,
}

impl StopStrings {
    pub fn new(stops: Vec<String>) -> Self {
        Self { stops, held: String::new(), hidden: Vec::new() }
    }

    /// Takes a special token, by its `name`. It counts only where a stop string has that name in it.
    pub fn push_special(&mut self, name: &str) {
        if self.stops.iter().any(|stop| stop.contains(name)) {
            self.held.push_str(name);
            self.hidden.resize(self.held.len(), true);
        }
    }

    /// Takes more text, and returns what may be shown and whether a stop string followed it.
    /// Nothing is held back from the `last` text.
    pub fn push(&mut self, text: &str, last: bool) -> (String, bool) {
        self.held.push_str(text);
        self.hidden.resize(self.held.len(), false);
        let held = &self.held;
        let stop = self.stops.iter().filter_map(|stop| held.find(stop)).min();
        let may_start = |&at: &usize| !last && self.stops.iter().any(|stop| stop.starts_with(&held[at..]));
        let released =
            stop.or_else(|| held.char_indices().map(|(at, _)| at).find(may_start)).unwrap_or(held.len());
        let shown =
            held[..released].char_indices().filter(|&(at, _)| !self.hidden[at]).map(|(_, c)| c).collect();
        self.held.drain(..released);
        self.hidden.drain(..released);
        (shown, stop.is_some())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_special_token_counts_in_a_stop_string_and_never_shows() {
        for (after, wanted) in [("user", ("", true)), ("system", ("system", false))] {
            let mut stops = StopStrings::new(vec!["<turn>user".into(), "other".into()]);
            stops.push_special("<other>");
            stops.push_special("<turn>");
            assert_eq!(stops.push("", false), (String::new(), false));
            assert_eq!(stops.push(after, false), (wanted.0.into(), wanted.1));
        }
    }

    proptest! {
        #![proptest_config(crate::tests::seeded(512))]

        #[test]
        fn the_text_ends_before_the_stop_however_it_is_cut(pieces in prop::collection::vec("[abé]{0,3}", 1..12), stop in "[abé]{1,4}") {
            let whole = pieces.concat();
            let mut stops = StopStrings::new(vec![stop.clone()]);
            let mut shown = String::new();
            let stopped = pieces.iter().enumerate().any(|(at, piece)| {
                let (text, stopped) = stops.push(piece, at + 1 == pieces.len());
                shown += &text;
                stopped
            });
            prop_assert_eq!((&*shown, stopped), (whole.split(&stop).next().unwrap(), whole.contains(&stop)));
        }
    }
}
