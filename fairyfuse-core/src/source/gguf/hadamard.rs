//! The keys with which a GGUF file describes a rotation that is folded into its weights.

use std::collections::HashMap;

use super::Gguf;
use crate::error::Result;
use crate::source::weights::folds::StatedFolds;

const PREFIX: &str = "prism.hadamard.";
const KEYS: [&str; 11] = [
    "version",
    "tied_output",
    "block_size",
    "transform",
    "axis",
    "sign_mode",
    "sign_widths",
    "sign_values",
    "weight_names",
    "inverse_weight_names",
    "gdn_v_grouped",
];

fn key(name: &str) -> String {
    format!("{PREFIX}{name}")
}

fn flag(file: &Gguf, name: &str) -> bool {
    file.number(&key(name)).is_some_and(|flag| flag != 0.0)
}

/// Whether the rotated matrices of DeltaNet's output have their columns in the order of `transformers`.
pub(super) fn keeps_value_order(file: &Gguf) -> bool {
    flag(file, "gdn_v_grouped")
}

pub(super) fn read(file: &Gguf) -> Result<Option<StatedFolds>> {
    let present: Vec<_> = file.keys().filter_map(|key| key.strip_prefix(PREFIX)).collect();
    if present.is_empty() {
        return Ok(None);
    }
    let unsupported = |name: &str| {
        file.unsupported(format!(
            "its Hadamard rotation is not implemented, or is damaged: see `{PREFIX}{name:.60}`; use another file"
        ))
    };
    let has_text = |name: &str, wanted: &str| file.text(&key(name)).is_some_and(|text| text == wanted);
    let mut tensors = file.texts(&key("weight_names")).unwrap_or_default();
    let tables = file.texts(&key("inverse_weight_names")).unwrap_or_default();
    let checks = [
        ("version", file.number(&key("version")).is_some_and(|version| version == 1.0 || version == 2.0)),
        ("transform", has_text("transform", "normalized-sylvester-walsh-hadamard")),
        ("axis", has_text("axis", "input-last-dimension")),
        ("sign_mode", has_text("sign_mode", "identity") || has_text("sign_mode", "explicit")),
        ("weight_names", !tensors.is_empty()),
        ("inverse_weight_names", tables.iter().all(|name| name == "token_embd.weight")),
    ];
    let known = present.iter().map(|&name| (name, KEYS.contains(&name)));
    if let Some((name, _)) = checks.into_iter().chain(known).find(|(_, holds)| !holds) {
        return Err(unsupported(name));
    }
    tensors.extend(tables);
    let signs =
        has_text("sign_mode", "explicit").then(|| signs(file).ok_or_else(|| unsupported("sign_values")));
    Ok(Some(StatedFolds {
        size: file.number(&key("block_size")).ok_or_else(|| unsupported("block_size"))? as usize,
        signs: signs.transpose()?,
        tensors: tensors.into_iter().collect(),
        is_tied: flag(file, "tied_output"),
    }))
}

/// The signs of all widths lie in one list.
fn signs(file: &Gguf) -> Option<HashMap<usize, Vec<f64>>> {
    let values = file.numbers(&key("sign_values"))?;
    let mut left = &values[..];
    let mut by_width = HashMap::new();
    for width in file.numbers(&key("sign_widths"))? {
        by_width.insert(width as usize, left.split_off(..width as usize)?.to_vec());
    }
    left.is_empty().then_some(by_width)
}
