//! Which arithmetic a pass takes. The rule follows from the model and the tuned choices, and never from timing.

use super::{ModelCore, Prefill};
use crate::layer::{Arithmetic, Kernel};

/// From this many tokens on, `auto` takes `int8` on any model.
const ALWAYS: usize = 64;
/// A shorter pass keeps its precision unless it has this many products, which take about a millisecond.
const LEAST_PRODUCTS: usize = 1 << 26;
/// A grid multiplies bytes for any number of tokens, so only attention gains by `int8`.
const GRID_FROM: usize = 8;
/// Fewer sequences than this keep the arithmetic that each would have alone.
const LEAST_SEQUENCES: usize = 4;

#[derive(Clone, Copy)]
pub(super) struct Rules {
    /// For a reply's tokens, their drafts, and short prompts.
    decoding: Arithmetic,
    /// The fewest tokens with which a prompt takes `int8`.
    prompt: usize,
    /// The same where each is of another sequence.
    sequences: usize,
}

impl Rules {
    pub const EXACT: Self = Self { decoding: Arithmetic::Exact, prompt: usize::MAX, sequences: usize::MAX };
}

impl ModelCore {
    /// The arithmetic for the tokens of a reply and for their drafts.
    pub(crate) fn decoding(&self) -> Arithmetic {
        self.rules.decoding
    }

    /// The arithmetic for a prompt of `tokens`, or for as many that are each to be `scored`.
    pub(crate) fn arithmetic(&self, tokens: usize, scored: bool) -> Arithmetic {
        match self.prefill {
            Prefill::Int8 if tokens > 1 => Arithmetic::Int8,
            _ if scored && !self.tuned.insists_on_bytes() => Arithmetic::Exact,
            _ if tokens >= self.rules.prompt && !scored => Arithmetic::Int8,
            _ => self.decoding(),
        }
    }

    /// The arithmetic for a pass that `sequences` share.
    pub(crate) fn shared_arithmetic(&self, sequences: usize) -> Arithmetic {
        if sequences >= self.rules.sequences { Arithmetic::Int8 } else { self.decoding() }
    }

    pub(super) fn rules(&self) -> Rules {
        if self.prefill == Prefill::Exact || self.kernel == Kernel::Masked {
            return Rules::EXACT;
        }
        let weights = self.weights_of_blocks();
        let is_worth_it = weights >= LEAST_PRODUCTS || self.tuned.insists_on_bytes();
        let decoding =
            if is_worth_it && self.tuned.bytes.is_some() { Arithmetic::Bytes } else { Arithmetic::Exact };
        if self.tuned.multiplier.is_none() && self.tuned.bytes.is_none() {
            return Rules::EXACT;
        }
        if let Some(tokens) = self.tuned.given_int8_from() {
            return Rules { decoding, prompt: tokens, sequences: tokens };
        }

        // The mean over the weights that would multiply. Tokens that choose among experts spread out.
        let (mut total, mut counted) = (0, 0);
        for (layer, alternatives) in self.layers_of_blocks() {
            let of_signs = layer.layout().and_then(|layout| self.tuned.int8_from(layout));
            if let Some(tokens) = of_signs.or(layer.is_grid().then_some(GRID_FROM)) {
                total += layer.inputs() * layer.outputs() * tokens * alternatives;
                counted += layer.inputs() * layer.outputs();
            }
        }
        let break_even = total.checked_div(counted).map_or(ALWAYS, |tokens| tokens.min(ALWAYS));
        Rules {
            decoding,
            prompt: LEAST_PRODUCTS.div_ceil(weights.max(1)).clamp(break_even, ALWAYS),
            sequences: break_even.max(LEAST_SEQUENCES),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::convert::{RandomModel, RandomWeights};
    use crate::model::{LoadOptions, Model};

    fn load(prefill: Prefill, tuning: &str) -> std::sync::Arc<ModelCore> {
        let mut random = RandomModel::ONE_BLOCK;
        random.weights = RandomWeights::Fairy2i;
        let path = random.file_in(&std::env::temp_dir(), |_| ()).unwrap();
        Model::load(&path, &LoadOptions { prefill, tuning: tuning.parse().unwrap(), ..Default::default() })
            .unwrap()
            .core
    }

    #[test]
    fn a_pass_takes_bytes_and_then_int8_unless_it_is_to_be_exact() {
        let [auto, exact] = [Prefill::Auto, Prefill::Exact].map(|prefill| load(prefill, ""));
        assert!([1, 2, 500].iter().all(|&tokens| exact.arithmetic(tokens, false) == Arithmetic::Exact));
        assert_eq!(exact.shared_arithmetic(500), Arithmetic::Exact);
        assert_eq!(auto.arithmetic(500, true), Arithmetic::Exact);
        if auto.tuned.bytes.is_none() {
            return writeln!(std::io::stderr(), "SKIPPED: portable code is always exact").unwrap();
        }
        // The docs promise `int8` from 64 tokens at the latest.
        assert_eq!(
            [1, 64].map(|tokens| auto.arithmetic(tokens, false)),
            [Arithmetic::Bytes, Arithmetic::Int8]
        );
        let tuned = load(Prefill::Auto, "entries=words,int8-from=100");
        assert_eq!(
            [99, 100].map(|tokens| tuned.arithmetic(tokens, false)),
            [Arithmetic::Exact, Arithmetic::Int8]
        );
    }
}
