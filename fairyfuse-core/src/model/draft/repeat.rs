//! Guesses that a text goes on as it did where it last read the same.
//!
//! An edit breaks a long repeat off, and the few tokens after it match in many places. So a *bookmark* keeps the place
//! that was being copied, and a match just past it comes first.

use super::chances::Kind;

/// A longer match says no more about what follows.
const LONGEST_MATCH: usize = 16;
/// A match of this length sets the bookmark.
const COPYING: usize = 8;
/// How many tokens an edit may take out, or put in.
const LONGEST_EDIT: usize = 24;
/// By how many tokens a match elsewhere must be longer than one at the bookmark.
const HEAD_START: usize = 4;

#[derive(Default)]
pub(super) struct Repeats {
    /// That of the draft's first guess, and that of its last.
    first: Option<Match>,
    last: Option<Match>,
    /// Where the last long match has broken off: in the earlier text, and in the later.
    bookmark: Option<(usize, usize)>,
}

/// An earlier place, before which the tokens are the same as the last ones.
#[derive(Clone, Copy)]
struct Match {
    end: usize,
    length: usize,
    is_resumed: bool,
}

impl Repeats {
    /// The token that may follow `tokens`. If the draft `goes_on`, they have one more than at the last call.
    pub fn guess(&mut self, tokens: &[u32], goes_on: bool) -> Option<(u32, Kind)> {
        let followed = self.last.filter(|last| goes_on && tokens.last() == Some(&tokens[last.end]));
        let longer = followed.map(|last| Match { end: last.end + 1, length: last.length + 1, ..last });
        self.last = longer.or_else(|| self.search(tokens));
        if !goes_on {
            self.first = self.last;
        }
        let Match { end, length: matched, is_resumed } = self.last?;
        let is_resumed = is_resumed && matched < LONGEST_MATCH;
        Some((tokens[end], if is_resumed { Kind::Resumed { matched } } else { Kind::Repeated { matched } }))
    }

    /// Takes the `tokens` after a pass, of which so many are `new`, unless they are of another text.
    pub fn learn(&mut self, tokens: &[u32], new: Option<usize>) {
        let (first, Some(new)) = (self.first.take(), new) else { return *self = Self::default() };
        let Some(Match { end, length, .. }) = first else { return };
        let start = tokens.len() - new;
        let right = tokens[start..].iter().zip(&tokens[end..]).take_while(|(new, old)| new == old).count();
        if length + right >= COPYING {
            self.bookmark = Some((end + right, start + right));
        }
    }

    fn search(&self, tokens: &[u32]) -> Option<Match> {
        let anywhere = longest_match(tokens, (1..tokens.len()).rev())?;
        let bookmark = self.bookmark.filter(|&(_, later)| tokens.len() <= later + LONGEST_EDIT);
        let near = bookmark
            .and_then(|(earlier, _)| longest_match(tokens, earlier..tokens.len().min(earlier + LONGEST_EDIT)))
            .filter(|near| near.length + HEAD_START > anywhere.length);
        Some(near.map_or(anywhere, |near| Match { is_resumed: true, ..near }))
    }
}

/// The first of the places with these `ends` whose tokens best match the final ones.
fn longest_match(tokens: &[u32], ends: impl Iterator<Item = usize>) -> Option<Match> {
    let mut best = Match { end: 0, length: 0, is_resumed: false };
    for end in ends {
        let pairs = tokens[..end].iter().rev().zip(tokens.iter().rev()).take(LONGEST_MATCH);
        let length = pairs.take_while(|(earlier, last)| earlier == last).count();
        if length > best.length {
            best = Match { end, length, ..best };
        }
        if length == LONGEST_MATCH {
            break;
        }
    }
    (best.length > 0).then_some(best)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn draft(repeats: &mut Repeats, tokens: &[u32], count: usize) -> Vec<u32> {
        let mut all = tokens.to_vec();
        for at in 0..count {
            let Some((token, _)) = repeats.guess(&all, at > 0) else { break };
            all.push(token);
        }
        all.split_off(tokens.len())
    }

    #[test]
    fn the_longest_match_wins_and_then_the_last() {
        let guess = |tokens: &[u32], count| draft(&mut Repeats::default(), tokens, count);
        assert_eq!(guess(&[1, 2, 3, 9, 2, 4, 1, 2], 2), [3, 9]);
        assert_eq!(guess(&[2, 3, 2, 4, 5, 2], 2), [4, 5]);
        assert_eq!(guess(&[5, 1, 2, 1], 7), [2, 1, 2, 1, 2, 1, 2]);
        assert!(guess(&[1, 2, 3], 1).is_empty() && guess(&[1], 1).is_empty());
    }

    #[test]
    fn a_copy_is_taken_up_again_after_an_edit() {
        let copied: Vec<_> = (10..20).collect();
        // The reply puts 99 for 20. The 5 after that is in two places.
        let mut tokens = [&copied[..], &[20, 5, 21, 22, 5, 23], &copied].concat();
        let mut repeats = Repeats::default();
        assert_eq!(draft(&mut repeats, &tokens, 2), [20, 5]);
        tokens.extend([99, 5]);
        repeats.learn(&tokens, Some(2));
        assert_eq!(draft(&mut repeats, &tokens, 2), [21, 22]);
        repeats.learn(&tokens, None);
        assert_eq!(draft(&mut repeats, &tokens, 1), [23]);
    }
}
