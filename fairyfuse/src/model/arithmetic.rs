//! When a pass takes the `int8` path. The rule counts instructions, so a result never depends on timing.

use super::{Model, Prefill};
use crate::kernel::KernelSet;
use crate::layer::{Arithmetic, Linear};

/// From this many tokens on, `auto` takes `int8` on any model.
const ALWAYS: usize = 64;
/// A shorter pass keeps its precision unless it has this many products, which take about a millisecond.
const LEAST_PRODUCTS: usize = 1 << 26;
/// Fewer sequences than this keep their precision.
const LEAST_SEQUENCES: usize = 4;

/// The fewest tokens with which a pass takes `int8`.
#[derive(Clone, Copy, Default)]
pub(super) struct Thresholds {
    prompt: usize,
    /// Where each is of another sequence.
    sequences: usize,
}

impl<K: KernelSet> Model<K> {
    /// The arithmetic for a prompt of `tokens`, or for as many that are each to be `scored`.
    pub(crate) fn arithmetic(&self, tokens: usize, scored: bool) -> Arithmetic {
        match self.prefill {
            Prefill::Auto if tokens >= self.int8_from.prompt && !scored => Arithmetic::Int8,
            Prefill::Int8 if tokens > 1 => Arithmetic::Int8,
            _ => Arithmetic::Exact,
        }
    }

    /// The arithmetic for a pass that `sequences` share.
    pub(crate) fn shared_arithmetic(&self, sequences: usize) -> Arithmetic {
        if sequences >= self.int8_from.sequences && self.prefill != Prefill::Exact {
            Arithmetic::Int8
        } else {
            Arithmetic::Exact
        }
    }

    pub(super) fn thresholds(&self) -> Thresholds {
        let layers = self.layers_of_blocks();
        let int8_wins = |tokens: usize| {
            let saving = |&(layer, alternatives): &(&Linear, usize)| {
                // Tokens that choose among experts spread out, and each expert is expanded for itself.
                layer.int8_saving(tokens, tokens.min(alternatives))
            };
            layers.iter().map(saving).sum::<i64>() > 0
        };
        let break_even = (2..ALWAYS).find(|&tokens| int8_wins(tokens)).unwrap_or(ALWAYS);
        let weights: usize = layers.iter().map(|(layer, _)| layer.inputs() * layer.outputs()).sum();
        Thresholds {
            prompt: LEAST_PRODUCTS.div_ceil(weights.max(1)).clamp(break_even, ALWAYS),
            sequences: break_even.max(LEAST_SEQUENCES),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::convert::{RandomModel, RandomWeights};
    use crate::kernel::Isa;
    use crate::kernel::int8::Multiplier;
    use crate::model::LoadOptions;

    #[test]
    fn a_short_prompt_takes_int8_once_that_saves_time() {
        for weights in [RandomWeights::Fairy2i, RandomWeights::Binary] {
            let mut random = RandomModel::ONE_BLOCK;
            random.weights = weights;
            let path = random.file_in(&std::env::temp_dir(), |_| ()).unwrap();
            let [auto, exact] = [Prefill::Auto, Prefill::Exact]
                .map(|prefill| Model::load(&path, &LoadOptions { prefill, ..Default::default() }).unwrap());
            let is_exact = |tokens: &[u32]| {
                auto.context().feed(tokens).unwrap() == exact.context().feed(tokens).unwrap()
            };
            assert!(is_exact(&[1, 2]));
            assert_eq!(is_exact(&[1; 8]), Multiplier::best(auto.cpu).is_none() || auto.int8_from.prompt > 8);
            assert!(auto.isa() != Isa::Avx2 || auto.int8_from.prompt <= 8);
        }
    }
}
