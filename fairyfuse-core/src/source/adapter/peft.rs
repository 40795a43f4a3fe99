//! A LoRA as PEFT saves it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use fairyfuse_families::{Family, Placement};
use serde_json::json;

use super::{Adapter, Factor, Parts};
use crate::error::{Error, Result};
use crate::format::container::Container;
use crate::format::{Config, Role, TensorSpec};
use crate::os::Bytes;
use crate::source::Tensor;
use crate::source::encoding::Encoding;
use crate::source::weights::unused::unwrapped;
use crate::text::{Json, read_settings};

const SETTINGS: &str = "adapter_config.json";
const WEIGHTS: &str = "adapter_model.safetensors";
/// Ways to start training that change the base model too.
const CHANGING_STARTS: [&str; 5] = ["pissa", "olora", "corda", "loftq", "lora_ga"];

/// The settings and the weights of the adapter at `path`.
pub(super) fn files(path: &Path, is_folder: bool) -> Result<[PathBuf; 2]> {
    let beside = |name: &str| if is_folder { path.join(name) } else { path.with_file_name(name) };
    let is_weights = !is_folder && path.extension().is_some_and(|ending| ending == "safetensors");
    let files = [beside(SETTINGS), if is_weights { path.into() } else { beside(WEIGHTS) }];
    let problem = match files.each_ref().map(|file| file.exists()) {
        [true, true] => return Ok(files),
        [true, false] if beside("adapter_model.bin").exists() => {
            "the adapter is pickled, and unpickling can run any code; load it in PEFT and call `save_pretrained`".into()
        }
        _ => format!("this is no adapter; give a GGUF file, or a folder with {SETTINGS} and {WEIGHTS}"),
    };
    Err(Error::invalid_file(path, problem))
}

pub(super) struct PeftAdapter {
    file: Container,
    family: &'static Family,
    /// By the name that a tensor would have in a checkpoint, without its prefix, its place in the file.
    places: HashMap<String, usize>,
    alpha: f64,
    /// Others, by how a layer's name ends. The first that fits counts.
    alphas: Vec<(String, f64)>,
    /// Whether the scale falls with the root of the rank.
    is_stabilised: bool,
}

impl PeftAdapter {
    pub fn open(settings: &Path, weights: &Path, family: &'static Family) -> Result<Self> {
        let settings = read_settings(settings)?;
        settings.refuse_unless(&[
            ("peft_type", json!("LORA")),
            ("use_dora", json!(false)),
            ("use_qalora", json!(false)),
            ("lora_bias", json!(false)),
            ("alora_invocation_tokens", json!([])),
            ("layer_replication", json!([])),
            ("target_parameters", json!([])),
        ])?;
        let start = settings.get("init_lora_weights").and_then(|start| start.as_str()).unwrap_or_default();
        if CHANGING_STARTS.iter().any(|name| start.starts_with(name)) {
            let problem = format!(
                "`init_lora_weights` is `{start:.60}`, which changes the base model too; save it as a plain LoRA"
            );
            return Err(settings.unsupported(problem).into());
        }
        let file = Container::parse(weights, Bytes::map(weights)?, "safetensors")?;
        let bare =
            |name: &str| family.bare(unwrapped(name)).replace(".base_layer.", ".").replace(".default.", ".");
        Ok(Self {
            places: file.tensors.iter().enumerate().map(|(at, (name, _))| (bare(name), at)).collect(),
            file,
            family,
            // PEFT's default.
            alpha: settings.number("lora_alpha")?.unwrap_or(8.0),
            alphas: alphas(&settings.object("alpha_pattern")?.unwrap_or_default(), family)?,
            is_stabilised: settings.flag("use_rslora")?.unwrap_or(false),
        })
    }
}

fn alphas(patterns: &Json, family: &Family) -> Result<Vec<(String, f64)>> {
    let alpha = |key: &String| {
        if !key.chars().all(|c| c.is_ascii_alphanumeric() || "._".contains(c)) {
            let problem = format!(
                "`alpha_pattern` has the pattern `{key:.60}`, and only plain names are implemented; list them"
            );
            return Err(patterns.unsupported(problem).into());
        }
        Ok((format!(".{}.weight", family.bare(key)), patterns.number(key)?.unwrap_or(f64::NAN)))
    };
    patterns.fields.keys().map(alpha).collect()
}

impl Adapter for PeftAdapter {
    fn path(&self) -> &Path {
        &self.file.path
    }

    fn names(&self) -> Vec<String> {
        self.places.keys().cloned().collect()
    }

    fn shape(&self, name: &str) -> Option<&[usize]> {
        self.places.get(name).map(|&at| self.file.at(at).shape)
    }

    fn tensor(&self, placement: Placement) -> Result<Tensor> {
        let name = &placement.name;
        let flaw = |flaw: &str| {
            Error::invalid_file(self.path(), format!("tensor {name} {flaw}; save the adapter again"))
        };
        let stored = self.file.at(*self.places.get(name).ok_or_else(|| flaw("is missing"))?);
        let encoding = Encoding::of_dtype(stored.dtype).ok_or_else(|| flaw("has no floats"))?;
        Tensor::new(self.path(), placement, stored.bytes, encoding, stored.shape)
    }

    fn parts(&self, config: &Config, spec: &TensorSpec) -> Parts {
        let is_transposed = matches!(spec.id.role, Role::Embedding | Role::Positions);
        let ends = if is_transposed {
            ["lora_embedding_A", "lora_embedding_B"]
        } else {
            ["lora_B.weight", "lora_A.weight"]
        };
        let factors_of = |name: &str| {
            let layer = name.strip_suffix(".weight")?;
            let factors = ends.map(|end| Factor { name: format!("{layer}.{end}"), is_transposed });
            factors.iter().any(|factor| self.places.contains_key(&factor.name)).then_some(factors)
        };
        let has = |name: &str| factors_of(name).is_some() || self.places.contains_key(name);
        let placement = self.family.in_safetensors(config, spec).choose(has);
        Parts {
            is_replaced: self.places.contains_key(&placement.name),
            factors: factors_of(&placement.name),
            placement,
        }
    }

    fn scale(&self, name: &str, rank: usize) -> f32 {
        let own = self.alphas.iter().find(|(end, _)| format!(".{name}").ends_with(end));
        let divisor = if self.is_stabilised { (rank as f64).sqrt() } else { rank as f64 };
        (own.map_or(self.alpha, |&(_, alpha)| alpha) / divisor) as f32
    }
}
