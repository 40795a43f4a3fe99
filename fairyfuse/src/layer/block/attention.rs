//! Causal attention. Its input projection gives each token a row: all of Q, then K, then V, then any gate.

use std::cell::RefCell;

use super::{BlockSource, Pass, Segment};
use crate::error::Result;
use crate::format::{AttentionSpec, Config};
use crate::kernel::attention::{self, PAGE, Query};
use crate::kernel::vector;
use crate::layer::cache::KvCache;
use crate::layer::{Executor, Norm, Operation};
use crate::os::{Aligned, Grain, SharedRows};

/// Queries that go through a KV head's pages together, so that each page is read once for all of them.
const QUERIES: usize = 24;

thread_local! {
    static OUTPUTS: RefCell<Aligned<f32>> = RefCell::default();
}

pub(super) struct Attention<P> {
    pub input: P,
    pub output: P,
    heads: Heads,
    sub_norm: Option<Norm>,
}

/// All that lies between the two projections.
struct Heads {
    slot: usize,
    heads: usize,
    kv_heads: usize,
    head_dim: usize,
    window: Option<usize>,
    qk_norms: Option<[Norm; 2]>,
    has_gate: bool,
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

    /// Replaces each row of `x` by its output.
    pub fn apply(&self, pass: &mut Pass<'_, P>, x: &mut [f32], segments: &mut [Segment<'_>]) {
        let Pass { executor, projector, scratch } = pass;
        let heads = &self.heads;
        let tokens: usize = segments.iter().map(|segment| segment.tokens.len()).sum();
        let inputs = scratch.wide.resize(tokens * heads.row_width());
        let outputs = scratch.mixed.resize(tokens * heads.q_width());

        projector.project(executor, &self.input, x, inputs);
        scratch.stopwatch.lap(Operation::Qkv);
        heads.position(executor, inputs, &scratch.angles);
        let mut first = 0;
        for Segment { cache, tokens, .. } in segments {
            let inputs = &inputs[first * heads.row_width()..][..tokens.len() * heads.row_width()];
            heads.apply(executor, &mut cache.kv, inputs, &mut outputs[first * heads.q_width()..]);
            first += tokens.len();
        }
        if heads.has_gate {
            heads.gate(executor, inputs, outputs);
        }
        scratch.stopwatch.lap(Operation::Attention);
        if let Some(norm) = &self.sub_norm {
            norm.apply_to_rows(executor, outputs);
        }
        projector.project(executor, &self.output, outputs, x);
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

    /// Normalises and rotates each head of Q and K, where the model does. `angles` has a row per token.
    fn position(&self, executor: &mut Executor, qkv: &mut [f32], angles: &[f32]) {
        let cpu = executor.cpu;
        let width = self.row_width();
        let turned = angles.len() / (qkv.len() / width);
        executor.team.for_chunks(qkv, width, Grain::for_cost(width), |token, row| {
            for (index, head) in row.chunks_mut(self.head_dim).take(self.heads + self.kv_heads).enumerate() {
                if let Some(norms) = &self.qk_norms {
                    norms[usize::from(index >= self.heads)].apply_in_place(cpu, head);
                }
                vector::rotate(cpu, head, &angles[token * turned..][..turned]);
            }
        });
    }

    /// Attends for the rows of `qkv`, which are the last positions of `cache`, and records them there.
    fn apply(&self, executor: &mut Executor, cache: &mut KvCache, qkv: &[f32], out: &mut [f32]) {
        let first = cache.len() - qkv.len() / self.row_width();
        self.store(executor, cache, first, qkv);
        self.attend(executor, cache, first, qkv, SharedRows::new(out, self.q_width()));
    }

    /// Multiplies `outputs` by the sigmoid of the gate that ends each row of `inputs`.
    fn gate(&self, executor: &Executor, inputs: &[f32], outputs: &mut [f32]) {
        let width = self.q_width();
        executor.team.for_chunks(outputs, width, Grain::for_cost(width), |token, row| {
            let gate = &inputs[(token + 1) * self.row_width() - width..][..width];
            vector::apply_sigmoid_gate(executor.cpu, row, Some(gate));
        });
    }

    fn head<'a>(&self, qkv: &'a [f32], token: usize, head: usize) -> &'a [f32] {
        &qkv[token * self.row_width() + head * self.head_dim..][..self.head_dim]
    }

    fn store(&self, executor: &mut Executor, cache: &mut KvCache, first: usize, qkv: &[f32]) {
        let cpu = executor.cpu;
        let end = cache.len();
        let head_lines = cache.head_lines();
        for page in first / PAGE..end.div_ceil(PAGE) {
            let positions = first.max(page * PAGE)..end.min((page + 1) * PAGE);
            let grain = Grain::for_cost(positions.len() * head_lines * 4);
            executor.team.for_chunks(cache.heads_mut(page, self.slot), head_lines, grain, |head, lines| {
                for position in positions.clone() {
                    let [key, value] = [0, self.kv_heads]
                        .map(|skip| self.head(qkv, position - first, self.heads + skip + head));
                    attention::store(cpu, lines, position % PAGE, key, value);
                }
            });
        }
    }

    fn attend(
        &self,
        executor: &mut Executor,
        cache: &KvCache,
        first: usize,
        qkv: &[f32],
        out: SharedRows<'_>,
    ) {
        let cpu = executor.cpu;
        let sharing = self.heads / self.kv_heads;
        let per_kv_head = (cache.len() - first) * sharing;
        let bundles = per_kv_head.div_ceil(QUERIES);
        let padded = self.head_dim.next_multiple_of(PAGE);
        let visible = |token: usize| {
            (first + token + 1).saturating_sub(self.window.unwrap_or(usize::MAX))..first + token + 1
        };
        let grain = Grain::for_cost(cache.len() * self.head_dim * per_kv_head.min(QUERIES) / 4);
        let attend_bundle = |bundle: usize, outputs: &mut [f32]| {
            let kv_head = bundle / bundles;
            let start = bundle % bundles * QUERIES;
            let count = QUERIES.min(per_kv_head - start);
            // The token and the head of each query.
            let token_and_head =
                |at: usize| ((start + at) / sharing, kv_head * sharing + (start + at) % sharing);
            let mut queries: [Query<'_>; QUERIES] = Default::default();
            for (at, output) in outputs.chunks_mut(padded).take(count).enumerate() {
                let (token, head) = token_and_head(at);
                queries[at] = Query::new(self.head(qkv, token, head), visible(token), output);
            }
            let last = (first + token_and_head(count - 1).0) / PAGE;
            for page in visible(token_and_head(0).0).start / PAGE..=last {
                let [lines, next] =
                    [page, last.min(page + 1)].map(|page| cache.head(page, self.slot, kv_head));
                attention::attend(cpu, &mut queries[..count], page * PAGE, lines, next);
            }
            for (at, query) in queries[..count].iter_mut().enumerate() {
                let (token, head) = token_and_head(at);
                out.write(token, head * self.head_dim, query.finish());
            }
        };
        executor.team.for_ranges(self.kv_heads * bundles, grain, |taken| {
            OUTPUTS.with_borrow_mut(|outputs| {
                taken.for_each(|bundle| attend_bundle(bundle, outputs.resize(QUERIES * padded)))
            });
        });
    }
}
