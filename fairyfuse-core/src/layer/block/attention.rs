//! Attention. Its input projection gives each token a row: all of Q, then any K and V, then any gate.

use std::cell::RefCell;

use super::attend::Attend;
use super::pass::project_normed;
use super::{BlockSource, BlockWeights, Pass, Segment};
use crate::error::Result;
use crate::format::{AttentionConfig, Gate, Growth, Keys, Role};
use crate::kernel::attention::{PAGE, Way};
use crate::kernel::vector;
use crate::layer::{Executor, Input, Norm, Operation, Slot};
use crate::os::{Aligned, Grain, SharedRows, Team};

pub(super) struct Attention<P> {
    pub input: P,
    pub output: P,
    heads: Heads,
    sub_norm: Option<Norm>,
}

/// All that lies between the two projections.
pub(super) struct Heads {
    pub sizes: AttentionConfig,
    pub slot: Slot,
    /// Its place among the model's RoPEs.
    rope: Option<usize>,
    q_norm: Option<Norm>,
    k_norm: Option<Norm>,
    v_norm: Option<Norm>,
    /// By head.
    pub sinks: Option<Vec<f32>>,
    /// Where V and the gate start in a row, and where it ends.
    first_value: usize,
    first_gate: usize,
    row_width: usize,
}

/// What the input projection gave.
#[derive(Clone, Copy)]
pub(super) struct Projected<'a> {
    pub way: Way,
    pub heads: &'a Heads,
    rows: &'a [f32],
    /// A row of `turned` for each token.
    angles: &'a [f32],
    turned: usize,
}

impl<P> Attention<P> {
    pub fn load(
        weights: &BlockWeights<'_, impl BlockSource<Projection = P>>,
        sizes: &AttentionConfig,
        slot: Slot,
    ) -> Result<Self> {
        let config = weights.config();
        let (q, kv) = (sizes.q_width(), sizes.kv_width());
        let (first_value, first_gate) = match sizes.keys {
            Keys::Own | Keys::Fused => (q + kv, q + 2 * kv),
            Keys::AreValues => (q, q + kv),
            Keys::Borrowed(_) | Keys::Lent => (q, q),
        };
        let gates = sizes.gate.map_or(0, |gate| if gate == Gate::PerHead { sizes.heads } else { q });
        let heads = Heads {
            sizes: sizes.clone(),
            slot,
            rope: config.ropes().into_iter().position(|rope| Some(rope) == sizes.rope.as_ref()),
            q_norm: weights.optional_norm(Role::QNorm)?,
            k_norm: weights.optional_norm(Role::KNorm)?,
            v_norm: sizes.value_norm.then(|| Norm::new(vec![1.0; sizes.head_dim], None, config.norm_epsilon)),
            sinks: weights.optional_floats(Role::Sinks)?,
            first_value,
            first_gate,
            row_width: first_gate + gates,
        };
        Ok(Self {
            input: weights.projection(if sizes.keys == Keys::Fused { Role::Qkv } else { Role::Q })?,
            output: weights.projection(Role::Output)?,
            heads,
            sub_norm: weights.optional_norm(Role::AttentionSubNorm)?,
        })
    }

    /// Projects `x` into `wide`, and adds any keys and values of its own to the caches.
    pub fn remember(&self, pass: &mut Pass<'_, P>, x: Input<'_>, segments: &mut [Segment<'_>]) {
        let Pass { executor, projector, scratch } = pass;
        projector.project(executor, &self.input, x, scratch.wide.resize(x.rows * self.heads.row_width));
        scratch.stopwatch.lap(Operation::Qkv);
        if !matches!(self.heads.sizes.keys, Keys::Borrowed(_) | Keys::Lent) {
            self.heads
                .projected(executor, &scratch.wide, &scratch.angles, segments)
                .store(&executor.team, segments);
        }
    }

    pub fn apply(&self, pass: &mut Pass<'_, P>, x: Input<'_>, out: &mut [f32], segments: &mut [Segment<'_>]) {
        self.remember(pass, x, segments);
        let Pass { executor, projector, scratch } = pass;
        let q_width = self.heads.sizes.q_width();
        let projected = self.heads.projected(executor, &scratch.wide, &scratch.angles, segments);
        let outputs = scratch.mixed.resize(x.rows * q_width);
        let attend =
            Attend::new(projected, segments, projector.arithmetic(), SharedRows::new(outputs, q_width));
        attend.run(&executor.team, &mut scratch.bundles, &mut scratch.inner);
        scratch.stopwatch.lap(Operation::Attention);

        let gate = |token: usize, column: usize, out: &mut [f32]| {
            out.copy_from_slice(&outputs[token * q_width + column..][..out.len()]);
            projected.gate(token, column, out);
        };
        let gated = (Input::computed(x.rows, q_width, &gate), self.sub_norm.as_ref());
        project_normed(executor, *projector, &self.output, gated, &mut scratch.inner, out);
        scratch.stopwatch.lap(Operation::Output);
    }
}

impl Heads {
    /// For these `rows`, and the `angles` of each of the model's RoPEs.
    fn projected<'a>(
        &'a self,
        executor: &Executor,
        rows: &'a [f32],
        angles: &'a [Aligned<f32>],
        segments: &[Segment<'_>],
    ) -> Projected<'a> {
        // The caches of one pass are all of one model.
        let format = segments[0].cache.format();
        let way = Way { cpu: executor.cpu, multiplier: executor.tuned.multiplier, format };
        let angles = self.rope.map_or(&[][..], |rope| &angles[rope]);
        Projected { way, heads: self, rows, angles, turned: angles.len() / (rows.len() / self.row_width) }
    }

    /// What the scores of a query at this `position` are multiplied by.
    pub fn scale(&self, position: usize) -> f32 {
        let usual = (self.sizes.head_dim as f32).sqrt().recip();
        let grown = |Growth { factor, period }| 1.0 + factor * ((position / period) as f32).ln_1p();
        self.sizes.scale.unwrap_or(usual) * self.sizes.growth.map_or(1.0, grown)
    }
}

impl Projected<'_> {
    /// Sets `out` to the head that starts at a `column` of a token's row, after its `norm`.
    fn head(&self, token: usize, column: usize, norm: Option<&Norm>, out: &mut [f32]) {
        let head = &self.rows[token * self.heads.row_width + column..][..out.len()];
        match norm {
            Some(norm) => norm.apply(self.way.cpu, head, 0, 0, out),
            None => out.copy_from_slice(head),
        }
    }

    fn rotate(&self, token: usize, head: &mut [f32]) {
        vector::rotate(self.way.cpu, head, &self.angles[token * self.turned..][..self.turned]);
    }

    /// Sets `out` to a head of Q, normalised and rotated where the model does that.
    pub fn query(&self, token: usize, head: usize, out: &mut [f32]) {
        self.head(token, head * out.len(), self.heads.q_norm.as_ref(), out);
        self.rotate(token, out);
    }

    /// Multiplies a token's outputs, from a `column` on, by their gates.
    fn gate(&self, token: usize, column: usize, out: &mut [f32]) {
        let Heads { sizes, first_gate, row_width, .. } = self.heads;
        let gates = &self.rows[token * row_width..][*first_gate..*row_width];
        match sizes.gate {
            None => {}
            Some(Gate::PerValue) => {
                vector::apply_sigmoid_gate(self.way.cpu, out, Some(&gates[column..][..out.len()]))
            }
            Some(Gate::PerHead) => {
                let (started, whole) =
                    out.split_at_mut(out.len().min(sizes.head_dim - column % sizes.head_dim));
                let heads = [started].into_iter().chain(whole.chunks_mut(sizes.head_dim));
                for (head, gate) in
                    heads.zip(gates[column / sizes.head_dim..].iter().copied().map(vector::sigmoid))
                {
                    head.iter_mut().for_each(|x| *x *= gate);
                }
            }
        }
    }

    /// Writes the keys and values into the last positions of each cache. A task is one page of one head.
    fn store(&self, team: &Team, segments: &mut [Segment<'_>]) {
        thread_local! {
            static KEY_AND_VALUE: RefCell<Aligned<f32>> = RefCell::default();
        }
        let Heads { sizes, slot, k_norm, v_norm, first_value, .. } = self.heads;
        let head_dim = sizes.head_dim;
        let longest = segments.iter().map(|segment| segment.tokens.len()).max().unwrap_or(1);
        // Each dimension of a key goes into a cache line of its own.
        let grain = Grain::for_cost(head_dim * (16 + 4 * longest.min(PAGE)));
        let mut tokens = 0;
        let tasks = segments.iter_mut().flat_map(|segment| {
            let first_token = tokens;
            tokens += segment.tokens.len();
            let new = segment.cache.len() - segment.tokens.len()..segment.cache.len();
            segment.cache.pages_mut(*slot).heads_mut(new.start / PAGE, slot.place).map(
                move |(page, head, lines)| {
                    let positions = new.start.max(page * PAGE)..new.end.min((page + 1) * PAGE);
                    (first_token + positions.start - new.start, positions, head, lines)
                },
            )
        });
        team.for_each(tasks, grain, |(first_token, positions, head, lines)| {
            KEY_AND_VALUE.with_borrow_mut(|room| {
                let (key, value) = room.resize(2 * head_dim).split_at_mut(head_dim);
                for (token, position) in (first_token..).zip(positions) {
                    self.head(token, sizes.q_width() + head * head_dim, k_norm.as_ref(), key);
                    self.rotate(token, key);
                    self.head(token, first_value + head * head_dim, v_norm.as_ref(), value);
                    self.way.store(lines, position % PAGE, key, value);
                }
            });
        });
    }
}
