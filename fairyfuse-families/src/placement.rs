//! Where one of FairyFuse's tensors lies in a checkpoint, which may have joined it with others or reordered it.

use std::ops::Range;

/// What turns a stored value into ours.
#[derive(Clone, Copy, PartialEq)]
pub enum Mapping {
    Same,
    PlusOne,
    NegativeExp,
    Times(f32),
}

/// *Entries* are the rows of a matrix, or the values of a vector.
#[derive(Clone)]
pub struct Placement {
    /// The name of the stored tensor.
    pub name: String,
    /// Its shape.
    pub shape: Vec<usize>,
    /// The run of its entries that has ours.
    pub span: Range<usize>,
    /// For each of our entries, its place in that run, unless they fill it in order.
    pub entries: Option<Vec<usize>>,
    /// For each of our columns, the stored one, unless they are in order.
    pub columns: Option<Vec<usize>>,
    pub mapping: Mapping,
    /// Whether each matrix is stored as inputs × outputs.
    pub is_transposed: bool,
    /// The tensor of its scales, if it holds MXFP4's codes alone.
    pub exponents: Option<String>,
    /// Where to look next, in a checkpoint that lacks this tensor.
    otherwise: Option<Box<Self>>,
}

impl Placement {
    pub fn whole(name: String, shape: &[usize]) -> Self {
        Self {
            name,
            shape: shape.into(),
            span: 0..shape[0],
            entries: None,
            columns: None,
            mapping: Mapping::Same,
            is_transposed: false,
            exponents: None,
            otherwise: None,
        }
    }

    /// The same, where its tensor lies from entry `first` on in a larger one of `total` entries.
    pub(crate) fn within(mut self, first: usize, total: usize) -> Self {
        self.shape[0] = total;
        Self { span: first + self.span.start..first + self.span.end, ..self }
    }

    /// The same, where it is the first or the `second` of two that were joined.
    pub(crate) fn half(self, second: bool) -> Self {
        let entries = self.shape[0];
        self.within(if second { entries } else { 0 }, 2 * entries)
    }

    /// The same, where the two take turns, with a `run` of entries each.
    pub(crate) fn interleaved(mut self, run: usize, second: bool) -> Self {
        let stored = |at: usize| (2 * (at / run) + usize::from(second)) * run + at % run;
        let entries = (0..self.shape[0]).map(stored).collect();
        self.shape[0] *= 2;
        Self { span: 0..self.shape[0], ..self }.reordered(entries)
    }

    /// The same, where its tensor is number `index` in a stack of `count`.
    pub(crate) fn stacked(mut self, index: usize, count: usize) -> Self {
        self.shape.insert(0, count);
        if let [_, _] = self.shape[..] {
            // A stack of vectors is a matrix, of which ours is one row.
            let entries = self.entries.take().unwrap_or_else(|| (0..self.span.len()).collect());
            let columns = entries.into_iter().map(|at| self.span.start + at).collect();
            return Self { span: index..index + 1, columns: Some(columns), ..self };
        }
        let first = index * self.shape[1];
        Self { span: first + self.span.start..first + self.span.end, ..self }
    }

    pub(crate) fn reordered(self, entries: Vec<usize>) -> Self {
        Self { entries: Some(entries), ..self }
    }

    pub(crate) fn mapped(self, mapping: Mapping) -> Self {
        Self { mapping, ..self }
    }

    pub(crate) fn transposed(self) -> Self {
        Self { is_transposed: true, ..self }
    }

    pub(crate) fn with_columns(self, columns: Vec<usize>) -> Self {
        Self { columns: Some(columns), ..self }
    }

    pub(crate) fn with_exponents(self, name: String) -> Self {
        Self { exponents: Some(name), ..self }
    }

    /// This place, or else the `other`.
    pub(crate) fn or(mut self, other: Self) -> Self {
        let rest = match self.otherwise.take() {
            Some(next) => next.or(other),
            None => other,
        };
        Self { otherwise: Some(Box::new(rest)), ..self }
    }

    /// Each place where the tensor may be, the usual one first.
    pub fn alternatives(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |placement| placement.otherwise.as_deref())
    }

    /// The first of those that a checkpoint `has`, or else the usual one.
    pub fn choose(&self, has: impl Fn(&str) -> bool) -> Self {
        self.alternatives().find(|placement| has(&placement.name)).unwrap_or(self).clone()
    }
}
