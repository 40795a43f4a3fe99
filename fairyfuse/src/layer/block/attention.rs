//! Causal attention. Its input projection gives each token a row: all of Q, then K, then V, then any gate.

use std::cell::RefCell;

use super::attend::Attend;
use super::{BlockSource, Pass, Segment};
use crate::error::Result;
use crate::format::{AttentionSpec, Config};
use crate::kernel::attention::{self, PAGE};
use crate::kernel::{Cpu, vector};
use crate::layer::{Input, Norm, Operation};
use crate::os::{Aligned, Grain, SharedRows, Team};

pub(super) struct Attention<P> {
    pub input: P,
    pub output: P,
    heads: Heads,
    sub_norm: Option<Norm>,
}

/// All that lies between the two projections.
pub(super) struct Heads {
    pub slot: usize,
    pub heads: usize,
    pub kv_heads: usize,
    pub head_dim: usize,
    pub window: Option<usize>,
    qk_norms: Option<[Norm; 2]>,
    has_gate: bool,
}

/// What the input projection gave.
#[derive(Clone, Copy)]
pub(super) struct Projected<'a> {
    pub cpu: Cpu,
    pub heads: &'a Heads,
    rows: &'a [f32],
    /// A row of `turned` for each token.
    angles: &'a [f32],
    turned: usize,
}

impl<P> Attention<P> {
    pub fn load(
        source: &impl BlockSource<Projection = P>,
        spec: &AttentionSpec,
        slot: usize,
    ) -> Result<Self> {
        let Config { heads, kv_heads, head_dim, attention_gate: has_gate, .. } = *source.config();
        let qk_norms = match &spec.qk_norms {
            Some([q, k]) => Some([source.norm(q)?, source.norm(k)?]),
            None => None,
        };
        Ok(Self {
            input: source.projection(&spec.input)?,
            output: source.projection(&spec.output)?,
            heads: Heads { slot, heads, kv_heads, head_dim, window: spec.window, qk_norms, has_gate },
            sub_norm: spec.sub_norm.as_ref().map(|norm| source.norm(norm)).transpose()?,
        })
    }

    pub fn apply(&self, pass: &mut Pass<'_, P>, x: Input<'_>, out: &mut [f32], segments: &mut [Segment<'_>]) {
        let Pass { executor, projector, scratch } = pass;
        let (cpu, heads) = (executor.cpu, &self.heads);
        let rows = scratch.wide.resize(x.rows * heads.row_width());
        let outputs = scratch.mixed.resize(x.rows * heads.q_width());

        projector.project(executor, &self.input, x, rows);
        scratch.stopwatch.lap(Operation::Qkv);
        let projected =
            Projected { cpu, heads, rows, angles: &scratch.angles, turned: scratch.angles.len() / x.rows };
        projected.store(&executor.team, segments);
        let attend = Attend::new(
            projected,
            segments,
            projector.arithmetic(),
            SharedRows::new(outputs, heads.q_width()),
        );
        attend.run(&executor.team, &mut scratch.bundles, &mut scratch.inner);
        scratch.stopwatch.lap(Operation::Attention);

        let gate = |token: usize, column: usize, out: &mut [f32]| {
            out.copy_from_slice(&outputs[token * heads.q_width() + column..][..out.len()]);
            if heads.has_gate {
                let gates = &rows[(token + 1) * heads.row_width() - heads.q_width()..];
                vector::apply_sigmoid_gate(cpu, out, Some(&gates[column..][..out.len()]));
            }
        };
        let gated = Input::computed(x.rows, heads.q_width(), &gate);
        match &self.sub_norm {
            None => projector.project(executor, &self.output, gated, out),
            Some(norm) => {
                let gated = gated.values(&executor.team, &mut scratch.inner);
                norm.with(cpu, gated, |normed| projector.project(executor, &self.output, normed, out));
            }
        }
        scratch.stopwatch.lap(Operation::Output);
    }
}

impl Heads {
    fn q_width(&self) -> usize {
        self.heads * self.head_dim
    }

    fn row_width(&self) -> usize {
        self.q_width() * (1 + usize::from(self.has_gate)) + 2 * self.kv_heads * self.head_dim
    }
}

impl Projected<'_> {
    /// Heads count through Q, K and V.
    fn head(&self, token: usize, head: usize) -> &[f32] {
        &self.rows[token * self.heads.row_width() + head * self.heads.head_dim..][..self.heads.head_dim]
    }

    /// Sets `out` to a head of Q or K, normalised and rotated where the model does that.
    pub fn positioned(&self, token: usize, head: usize, out: &mut [f32]) {
        match &self.heads.qk_norms {
            Some(norms) => norms[usize::from(head >= self.heads.heads)].apply(
                self.cpu,
                self.head(token, head),
                0,
                0,
                out,
            ),
            None => out.copy_from_slice(self.head(token, head)),
        }
        vector::rotate(self.cpu, out, &self.angles[token * self.turned..][..self.turned]);
    }

    /// Writes the keys and values into the last positions of each cache. A task is one page of one head.
    fn store(&self, team: &Team, segments: &mut [Segment<'_>]) {
        thread_local! {
            static KEY: RefCell<Aligned<f32>> = RefCell::default();
        }
        let Heads { slot, heads, kv_heads, head_dim, .. } = *self.heads;
        let longest = segments.iter().map(|segment| segment.tokens.len()).max().unwrap_or(1);
        // Each dimension of a key goes into a cache line of its own.
        let grain = Grain::for_cost(head_dim * (16 + 4 * longest.min(PAGE)));
        let mut tokens = 0;
        let tasks = segments.iter_mut().flat_map(|segment| {
            let first_token = tokens;
            tokens += segment.tokens.len();
            let new = segment.cache.len() - segment.tokens.len()..segment.cache.len();
            segment.cache.kv.heads_mut(new.start / PAGE, slot).map(move |(page, head, lines)| {
                let positions = new.start.max(page * PAGE)..new.end.min((page + 1) * PAGE);
                (first_token + positions.start - new.start, positions, head, lines)
            })
        });
        team.for_each(tasks, grain, |(first_token, positions, head, lines)| {
            KEY.with_borrow_mut(|key| {
                for (token, position) in (first_token..).zip(positions) {
                    self.positioned(token, heads + head, key.resize(head_dim));
                    attention::store(
                        self.cpu,
                        lines,
                        position % PAGE,
                        key,
                        self.head(token, heads + kv_heads + head),
                    );
                }
            });
        });
    }
}
