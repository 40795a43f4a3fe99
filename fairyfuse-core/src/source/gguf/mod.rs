//! A GGUF file as a checkpoint.

mod container;
mod cursor;
pub(crate) mod file_names;
mod hadamard;
pub(super) mod header;
pub(super) mod parts;
mod tensors;
mod tokenizer;

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;

use fairyfuse_families::{Family, Metadata, UNUSED_DRAFTING};
use serde_json::{Map, json};

pub(super) use self::container::Gguf;
use self::parts::Parts;
use self::tensors::GgufTensors;
use super::Checkpoint;
use super::settings::sampling::Defaults;
use super::weights::folds::{Folds, StatedFolds, refusal};
use super::weights::unused::Used;
use crate::error::Result;
use crate::format::{Config, MatrixSpec};
use crate::text::{Json, Tokenizer};

pub(super) fn read(paths: &[PathBuf]) -> Result<Checkpoint> {
    describe(Parts::open(paths)?)
}

/// Needs no more of the `parts` than their headers.
fn describe(parts: Parts) -> Result<Checkpoint> {
    let (file, metadata) = (parts.first(), Metadata::new(&parts));
    if file.text("general.type").as_deref() == Some("adapter") {
        return Err(
            file.unsupported("this is an adapter, and no model; give it with `--lora` beside its base model")
        );
    }
    let (family, mut config, mut notices) = Family::read_gguf(&metadata)?;
    family.add_drafting_head(&mut config, |config, spec| {
        parts.check(&family.in_gguf(config, spec).choose(|name| parts.shape(name).is_some())).is_ok()
    });
    let tokenizer = tokenizer::json(file, family)?;
    let tokens = tokenizer::tokens(file, &Tokenizer::parse(&file.path, tokenizer.as_bytes())?, &mut notices);
    let defaults = sampling(file, config.context);
    notices.extend(defaults.notices);

    let stored_name = |spec| family.in_gguf(&config, &spec).choose(|name| parts.shape(name).is_some()).name;
    let spare = config.spare_tensors().map(|spec| family.in_gguf(&config, &spec).name);
    let names: HashSet<_> = config.tensors().map(stored_name).collect();
    let drafts = config.blocks.len()..config.blocks.len().saturating_add(metadata.draft_blocks());
    let is_needed = |name: &str| {
        let block = name.strip_prefix("blk.").and_then(|rest| rest.split('.').next()?.parse().ok());
        names.contains(name) || !block.is_some_and(|block| drafts.contains(&block))
    };
    if !config.drafting_head && !parts.tensor_names().all(is_needed) {
        notices.push(format!("left out: {UNUSED_DRAFTING}"));
    } else if let Some(name) = parts.tensor_names().find(|name| !is_needed(name)) {
        notices.push(format!(
            "left out: tensor {name:.200}, and any others that the drafting head does without"
        ));
    }
    // A tensor of the model's own may have the name of a scale.
    let scales = names.iter().filter_map(|name| Some((name.clone(), parts.scale_of(name)?)));
    let scales: HashMap<_, _> = scales.filter(|(_, scale)| !names.contains(scale)).collect();
    let mut used = Used::new(family, "blk", names.iter().chain(scales.values()).cloned(), spare);
    used.may_scale_activations = true;
    let unused = used.leave(parts.tensor_names().filter(|name| is_needed(name) && !metadata.has_read(name)));
    notices.extend(unused.judge().map_err(|problem| file.unsupported(problem))?);

    let mut rotation = hadamard::read(file)?;
    rotation.iter_mut().for_each(|rotation| rotation.tensors.retain(|name| is_needed(name)));
    let in_order =
        rotation.as_ref().filter(|_| hadamard::keeps_value_order(file)).map(|it| it.tensors.clone());
    let tensors = GgufTensors { parts, family, with_columns_in_order: in_order.unwrap_or_default(), scales };
    tensors.check(&config)?;
    let folds = rotation.map_or(Ok(Folds::default()), |rotation| resolve(&rotation, &tensors, &config));
    let folds = folds.map_err(|problem| tensors.parts.first().unsupported(refusal(&problem)))?;
    let sampling = defaults.sampling;
    Ok(Checkpoint {
        family,
        config,
        tokenizer,
        tokens,
        sampling,
        tensors: Box::new(tensors),
        folds,
        notices,
        cancel: Default::default(),
        checked: Default::default(),
    })
}

fn resolve(rotation: &StatedFolds, tensors: &GgufTensors, config: &Config) -> Result<Folds, String> {
    let folds = rotation.resolve(config, |matrix| {
        tensors
            .family
            .in_gguf(config, &matrix.weight_tensor())
            .alternatives()
            .map(|it| it.name.clone())
            .collect()
    })?;
    let has_moved_columns = |matrix: &MatrixSpec| {
        tensors.placement(config, &matrix.weight_tensor()).columns.is_some_and(|it| !it.is_sorted())
    };
    match config.matrices().find(|matrix| folds.get(matrix).is_some() && has_moved_columns(matrix)) {
        Some(matrix) => Err(format!("it rotates {} without `gdn_v_grouped`", matrix.name)),
        None => Ok(folds),
    }
}

/// Greedy, as `transformers` is, unless the file says otherwise.
fn sampling(file: &Gguf, context: usize) -> Defaults {
    let mut fields = Map::new();
    for key in file.keys() {
        let Some(name) = key.strip_prefix("general.sampling.") else { continue };
        let name = match name {
            "temp" => "temperature",
            "penalty_repeat" => "repetition_penalty",
            other => other,
        };
        fields.insert(
            name.into(),
            file.number(key).map_or_else(|| json!(file.text(key)), |number| json!(number)),
        );
    }
    if ["temperature", "top_k", "top_p", "min_p"].iter().any(|key| fields.contains_key(*key)) {
        fields.insert("do_sample".into(), json!(true));
        // Where `transformers` has other defaults.
        fields.entry("temperature").or_insert(json!(0));
        fields.entry("top_k").or_insert(json!(0));
    }
    Defaults::read(&Json { path: file.path.clone(), fields }, context)
}
