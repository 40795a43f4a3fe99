//! The limits within which a description can run.

use fairyfuse_shapes::limits::{MOST_INPUTS, MOST_OUTPUTS};

use super::*;

pub const MOST_CONTEXT: usize = 1 << 24;
const MOST_BLOCKS: usize = 1024;
const MOST_HEAD_DIM: usize = 1024;
const MOST_TAPS: usize = 16;
/// In all blocks together, as is the next.
const MOST_EXPERTS: usize = 1 << 16;
const MOST_STATE_VALUES: usize = 1 << 27;
/// A state's rows are padded to no more than a multiple of this.
const STATE_PADDING: usize = 32;

/// Says what is wrong, if anything is.
type Verdict = Result<(), String>;

/// To be called before a list is made that has an entry for each block.
pub fn check_block_count(blocks: usize) -> Verdict {
    check_sizes([("number of layers", blocks, MOST_BLOCKS)])
}

impl Config {
    /// No parts may be asked for before this passes.
    pub fn check(&self) -> Verdict {
        check_block_count(self.blocks.len())?;
        check_sizes([
            ("vocabulary size", self.vocabulary, MOST_OUTPUTS),
            ("hidden size", self.hidden, MOST_INPUTS),
            ("context length", self.context, MOST_CONTEXT),
        ])?;
        if !(self.norm_epsilon.is_finite() && self.norm_epsilon >= 0.0) {
            let epsilon = self.norm_epsilon;
            return Err(format!("the norm's epsilon is {epsilon}; it must be a small positive number"));
        }
        check_factors([
            ("embedding's multiplier", self.embedding_factor),
            ("divisor of the logits", self.logit_divisor),
            ("cap on the logits", self.logit_cap.unwrap_or(1.0)),
        ])?;
        self.own_inputs.map_or(Ok(()), |inputs| self.check_own_inputs(inputs))?;
        for (index, block) in self.blocks.iter().enumerate() {
            check_factors([("residual multiplier", block.branch_factor)])?;
            match &block.mixer {
                MixerConfig::Attention(attention) => self.check_attention(attention, index)?,
                MixerConfig::DeltaNet(delta_net) => self.check_delta_net(delta_net)?,
                MixerConfig::Convolution(it) => {
                    check_sizes([("length of the convolution", it.taps, MOST_TAPS)])?
                }
            }
            block.experts().map_or(Ok(()), |experts| self.check_experts(&experts))?;
            check_mlp(&block.mlp())?;
        }
        self.check_drafting()?;
        self.check_pooling()
    }

    fn check_own_inputs(&self, OwnInputsConfig { rows, width, .. }: OwnInputsConfig) -> Verdict {
        check_sizes([
            ("width of a layer's own input", width, MOST_INPUTS / self.blocks.len()),
            ("vocabulary size of the layers' own inputs", rows, MOST_OUTPUTS),
        ])?;
        if rows < self.vocabulary {
            return Err(format!("the layers' own inputs cover {rows} of {} tokens", self.vocabulary));
        }
        Ok(())
    }

    fn check_attention(&self, attention: &AttentionConfig, index: usize) -> Verdict {
        let AttentionConfig { heads, kv_heads, head_dim, window, scale, growth, .. } = *attention;
        check_sizes([
            ("number of attention heads", heads, MOST_INPUTS),
            ("number of key-value heads", kv_heads, heads),
            ("head size", head_dim, MOST_HEAD_DIM),
            ("width of all heads", attention.q_width(), MOST_INPUTS),
            ("sliding window", window.unwrap_or(1), MOST_CONTEXT),
            ("period of attention's growth", growth.map_or(1, |it| it.period), MOST_CONTEXT),
        ])?;
        check_factors([
            ("attention's multiplier", scale.unwrap_or(1.0)),
            ("growth of attention's scores", growth.map_or(1.0, |it| it.factor)),
        ])?;
        if !heads.is_multiple_of(kv_heads) {
            return Err(format!("{heads} attention heads cannot share {kv_heads} key-value heads evenly"));
        }
        if let Keys::Borrowed(lender) = attention.keys {
            let other = self.blocks[..index].get(lender).filter(|block| block.lender().is_none());
            let kind = other.and_then(BlockConfig::attention).map(|it| (it.kv_heads, it.head_dim, it.window));
            if kind != Some((kv_heads, head_dim, window)) {
                return Err(format!(
                    "layer {index} is to share a cache, and no earlier one has a cache of its kind"
                ));
            }
        }
        attention.rope.as_ref().map_or(Ok(()), |rope| self.check_rope(rope, head_dim))
    }

    fn check_rope(&self, RopeConfig { turned, theta, scaling }: &RopeConfig, head_dim: usize) -> Verdict {
        check_sizes([("rotary part of a head", *turned, head_dim)])?;
        if !turned.is_multiple_of(2) {
            let what = if *turned == head_dim { "head size" } else { "rotary part of a head" };
            return Err(format!("the {what} is {turned}; rotary positions need an even one"));
        }
        let are_positive = |numbers: &[f64]| numbers.iter().all(|&number| number > 0.0 && number.is_finite());
        let are_divisors = |divisors: &[f64]| divisors.len() == turned / 2 && are_positive(divisors);
        let is_sound = match scaling {
            None => true,
            Some(RopeScaling::Divisors(divisors)) => are_divisors(divisors),
            Some(RopeScaling::Linear { factor } | RopeScaling::Proportional { factor, .. }) => *factor > 0.0,
            Some(RopeScaling::Llama3 { factor, low, high, .. }) => *factor > 0.0 && *low > 0.0 && high >= low,
            Some(RopeScaling::Yarn(it)) => {
                are_positive(&[it.factor, it.original_context as f64, it.fast_turns, it.slow_turns, it.gain])
                    && *theta > 1.0
            }
            Some(RopeScaling::Long(it)) => {
                are_divisors(&it.short)
                    && are_divisors(&it.long)
                    && are_positive(&[it.gain])
                    && self.short_context() == Some(it.original_context)
            }
        };
        if is_sound && *theta > 0.0 {
            return Ok(());
        }
        Err(format!(
            "RoPE's theta and factors must be positive, its high-frequency factor at least its low one, and a list \
             of its factors {} long",
            turned / 2
        ))
    }

    fn check_delta_net(&self, delta_net: &DeltaNetConfig) -> Verdict {
        let DeltaNetConfig { key_heads, value_heads, key_dim, value_dim, taps } = *delta_net;
        check_sizes([
            ("number of DeltaNet's value heads", value_heads, MOST_INPUTS),
            ("number of DeltaNet's key heads", key_heads, value_heads),
            ("size of DeltaNet's key heads", key_dim, MOST_HEAD_DIM),
            ("size of DeltaNet's value heads", value_dim, MOST_HEAD_DIM),
            ("width of DeltaNet's keys", delta_net.keys(), MOST_INPUTS),
            ("width of DeltaNet's values", delta_net.values(), MOST_INPUTS),
            ("length of DeltaNet's convolution", taps, MOST_TAPS),
        ])?;
        let state = value_heads * key_dim * value_dim.next_multiple_of(STATE_PADDING);
        let blocks = self.blocks.iter().filter_map(BlockConfig::delta_net).count();
        check_sizes([("size of DeltaNet's state in a layer", state, MOST_STATE_VALUES / blocks)])?;
        if !value_heads.is_multiple_of(key_heads) {
            return Err(format!(
                "DeltaNet's {value_heads} value heads cannot share {key_heads} key heads evenly"
            ));
        }
        Ok(())
    }

    fn check_experts(&self, experts: &ExpertsConfig) -> Verdict {
        let blocks = self.blocks.iter().filter_map(BlockConfig::experts).count();
        check_sizes([
            ("number of experts in a layer", experts.count, MOST_EXPERTS / blocks),
            ("number of experts per token", experts.per_token, experts.count),
            ("intermediate size of an expert", experts.expert.intermediate, MOST_INPUTS),
        ])?;
        check_factors([("router's multiplier", experts.router.factor)])?;
        if !experts.expert.gated || experts.expert.sub_norm {
            return Err("experts must have a gate, and no norm inside".into());
        }
        check_mlp(&experts.expert)
    }
}

fn check_mlp(mlp: &MlpConfig) -> Verdict {
    check_sizes([("intermediate size", mlp.intermediate, MOST_INPUTS)])?;
    match mlp.activation {
        Activation::Clamped { .. } if !mlp.gated => Err("a clamped activation needs a gate".into()),
        Activation::Clamped { slope, limit } => {
            check_factors([("activation's slope", slope), ("activation's limit", limit)])
        }
        Activation::Silu | Activation::Gelu | Activation::GeluTanh | Activation::ReluSquared => Ok(()),
    }
}

/// Each size comes with its name and its limit.
pub(super) fn check_sizes<const N: usize>(sizes: [(&str, usize, usize); N]) -> Verdict {
    match sizes.into_iter().find(|&(_, found, most)| !(1..=most).contains(&found)) {
        Some((what, found, most)) => Err(format!("the {what} is {found}; it must be from 1 to {most}")),
        None => Ok(()),
    }
}

fn check_factors<const N: usize>(factors: [(&str, f32); N]) -> Verdict {
    match factors.into_iter().find(|&(_, factor)| !(factor > 0.0 && factor.is_finite())) {
        Some((what, found)) => Err(format!("the {what} is {found}; it must be a positive number")),
        None => Ok(()),
    }
}
