//! Rewrites a pattern that has lookaheads into some that have none, and that a string must all match.
//!
//! `(?=a)b` matches what both `a.*` and `b` match, and `(?!a)b` what `b` matches and `a.*` does not. A pattern cannot say
//! "both" or "not", so those parts go through their automaton.

use llguidance::derivre::RegexAst;
use llguidance::regex_to_lark;
use regex_syntax::hir::{Hir, HirKind, Look};

use super::automaton::{Alphabet, MOST_BYTES, TOO_INTRICATE};

const ANYTHING: &str = "(?s:.*)";
/// The start of each kind of lookahead, and the name of the groups that stand for it while the pattern is parsed.
const AHEAD: (&str, &str) = ("(?=", "__ahead");
const NOT_AHEAD: (&str, &str) = ("(?!", "__not_ahead");

/// A set of strings.
#[derive(Clone)]
enum Language {
    Plain(String),
    Then(String, Box<Self>),
    Any(Vec<Self>),
    All(Vec<Self>),
    Not(Box<Self>),
}

/// A pattern without lookaheads stays as it is. One that starts with a lookahead is taken to start with `^`.
pub(super) fn remove(pattern: &str) -> Result<Vec<String>, String> {
    let Some(named) = name_lookaheads(pattern) else { return Ok(vec![pattern.into()]) };
    let hir = regex_syntax::parse(&regex_to_lark(&named, "dw")).map_err(|cause| cause.to_string())?;
    let mut language = Language::of(&hir, Language::Plain(ANYTHING.into()), true)?;
    let first = if let HirKind::Concat(parts) = hir.kind() { &parts[0] } else { &hir };
    if !hir.properties().look_set().contains(Look::Start) && lookahead(first).is_none() {
        language = Language::Then(ANYTHING.into(), language.into());
    }
    let alphabet = Alphabet::of(&hir);
    language.conditions().iter().map(|part| Ok(format!("^(?:{})$", part.pattern(&alphabet)?))).collect()
}

/// Gives `None` if there are none.
fn name_lookaheads(pattern: &str) -> Option<String> {
    let (mut named, mut rest) = (String::new(), pattern);
    let (mut is_escaped, mut in_class) = (false, false);
    while let Some(next) = rest.chars().next() {
        let kind = [AHEAD, NOT_AHEAD]
            .into_iter()
            .find(|(start, _)| !is_escaped && !in_class && rest.starts_with(start));
        let taken = kind.map_or(next.len_utf8(), |(start, _)| start.len());
        named += &kind.map_or(next.into(), |(_, name)| format!("(?P<{name}{}>", rest.len()));
        in_class = if is_escaped { in_class } else { next == '[' || (in_class && next != ']') };
        is_escaped = !is_escaped && next == '\\';
        rest = &rest[taken..];
    }
    (named != pattern).then_some(named)
}

/// What a lookahead looks for, and whether that must be there.
fn lookahead(hir: &Hir) -> Option<(&Hir, bool)> {
    let HirKind::Capture(group) = hir.kind() else { return None };
    let name = group.name.as_deref()?;
    [(AHEAD, true), (NOT_AHEAD, false)]
        .into_iter()
        .find(|(kind, _)| name.starts_with(kind.1))
        .map(|it| (&*group.sub, it.1))
}

fn is_plain(hir: &Hir) -> bool {
    !matches!(hir.kind(), HirKind::Look(_))
        && lookahead(hir).is_none()
        && hir.kind().subs().iter().all(is_plain)
}

impl Language {
    /// The strings that start with a match of `hir`, and go on as one of `rest`.
    fn of(hir: &Hir, rest: Self, is_first: bool) -> Result<Self, String> {
        if rest.bytes() > MOST_BYTES {
            return Err(TOO_INTRICATE.into());
        }
        if let Some((wanted, must_be_there)) = lookahead(hir) {
            let wanted = Self::of(wanted, Self::Plain(ANYTHING.into()), is_first)?;
            return Ok(Self::All(vec![if must_be_there { wanted } else { Self::Not(wanted.into()) }, rest]));
        }
        Ok(match hir.kind() {
            _ if is_plain(hir) => Self::Then(format!("(?:{hir})"), rest.into()),
            HirKind::Look(Look::Start) if is_first => rest,
            HirKind::Look(Look::End) if matches!(&rest, Self::Plain(it) if it == ANYTHING) => {
                Self::Plain(String::new())
            }
            HirKind::Look(Look::End) => Self::All(vec![Self::Plain(String::new()), rest]),
            HirKind::Capture(group) => Self::of(&group.sub, rest, is_first)?,
            HirKind::Concat(parts) => {
                let has_width =
                    |part: &Hir| lookahead(part).is_none() && part.properties().maximum_len() != Some(0);
                let last_at_start = parts.iter().position(has_width).unwrap_or(parts.len());
                let mut parts = parts.iter().enumerate().rev();
                parts.try_fold(rest, |rest, (at, part)| {
                    Self::of(part, rest, is_first && at <= last_at_start)
                })?
            }
            HirKind::Alternation(parts) => Self::Any(
                parts.iter().map(|part| Self::of(part, rest.clone(), is_first)).collect::<Result<_, _>>()?,
            ),
            HirKind::Repetition(optional) if (optional.min, optional.max) == (0, Some(1)) => {
                Self::Any(vec![Self::of(&optional.sub, rest.clone(), is_first)?, rest])
            }
            _ => {
                return Err(
                    "a lookahead cannot repeat, or stand beside a word boundary or an inner `^`".into()
                );
            }
        })
    }

    fn bytes(&self) -> usize {
        match self {
            Self::Plain(pattern) => 1 + pattern.len(),
            Self::Then(pattern, rest) => pattern.len() + rest.bytes(),
            Self::Any(parts) | Self::All(parts) => parts.iter().map(Self::bytes).sum(),
            Self::Not(inner) => inner.bytes(),
        }
    }

    /// The languages that a string must all be in. Each is simpler than the whole.
    fn conditions(self) -> Vec<Self> {
        if let Self::All(parts) = self {
            parts.into_iter().flat_map(Self::conditions).collect()
        } else {
            vec![self]
        }
    }

    fn pattern(&self, alphabet: &Alphabet) -> Result<String, String> {
        Ok(match self {
            Self::Plain(pattern) => pattern.clone(),
            Self::Then(pattern, rest) => format!("{pattern}{}", rest.pattern(alphabet)?),
            Self::Any(parts) => {
                let parts: Vec<_> =
                    parts.iter().map(|part| part.pattern(alphabet)).collect::<Result<_, _>>()?;
                format!("(?:{})", parts.join("|"))
            }
            Self::All(_) | Self::Not(_) => alphabet.pattern(&self.tree())?,
        })
    }

    fn tree(&self) -> RegexAst {
        match self {
            Self::Plain(pattern) => RegexAst::Regex(pattern.clone()),
            Self::Then(pattern, rest) => {
                RegexAst::Concat(vec![RegexAst::Regex(pattern.clone()), rest.tree()])
            }
            Self::Any(parts) => RegexAst::Or(parts.iter().map(Self::tree).collect()),
            Self::All(parts) => RegexAst::And(parts.iter().map(Self::tree).collect()),
            Self::Not(inner) => RegexAst::Not(inner.tree().into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const PATTERNS: [&str; 9] = [
        r"^(?!\.)[a-z.]+@[a-z]+\.[a-z]{1,}$",
        r"^(?!\.)(?!.*\.\.)[a.]*a$",
        r"^(?=.*\d)(?=.*a).{3,}$",
        r"^(?!\s*$).+",
        r"^(?!^[-.]*$)-?\d*\.?\d*$",
        r"^P(?:(\d+W)|(?!.*W)(?=\d|T\d)(\d+a)?(T(?=\d)(\d+a)?)?)$",
        r"a(?!\.)",
        r"^(?=[^é]*é)(?![(?!]).*$",
        r"^(?!(?=a).1)..$",
    ];

    proptest! {
        #![proptest_config(crate::tests::seeded(16))]

        /// `fancy-regex` backtracks, and so has real lookaheads.
        #[test]
        fn the_new_patterns_match_what_the_old_one_does(
            texts in prop::collection::vec("[a.]{0,3}@a\\.a|P[1aTW]{0,5}|[a.1é (-]{0,4}", 200),
        ) {
            for pattern in PATTERNS {
                let old = fancy_regex::Regex::new(pattern)?;
                let new: Vec<_> = remove(pattern).unwrap().iter().map(|it| fancy_regex::Regex::new(it).unwrap()).collect();
                for text in &texts {
                    let matches = new.iter().all(|pattern| pattern.is_match(text).unwrap());
                    prop_assert_eq!(matches, old.is_match(text)?, "{:?} and {}", text, pattern);
                }
            }
        }
    }
}
