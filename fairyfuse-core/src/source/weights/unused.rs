//! The one place that decides what becomes of a tensor for which a model has no use.
//!
//! One that lies in a layer that runs would have changed the results, so it is refused. Any other gets a notice.

use std::collections::BTreeSet;

use fairyfuse_families::Family;

use crate::progress::some_of;

/// Names in a message, before the rest are counted.
const MOST_NAMES: usize = 4;

/// The last parts of buffers that follow from the config, which old versions of `transformers` saved.
const HARMLESS: [&str; 8] = [
    "inv_freq",
    "original_inv_freq",
    "cos_cached",
    "sin_cached",
    "position_ids",
    "attn.bias",
    "masked_bias",
    "_extra_state",
];

/// The last parts of the scales with which other engines round activations and their cache.
const ACTIVATION_SCALES: [&str; 7] =
    ["input_scale", "input_scale_ub", "activation_scale", "qscale_act", "k_scale", "v_scale", "kv_scale"];

/// What training code puts before every name.
const WRAPPERS: [&str; 3] = ["base_model.model.", "_orig_mod.", "module."];

/// The tensors that a model reads, in the names of its checkpoint.
pub(crate) struct Used {
    family: &'static Family,
    /// What the names of a block's tensors start with, such as `layers.`. No name here has the family's prefix.
    blocks: String,
    tensors: BTreeSet<String>,
    /// Their names up to the last dot.
    layers: BTreeSet<String>,
    /// Those that it has a place for, and does not read.
    spare: BTreeSet<String>,
    /// Whether its weights are small floats, which may come with scales for activations.
    pub may_scale_activations: bool,
}

/// Tensors that a model does not read.
#[derive(Default)]
pub(crate) struct Unused<'a> {
    /// In a layer that runs.
    in_layers: BTreeSet<&'a str>,
    /// Elsewhere in a block, or in a block that the model lacks.
    in_blocks: BTreeSet<&'a str>,
    others: BTreeSet<&'a str>,
    /// What they are, for those that are left out on purpose.
    left_out: BTreeSet<&'static str>,
}

impl Used {
    pub fn new(
        family: &'static Family,
        blocks: &str,
        names: impl IntoIterator<Item = String>,
        spare: impl IntoIterator<Item = String>,
    ) -> Self {
        let tensors: BTreeSet<String> = names.into_iter().collect();
        let layers = tensors.iter().filter_map(|name| Some(name.rsplit_once('.')?.0.into())).collect();
        let spare = spare.into_iter().collect();
        Self { family, blocks: format!("{blocks}."), tensors, layers, spare, may_scale_activations: false }
    }

    /// Sorts out those of `names` that are neither used nor known to be harmless.
    pub fn leave<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> Unused<'a> {
        let mut unused = Unused::default();
        for name in names {
            let bare = self.family.bare(unwrapped(name));
            if self.tensors.contains(bare) || is_harmless(bare) {
                continue;
            }
            if let Some(what) = left_out(self.family, bare) {
                unused.left_out.insert(what);
            } else if self.spare.contains(bare) {
                unused.left_out.insert("the keys and values of blocks that read another's");
            } else if self.may_scale_activations
                && bare.rsplit('.').next().is_some_and(|end| ACTIVATION_SCALES.contains(&end))
            {
                unused
                    .left_out
                    .insert("the scales for rounding activations, which are kept more precisely here");
            } else if bare.match_indices('.').any(|(dot, _)| self.layers.contains(&bare[..dot])) {
                unused.in_layers.insert(name);
            } else if bare.starts_with(&self.blocks) {
                unused.in_blocks.insert(name);
            } else {
                unused.others.insert(name);
            }
        }
        unused
    }
}

/// Without what training code has put before it.
pub(crate) fn unwrapped(name: &str) -> &str {
    WRAPPERS.iter().fold(name, |name, start| name.strip_prefix(start).unwrap_or(name))
}

/// What the tensor `name` belongs to, if that is left out of every model of its `family`.
pub(crate) fn left_out(family: &Family, name: &str) -> Option<&'static str> {
    family.left_out.iter().find(|(start, _)| name.starts_with(start)).map(|&(_, what)| what)
}

fn is_harmless(name: &str) -> bool {
    HARMLESS
        .iter()
        .filter_map(|end| name.strip_suffix(end))
        .any(|start| start.is_empty() || start.ends_with('.'))
}

impl Unused<'_> {
    /// For the model's own weights: the notices that are due, or else why they cannot run.
    pub fn judge(&self) -> Result<Vec<String>, String> {
        refuse(&self.in_layers.union(&self.in_blocks).copied().collect())?;
        let notice = || {
            format!(
                "warning: not used, and in no layer that runs: tensor {}",
                some_of(self.others.iter(), MOST_NAMES)
            )
        };
        let left_out = self.left_out.iter().map(|what| format!("left out: {what}"));
        Ok(left_out.chain((!self.others.is_empty()).then(notice)).collect())
    }

    /// For a file beside them, whose blocks may be another model's.
    pub fn judge_beside(&self) -> Result<(), String> {
        refuse(&self.in_layers)
    }
}

fn refuse(names: &BTreeSet<&str>) -> Result<(), String> {
    if let Some(name) = names.iter().find(|name| name.ends_with(".qweight")) {
        return Err(format!(
            "{name} shows that the checkpoint is already quantised (GPTQ or AWQ), and config.json does not say how; add \
             its `quantization_config`, or convert the original"
        ));
    }
    if names.is_empty() {
        return Ok(());
    }
    Err(format!(
        "the config has no place for tensor {}, which would change the results. Either the weights need a feature \
         that is not implemented, or they belong to another config; get the model in plain weights",
        some_of(names.iter(), MOST_NAMES)
    ))
}
