//! Watches a text for one marker.

/// Passes text on, but holds back what may start the marker, and the white space before that.
#[derive(Clone, Debug)]
pub(super) struct Lookout {
    /// Its first character is nowhere else in it.
    marker: &'static str,
    held: String,
    /// The bytes of the marker that `held` ends with.
    matched: usize,
}

impl Lookout {
    pub fn new(marker: &'static str) -> Self {
        Self { marker, held: String::new(), matched: 0 }
    }

    /// Adds to `passed` what is surely no part of the marker, and says whether the marker is complete.
    pub fn push(&mut self, next: char, passed: &mut String) -> bool {
        if self.is_in_marker() && !self.goes_on_with(next) {
            *passed += &self.take();
        }
        self.held.push(next);
        if self.goes_on_with(next) {
            self.matched += next.len_utf8();
        } else if !next.is_whitespace() {
            *passed += &self.take();
        }
        self.matched == self.marker.len()
    }

    pub fn is_in_marker(&self) -> bool {
        self.matched > 0
    }

    /// Gives up what it holds, and starts anew.
    pub fn take(&mut self) -> String {
        self.matched = 0;
        std::mem::take(&mut self.held)
    }

    fn goes_on_with(&self, next: char) -> bool {
        self.marker[self.matched..].starts_with(next)
    }
}
