//! What most families have in common: blocks of attention and a gated MLP, under the keys and names that began with LLaMA.

use super::{Family, Wanted, pooling, rope};
use crate::description::*;
use crate::speech::TokenizerChoice;
use crate::{Json, Metadata, Placement, Result, TokenizerClass};

pub(super) const HEAD: &str = "lm_head";
pub(super) const FULL: &str = "full_attention";
pub(super) const SLIDING: &str = "sliding_attention";

/// Where a language model lies in a checkpoint that may have other parts too.
pub(super) const BESIDE_TOWERS: &[&str] =
    &["model.language_model.", "language_model.model.", "model.", "language_model."];
pub(super) const VISION: &str = "the vision tower, so the model takes text only";
const AUDIO: &str = "the audio tower";

pub(super) const FAMILY: Family = Family {
    model_types: &[],
    classes: &[],
    from_json: |json| from_json(json, &USUAL),
    prefixes: &["model."],
    blocks: "layers",
    drafting_head: None,
    in_safetensors,
    left_out: &[
        ("vision_tower.", VISION),
        ("vision_embedder.", VISION),
        ("embed_vision.", VISION),
        ("multi_modal_projector.", VISION),
        ("audio_tower.", AUDIO),
        ("embed_audio.", AUDIO),
    ],
    architectures: &[],
    from_gguf,
    in_gguf,
    splitting: "default",
    strips_after_special: false,
    tokenizer: TokenizerChoice::StatedOr(TokenizerClass::Plain),
    calls: None,
};

/// What `transformers` assumes where a key is missing.
pub(super) struct Defaults {
    pub vocabulary: usize,
    pub hidden: usize,
    pub intermediate: usize,
    pub blocks: usize,
    pub heads: usize,
    /// `None` is one for each query head.
    pub kv_heads: Option<usize>,
    /// `None` is an even share of the hidden size.
    pub head_dim: Option<usize>,
    pub context: usize,
    pub theta: f64,
    /// With its key, as is the next.
    pub epsilon: (&'static str, f64),
    pub activation: (&'static str, Activation),
    pub tied: bool,
}

pub(super) const USUAL: Defaults = Defaults {
    vocabulary: 32000,
    hidden: 4096,
    intermediate: 11008,
    blocks: 32,
    heads: 32,
    kv_heads: None,
    head_dim: None,
    context: 2048,
    theta: 10_000.0,
    epsilon: ("rms_norm_eps", 1e-6),
    activation: ("hidden_act", Activation::Silu),
    tied: false,
};

/// With one RoPE, which turns all of each head.
pub(super) fn from_json(json: &Json, defaults: &Defaults) -> Result<Config> {
    let mut config = without_rope(json, defaults)?;
    rope::add(json, &rope::settings(json)?, &mut config, defaults.theta, None)?;
    Ok(config)
}

pub(super) fn without_rope(json: &Json, defaults: &Defaults) -> Result<Config> {
    let size = |key: &str, default: usize| json.size(key).map(|size| size.unwrap_or(default));
    let hidden = size("hidden_size", defaults.hidden)?;
    let heads = size("num_attention_heads", defaults.heads)?;
    let blocks = size("num_hidden_layers", defaults.blocks)?;
    check_block_count(blocks).map_err(|problem| json.invalid(problem))?;
    let head_dim = json.size("head_dim")?.or(defaults.head_dim).map_or_else(|| even_share(hidden, heads), Ok);
    let attention = AttentionConfig {
        heads,
        kv_heads: json.size_or_if_absent("num_key_value_heads", defaults.kv_heads)?.unwrap_or(heads),
        head_dim: head_dim.map_err(|problem| json.invalid(problem))?,
        ..AttentionConfig::default()
    };
    let (key, usual) = defaults.activation;
    let activation = activation(key, json.text(key)?, usual).map_err(|problem| json.unsupported(problem))?;
    let mlp = MlpConfig::gated(size("intermediate_size", defaults.intermediate)?, activation);
    let block = BlockConfig::plain(MixerConfig::Attention(attention), FeedForwardConfig::Mlp(mlp));
    Ok(Config {
        context: size("max_position_embeddings", defaults.context)?,
        norm_epsilon: json.number(defaults.epsilon.0)?.unwrap_or(defaults.epsilon.1) as f32,
        tied: json.flag("tie_word_embeddings")?.unwrap_or(defaults.tied),
        ..Config::plain(size("vocab_size", defaults.vocabulary)?, hidden, vec![block; blocks])
    })
}

/// Gives both of attention's projections a bias, if `attention_bias` or else the `default` says so.
pub(super) fn add_attention_bias(json: &Json, config: &mut Config, default: bool) -> Result<()> {
    let bias = json.flag("attention_bias")?.unwrap_or(default);
    config.attentions_mut().for_each(|(_, it)| (it.input_bias, it.output_bias) = (bias, bias));
    Ok(())
}

/// The same for the MLP too, under `mlp_bias`.
pub(super) fn add_biases(json: &Json, config: &mut Config) -> Result<()> {
    let bias = json.flag("mlp_bias")?.unwrap_or(false);
    config.mlps_mut().for_each(|mlp| mlp.bias = bias);
    add_attention_bias(json, config, false)
}

/// Each block's entry of `layer_types`, which must be one of the `known`. Without that key it has its `usual` one.
pub(super) fn layer_types<'a>(
    json: &'a Json,
    config: &Config,
    known: &[&str],
    usual: impl Fn(usize) -> &'a str,
) -> Result<Vec<&'a str>> {
    let blocks = config.blocks.len();
    let types = json.texts("layer_types")?.unwrap_or_else(|| (0..blocks).map(usual).collect());
    if let Some(kind) = types.iter().find(|kind| !known.contains(kind)) {
        let known = known.join("` and `");
        return Err(
            json.unsupported(format!("`layer_types` has `{kind:.60}`, and only `{known}` are implemented"))
        );
    }
    if types.len() != blocks {
        return Err(json.invalid(format!("{} layer types are given for {blocks} layers", types.len())));
    }
    Ok(types)
}

/// For each block, whether `layer_types` says that it slides. Without that key, those do that `usually_slide`.
pub(super) fn sliding(
    json: &Json,
    config: &Config,
    usually_slide: impl Fn(usize) -> bool,
) -> Result<Vec<bool>> {
    let types =
        layer_types(
            json,
            config,
            &[FULL, SLIDING],
            |block| if usually_slide(block) { SLIDING } else { FULL },
        )?;
    Ok(types.into_iter().map(|kind| kind == SLIDING).collect())
}

/// Gives the `window` to the blocks that `slide`.
pub(super) fn add_windows(config: &mut Config, window: Option<usize>, slide: impl Fn(usize) -> bool) {
    config.attentions_mut().for_each(|(block, it)| it.window = window.filter(|_| slide(block)));
}

/// The activation of this `name`, which a `key` has given.
pub(super) fn activation(key: &str, name: Option<&str>, usual: Activation) -> Result<Activation, String> {
    match name {
        None => Ok(usual),
        Some("silu" | "swish") => Ok(Activation::Silu),
        Some("gelu") if usual == Activation::Gelu => Ok(Activation::Gelu),
        Some("gelu_new" | "gelu_pytorch_tanh" | "gelu_fast") => Ok(Activation::GeluTanh),
        Some("relu2") => Ok(Activation::ReluSquared),
        Some(other) => {
            Err(format!("`{key}` is `{other}`, and only `silu`, `gelu_new` and `relu2` are implemented"))
        }
    }
}

/// The size of a head, when it is not given.
pub(super) fn even_share(hidden: usize, heads: usize) -> Result<usize, String> {
    let share = hidden.checked_div(heads).filter(|share| share * heads == hidden);
    share.ok_or_else(|| format!("a hidden size of {hidden} does not divide into {heads} attention heads"))
}

/// With one RoPE, which turns all of each head.
pub(super) fn from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    let mut config = gguf_without_rope(metadata, Activation::Silu)?;
    rope::add_from_gguf(metadata, &mut config, false)?;
    Ok(config)
}

/// A layer has a bias where the file has one.
pub(super) fn gguf_without_rope(metadata: &Metadata<'_>, usual: Activation) -> Result<Config> {
    gguf_of_blocks(metadata, usual, metadata.required("block_count")?.saturating_sub(metadata.draft_blocks()))
}

/// The same for the first `count` of the file's blocks.
pub(super) fn gguf_of_blocks(metadata: &Metadata<'_>, usual: Activation, count: usize) -> Result<Config> {
    let (hidden, heads) =
        (metadata.required("embedding_length")?, metadata.required("attention.head_count")?);
    check_block_count(count).map_err(|problem| metadata.invalid(problem))?;
    let head_dim = metadata.size("attention.key_length")?.map_or_else(|| even_share(hidden, heads), Ok);
    let head_dim = head_dim.map_err(|problem| metadata.invalid(problem))?;
    metadata.expect("attention.value_length", head_dim as f64)?;
    let activation = activation("hidden_activation", metadata.text("hidden_activation").as_deref(), usual);
    let activation = activation.map_err(|problem| metadata.unsupported(problem))?;
    let kv_heads = metadata.sizes("attention.head_count_kv", count)?.unwrap_or(vec![heads; count]);
    let widths = metadata.sizes("feed_forward_length", count)?.unwrap_or(vec![0; count]);

    let blocks = (0..count).map(|block| {
        let has_bias = |layer: &str| metadata.has(block, &format!("{layer}.bias"));
        let attention = AttentionConfig {
            heads,
            kv_heads: kv_heads[block],
            head_dim,
            input_bias: has_bias("attn_q") || has_bias("attn_qkv"),
            output_bias: has_bias("attn_output"),
            ..AttentionConfig::default()
        };
        let mlp = MlpConfig { bias: has_bias("ffn_up"), ..MlpConfig::gated(widths[block], activation) };
        BlockConfig::plain(MixerConfig::Attention(attention), FeedForwardConfig::Mlp(mlp))
    });
    let vocabulary = metadata.shape("token_embd.weight").and_then(<[usize]>::first).copied();
    let vocabulary = vocabulary
        .ok_or_else(|| metadata.invalid("tensor token_embd.weight is missing; get the file again"))?;
    let epsilon = metadata
        .nonzero("attention.layer_norm_rms_epsilon")?
        .or(metadata.nonzero("attention.layer_norm_epsilon")?);
    Ok(Config {
        context: metadata.size("context_length")?.unwrap_or(USUAL.context),
        norm_epsilon: epsilon.unwrap_or(USUAL.epsilon.1) as f32,
        tied: metadata.shape("output.weight").is_none(),
        ..Config::plain(vocabulary, hidden, blocks.collect())
    })
}

/// Experts like this `mlp` with the usual router, in the numbers and the width that the file gives.
pub(super) fn experts_from_gguf(metadata: &Metadata<'_>, mlp: MlpConfig) -> Result<ExpertsConfig> {
    let intermediate = metadata.size("expert_feed_forward_length")?.unwrap_or(mlp.intermediate);
    Ok(ExpertsConfig {
        count: metadata.required("expert_count")?,
        per_token: metadata.required("expert_used_count")?,
        expert: MlpConfig { intermediate, ..mlp },
        router: RouterConfig::USUAL,
        shared: None,
    })
}

/// A role that is not listed has no usual name, and gets ours.
pub(super) fn in_safetensors(wanted: &Wanted<'_>) -> Placement {
    wanted.layer(match wanted.role {
        Role::Embedding => "embed_tokens",
        Role::MixerNorm => "input_layernorm",
        Role::Q => "self_attn.q_proj",
        Role::K => "self_attn.k_proj",
        Role::V => "self_attn.v_proj",
        Role::QNorm => "self_attn.q_norm",
        Role::KNorm => "self_attn.k_norm",
        Role::Output => "self_attn.o_proj",
        Role::MlpNorm => "post_attention_layernorm",
        Role::Gate => "mlp.gate_proj",
        Role::Up => "mlp.up_proj",
        Role::Down => "mlp.down_proj",
        Role::FinalNorm => "norm",
        Role::Head => HEAD,
        other => other.name(),
    })
}

/// A matrix of one of the `experts`. Each has its own three, under these `names`, or two tensors have those of all.
pub(super) fn expert_in_safetensors(
    wanted: &Wanted<'_>,
    experts: &str,
    [gate, up, down]: [&str; 3],
) -> Placement {
    let stack = |name: &str| wanted.tensor(&format!("{experts}.{name}"));
    let (own, stacked) = match wanted.role {
        Role::ExpertDown => (down, stack("down_proj")),
        _ => (if wanted.is_up() { up } else { gate }, stack("gate_up_proj").half(wanted.is_up())),
    };
    wanted.expert_layer(experts, own).or(wanted.in_stack(stacked))
}

pub(super) fn in_gguf(wanted: &Wanted<'_>) -> Placement {
    let in_qkv = |alone: &str| wanted.layer(alone).or(wanted.in_qkv(wanted.layer("attn_qkv"), 1));
    let joined = || wanted.in_stack(wanted.layer("ffn_gate_up_exps").half(wanted.is_up()));
    wanted.layer(match wanted.role {
        Role::Q => return in_qkv("attn_q"),
        Role::K => return in_qkv("attn_k"),
        Role::V => return in_qkv("attn_v"),
        Role::ExpertGate => return wanted.in_stack(wanted.layer("ffn_gate_exps")).or(joined()),
        Role::ExpertUp => return wanted.in_stack(wanted.layer("ffn_up_exps")).or(joined()),
        Role::ExpertDown => return wanted.in_stack(wanted.layer("ffn_down_exps")),
        Role::Embedding => "token_embd",
        Role::MixerNorm => "attn_norm",
        Role::QNorm => "attn_q_norm",
        Role::KNorm => "attn_k_norm",
        Role::Output => "attn_output",
        Role::MixerOutputNorm => "post_attention_norm",
        Role::MlpNorm => "ffn_norm",
        Role::Gate => "ffn_gate",
        Role::Up => "ffn_up",
        Role::Down => "ffn_down",
        Role::Router => "ffn_gate_inp",
        Role::SharedGate => "ffn_gate_shexp",
        Role::SharedUp => "ffn_up_shexp",
        Role::SharedDown => "ffn_down_shexp",
        Role::MlpOutputNorm => "post_ffw_norm",
        Role::FinalNorm => "output_norm",
        Role::Head => "output",
        Role::FirstDense => pooling::DENSE[0],
        Role::SecondDense => pooling::DENSE[1],
        other => other.name(),
    })
}

/// The same where the converter puts rows `i` and `i + head_dim / 2` of each head of Q and K side by side.
pub(super) fn paired_in_gguf(wanted: &Wanted<'_>) -> Placement {
    let layer = match wanted.role {
        Role::Q => "attn_q",
        Role::K => "attn_k",
        _ => return in_gguf(wanted),
    };
    let head_dim = wanted.attention().head_dim;
    let half = head_dim.div_ceil(2);
    let stored = |row: usize| row / head_dim * head_dim + row % head_dim % half * 2 + row % head_dim / half;
    let paired = |layer: &str| wanted.layer(layer).reordered((0..wanted.spec.shape[0]).map(stored).collect());
    paired(layer).or(wanted.in_qkv(paired("attn_qkv"), 1))
}
