//! Where a GGUF file keeps each tensor. Its converter renames them, and joins and reorders some.

use super::container::StoredTensor;
use super::parts::Parts;
use crate::error::Result;
use crate::format::{Config, DeltaNetConfig, TensorSpec};
use crate::source::weights::placement::Placement;
use crate::source::weights::tensor::Order;
use crate::source::weights::tensor_name::{Name, translate};
use crate::source::{Tensor, Tensors};

const NAMES: &[(&str, &str)] = &[
    ("embedding", "token_embd"),
    ("positions", "position_embd"),
    ("attention_norm", "attn_norm"),
    ("q", "attn_q"),
    ("k", "attn_k"),
    ("v", "attn_v"),
    ("qkv", "attn_qkv"),
    ("q_norm", "attn_q_norm"),
    ("k_norm", "attn_k_norm"),
    ("attention_sub_norm", "attn_sub_norm"),
    ("output", "attn_output"),
    ("delta_qkv", "attn_qkv"),
    ("delta_gate", "attn_gate"),
    ("delta_beta", "ssm_beta"),
    ("delta_alpha", "ssm_alpha"),
    ("delta_alpha.bias", "ssm_dt.bias"),
    ("delta_convolution", "ssm_conv1d"),
    ("delta_rates.weight", "ssm_a"),
    ("delta_norm", "ssm_norm"),
    ("delta_output", "ssm_out"),
    ("mlp_norm", "ffn_norm"),
    ("gate", "ffn_gate"),
    ("up", "ffn_up"),
    ("mlp_sub_norm", "ffn_sub_norm"),
    ("down", "ffn_down"),
    ("router", "ffn_gate_inp"),
    ("experts.gate", "ffn_gate_exps"),
    ("experts.up", "ffn_up_exps"),
    ("experts.down", "ffn_down_exps"),
    ("shared_router", "ffn_gate_inp_shexp"),
    ("shared_gate", "ffn_gate_shexp"),
    ("shared_up", "ffn_up_shexp"),
    ("shared_down", "ffn_down_shexp"),
    ("norm", "output_norm"),
    ("head", "output"),
];

pub(super) struct GgufTensors {
    pub parts: Parts,
    /// Whether the rows of Q and K are reordered, so that RoPE turns neighbouring pairs, as for LLaMA.
    pub has_paired_heads: bool,
    /// The matrices of DeltaNet's output whose columns were left in their order, since they are rotated.
    pub rotated_outputs: Vec<String>,
}

/// GGUF's name for a tensor.
fn own_name(name: &str) -> String {
    match translate(NAMES, name) {
        (Some(block), own) => format!("blk.{block}.{own}"),
        (None, own) => own,
    }
}

impl GgufTensors {
    pub fn placement(&self, config: &Config, spec: &TensorSpec) -> Placement {
        Placement::choose(self.placements(config, spec), |name| self.parts.shape(name).is_some())
    }

    /// The places where a file may keep the tensor of `spec`, the usual one first.
    pub fn placements(&self, config: &Config, spec: &TensorSpec) -> Vec<Placement> {
        let name = Name::parse(&spec.name);
        let whole = Placement::whole(own_name(&spec.name), &spec.shape);
        let sibling = |part: &str| own_name(&name.sibling(part));
        if let (Some(expert), Some(experts)) = (name.expert, &config.experts) {
            let is_joined = name.part != "down";
            let joined = is_joined
                .then(|| Placement::half(sibling("ffn_gate_up_exps"), &spec.shape, name.part == "up"));
            return [whole].into_iter().chain(joined).map(|it| it.stacked(expert, experts.count)).collect();
        }
        match (name.part, &config.delta_net) {
            ("q" | "k" | "v" | "attention_gate", _) => attention_placements(config, name, whole),
            ("mlp_norm", Some(_)) => vec![Placement { name: sibling("post_attention_norm"), ..whole }],
            ("delta_output", Some(_)) if self.rotated_outputs.contains(&whole.name) => vec![whole],
            (_, Some(sizes)) => delta_net_placements(sizes, name, whole),
            _ => vec![whole],
        }
    }
}

/// Q has its gate between its heads, and Q, K and V may be joined.
fn attention_placements(config: &Config, name: Name<'_>, whole: Placement) -> Vec<Placement> {
    let (q, kv) = config.attention_widths();
    let gated_q = if config.attention_gate { 2 * q } else { q };
    let (alone, first) = match name.part {
        "k" => (whole, gated_q),
        "v" => (whole, gated_q + kv),
        part if config.attention_gate => (
            Placement::beside_gates(own_name(&name.sibling("q")), &whole.shape, config.head_dim, part != "q"),
            0,
        ),
        _ => (whole, 0),
    };
    let joined = alone.clone().joined(own_name(&name.sibling("qkv")), first, gated_q + 2 * kv);
    vec![alone, joined]
}

/// All that goes by value head is reordered, and newer files join the matrices in pairs.
fn delta_net_placements(sizes: &DeltaNetConfig, name: Name<'_>, whole: Placement) -> Vec<Placement> {
    // We have the value heads of one key head side by side. GGUF has the first of each key head, then the second.
    let tiled = |before: usize, head_size: usize| -> Vec<usize> {
        let sharing = sizes.value_heads / sizes.key_heads;
        let stored_heads =
            (0..sizes.value_heads).map(|head| head % sharing * sizes.key_heads + head / sharing);
        let values = stored_heads.flat_map(|head| (before + head * head_size..).take(head_size));
        (0..before).chain(values).collect()
    };
    let alone = match name.part {
        "delta_qkv" | "delta_convolution" => whole.reordered(tiled(2 * sizes.keys(), sizes.value_dim)),
        "delta_gate" => whole.reordered(tiled(0, sizes.value_dim)),
        "delta_beta" | "delta_alpha" | "delta_rates" => whole.reordered(tiled(0, 1)),
        "delta_output" => Placement { columns: Some(tiled(0, sizes.value_dim)), ..whole },
        _ => whole,
    };
    let (pair, first, total) = match (name.part, name.suffix) {
        ("delta_qkv", _) => ("attn_qkv_gate", 0, sizes.channels() + sizes.values()),
        ("delta_gate", _) => ("attn_qkv_gate", sizes.channels(), sizes.channels() + sizes.values()),
        ("delta_beta", _) => ("ssm_beta_alpha", 0, 2 * sizes.value_heads),
        ("delta_alpha", "weight") => ("ssm_beta_alpha", sizes.value_heads, 2 * sizes.value_heads),
        _ => return vec![alone],
    };
    let joined = alone.clone().joined(own_name(&name.sibling(pair)), first, total);
    vec![alone, joined]
}

impl Tensors for GgufTensors {
    fn get(&self, config: &Config, spec: &TensorSpec) -> Result<Tensor> {
        let is_paired = self.has_paired_heads && ["q", "k"].contains(&Name::parse(&spec.name).part);
        let order = if is_paired { Order::Paired { head_dim: config.head_dim } } else { Order::Plain };
        let placement = self.placement(config, spec);
        let file = self.parts.holder(&placement.name);
        let StoredTensor { bytes, encoding, shape: found, scale } = file.tensor(&placement.name)?;
        let tensor = Tensor::new(&file.path, placement, bytes, encoding, order, found)?;
        match scale {
            Some(scale) => tensor.scaled(scale),
            None => Ok(tensor),
        }
    }
}
