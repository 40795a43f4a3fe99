//! The file in which a checkpoint describes a rotation that is folded into its weights.

use std::collections::{BTreeSet, HashMap};

use fairyfuse_families::Family;
use serde_json::{Value, json};

use crate::error::Result;
use crate::format::{Config, MatrixSpec};
use crate::source::weights::folds::{Folds, StatedFolds, refusal};
use crate::source::weights::unused::left_out;
use crate::text::Json;

pub(super) const HADAMARD: &str = "hadamard_packing.json";

pub(super) fn read(json: &Json, family: &Family, config: &Config) -> Result<Folds> {
    let lacks = |key: &str| json.invalid(format!("it lacks `{key}`; get the file again"));
    let version = json.size("schema_version")?.ok_or_else(|| lacks("schema_version"))?;
    if !(1..=3).contains(&version) {
        return Err(json
            .unsupported(format!("`schema_version` is {version}, and only 1 to 3 are implemented"))
            .into());
    }
    json.refuse_unless(&[
        ("kind", json!("hadamard-weight-fold")),
        ("status", json!("requires-matching-runtime")),
    ])?;
    let transform = json.object("transform")?.ok_or_else(|| lacks("transform"))?;
    transform.refuse_unless(&[("name", json!("normalized-signed-sylvester-walsh-hadamard"))])?;
    let stated = StatedFolds {
        size: transform.size("block_size")?.ok_or_else(|| lacks("block_size"))?,
        signs: match transform.text("sign_mode")?.ok_or_else(|| lacks("sign_mode"))? {
            "identity" => None,
            "explicit" => Some(signs(json.get("signs")).ok_or_else(|| lacks("signs"))?),
            other => {
                let problem =
                    format!("`sign_mode` is `{other}`, and only `identity` and `explicit` are implemented");
                return Err(json.unsupported(problem).into());
            }
        },
        tensors: tensors(json, family, config)?,
        is_tied: json.flag("tied_output")?.unwrap_or(false),
    };
    stated
        .resolve(config, |matrix| names(family, config, matrix))
        .map_err(|problem| json.unsupported(refusal(&problem)).into())
}

/// All that a matrix may be listed as. llama.cpp's converter wants one name for a block's experts.
fn names(family: &Family, config: &Config, matrix: &MatrixSpec) -> Vec<String> {
    let mut names = Vec::new();
    for placement in family.in_safetensors(config, &matrix.weight_tensor()).alternatives() {
        if let Some(expert) = matrix.id.expert {
            let for_all = placement.name.replace(&format!(".experts.{expert}."), ".experts.");
            names.push(format!("{}.weight", for_all.trim_end_matches(".weight")));
        }
        names.push(placement.name.clone());
    }
    names
}

fn signs(table: Option<&Value>) -> Option<HashMap<usize, Vec<f64>>> {
    serde_json::from_value(table?.clone()).ok()
}

/// The listed names, without their prefix.
fn tensors(json: &Json, family: &Family, config: &Config) -> Result<BTreeSet<String>> {
    let malformed =
        || json.invalid("`tensors` must list objects that each have a `name`; get the file again");
    let records = json.get("tensors").and_then(Value::as_array).filter(|records| !records.is_empty());
    let embedding = family.in_safetensors(config, &config.embedding().weight_tensor()).name;
    let drafting = config.matrices().filter(|matrix| config.is_drafting(matrix.id));
    let drafting: BTreeSet<_> = drafting.flat_map(|matrix| names(family, config, &matrix)).collect();
    let mut names = BTreeSet::new();
    for record in records.ok_or_else(malformed)? {
        let record =
            Json { path: json.path.clone(), fields: record.as_object().ok_or_else(malformed)?.clone() };
        let name = family.bare(record.text("name")?.ok_or_else(malformed)?);
        let is_embedding = name == embedding;
        let role = if is_embedding { "inverse-after-lookup" } else { "fold-before-matmul" };
        record.refuse_unless(&[("axis", json!(-1)), ("role", json!(role))])?;
        names.extend((left_out(family, name).is_none() || drafting.contains(name)).then(|| name.to_owned()));
    }
    Ok(names)
}
