//! Where one of FairyFuse's tensors lies in a checkpoint, which may have joined it with others or reordered it.

use std::ops::Range;

/// What turns a stored value into ours.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mapping {
    Same,
    PlusOne,
    NegativeExp,
}

/// *Entries* are the rows of a matrix, or the values of a vector.
#[derive(Clone)]
pub(crate) struct Placement {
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
        }
    }

    /// The first or the `second` of two tensors of `shape` that were joined.
    pub fn half(name: String, shape: &[usize], second: bool) -> Self {
        Self::whole(name.clone(), shape).joined(name, if second { shape[0] } else { 0 }, 2 * shape[0])
    }

    /// Q or its `gate`, in a tensor that has each head of Q followed by the same head of the gate.
    pub fn beside_gates(name: String, shape: &[usize], head_dim: usize, gate: bool) -> Self {
        let stored = |at: usize| (2 * (at / head_dim) + usize::from(gate)) * head_dim + at % head_dim;
        let mut both = shape.to_vec();
        both[0] *= 2;
        Self::whole(name, &both).reordered((0..shape[0]).map(stored).collect())
    }

    /// The same, where its tensor lies from entry `first` on in a larger one, `name`, of `total` entries.
    pub fn joined(mut self, name: String, first: usize, total: usize) -> Self {
        self.shape[0] = total;
        Self { name, span: first + self.span.start..first + self.span.end, ..self }
    }

    /// The same, where its tensor is number `index` in a stack of `count`.
    pub fn stacked(mut self, index: usize, count: usize) -> Self {
        let first = index * self.shape[0];
        self.shape.insert(0, count);
        Self { span: first + self.span.start..first + self.span.end, ..self }
    }

    pub fn reordered(self, entries: Vec<usize>) -> Self {
        Self { entries: Some(entries), ..self }
    }

    pub fn mapped(self, mapping: Mapping) -> Self {
        Self { mapping, ..self }
    }

    /// The first of `placements` that a checkpoint `has`, or else the usual one.
    pub fn choose(mut placements: Vec<Self>, has: impl Fn(&str) -> bool) -> Self {
        placements.swap_remove(placements.iter().position(|placement| has(&placement.name)).unwrap_or(0))
    }
}
