//! Writes an expression that has "and" or "not" as a plain pattern, by way of its automaton.

use std::collections::{BTreeMap, BTreeSet};

use llguidance::derivre::{RegexAst, RegexBuilder};
use regex_syntax::hir::{Class, ClassUnicode, ClassUnicodeRange, Hir, HirKind};

pub(super) const MOST_BYTES: usize = 16 << 10;
pub(super) const TOO_INTRICATE: &str = "its lookaheads are too intricate";
const MOST_STATES: usize = 64;
const FUEL: u64 = 100_000;

/// All characters, in ranges within which a pattern tells none apart.
pub(super) struct Alphabet(Vec<ClassUnicodeRange>);

/// The pattern on the way from one state to another.
type Edges = BTreeMap<(usize, usize), String>;
const START: usize = MOST_STATES + 1;
const END: usize = MOST_STATES + 2;

impl Alphabet {
    pub fn of(hir: &Hir) -> Self {
        let mut starts = BTreeSet::from(['\0']);
        let mut add =
            |first: char, last: char| starts.extend([first].into_iter().chain((last..=char::MAX).nth(1)));
        let mut unseen = vec![hir];
        while let Some(hir) = unseen.pop() {
            match hir.kind() {
                HirKind::Literal(text) => String::from_utf8_lossy(&text.0).chars().for_each(|it| add(it, it)),
                HirKind::Class(Class::Unicode(class)) => {
                    class.iter().for_each(|it| add(it.start(), it.end()))
                }
                HirKind::Class(Class::Bytes(class)) => {
                    class.iter().for_each(|it| add(it.start().into(), it.end().into()))
                }
                other => unseen.extend(other.subs()),
            }
        }
        let ends = starts.iter().skip(1).filter_map(|&next| ('\0'..next).next_back()).chain([char::MAX]);
        Self(starts.iter().zip(ends).map(|(&first, last)| ClassUnicodeRange::new(first, last)).collect())
    }

    /// Takes the states out one by one, the least connected first. Each way through a state becomes an edge around it.
    pub fn pattern(&self, expression: &RegexAst) -> Result<String, String> {
        let mut edges = self.edges(expression)?;
        let ways = |edges: &Edges, state: usize| {
            edges.keys().filter(|(_, to)| *to == state).count()
                * edges.keys().filter(|(from, _)| *from == state).count()
        };
        while let Some(state) =
            edges.keys().map(|it| it.1).filter(|&it| it != END).min_by_key(|&it| ways(&edges, it))
        {
            let again = edges.remove(&(state, state)).map(|it| format!("(?:{it})*")).unwrap_or_default();
            let (into, others): (Edges, Edges) = edges.into_iter().partition(|((_, to), _)| *to == state);
            let out_of: Edges;
            (out_of, edges) = others.into_iter().partition(|((from, _), _)| *from == state);
            for ((&(from, _), before), (&(_, to), after)) in
                into.iter().flat_map(|a| out_of.iter().map(move |b| (a, b)))
            {
                let way = format!("{before}{again}{after}");
                let ways =
                    edges.remove(&(from, to)).map_or(way.clone(), |other| format!("(?:{other}|{way})"));
                if ways.len() > MOST_BYTES {
                    return Err(TOO_INTRICATE.into());
                }
                edges.insert((from, to), ways);
            }
        }
        // The last pattern matches nothing.
        Ok(edges.remove(&(START, END)).unwrap_or(r"[^\s\S]".into()))
    }

    fn edges(&self, expression: &RegexAst) -> Result<Edges, String> {
        let mut builder = RegexBuilder::new();
        let automaton = builder.mk(expression).and_then(|built| builder.into_regex_limited(built, FUEL));
        let mut automaton = automaton.map_err(|_| TOO_INTRICATE)?;
        let mut states = vec![automaton.initial_state()];
        let mut edges = Edges::from([((START, 0), String::new())]);
        for from in 0..MOST_STATES {
            let Some(&state) = states.get(from) else { return Ok(edges) };
            let mut ranges: BTreeMap<usize, Vec<_>> = BTreeMap::new();
            for &range in &self.0 {
                let next =
                    automaton.transition_bytes(state, range.start().encode_utf8(&mut [0; 4]).as_bytes());
                if !next.is_dead() {
                    let to = states.iter().position(|&known| known == next).unwrap_or(states.len());
                    states.extend((to == states.len()).then_some(next));
                    ranges.entry(to).or_default().push(range);
                }
            }
            let class = |ranges| Hir::class(Class::Unicode(ClassUnicode::new(ranges))).to_string();
            edges.extend(ranges.into_iter().map(|(to, ranges)| ((from, to), class(ranges))));
            edges.extend(
                (!state.is_dead() && automaton.is_accepting(state)).then(|| ((from, END), String::new())),
            );
        }
        Err(TOO_INTRICATE.into())
    }
}
