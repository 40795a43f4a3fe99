//! What a model file holds, and which kernels would run it, for `fairyfuse inspect`.

use std::collections::HashSet;
use std::path::Path;

use serde::Serialize;
use serde_json::{Value, json};

use super::LoadOptions;
use crate::error::Result;
use crate::format::{Config, FlatConfig, MatrixSpec, ModelFile, Outcome, PackedWeights, Storage};
use crate::kernel::attention::Format;
use crate::kernel::layout::Form;
use crate::kernel::{KernelSet, Routines, Shape, Tuned};

/// What a model is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Task {
    /// It writes text, as a [`Model`](super::Model).
    Generate,
    /// It gives a vector for a text, as an [`Encoder`](super::Encoder).
    Embed,
    /// It gives a score for a pair of texts, likewise.
    Rerank,
}

impl Task {
    pub(super) fn of(config: &Config) -> Self {
        match config.pooling.as_ref().map(|pooling| pooling.outcome) {
            None => Self::Generate,
            Some(Outcome::Vector | Outcome::UnitVector) => Self::Embed,
            Some(Outcome::Score) => Self::Rerank,
        }
    }
}

/// A summary of a model file.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ModelInfo {
    /// The version of its format.
    pub format_version: u32,
    /// The size of the file.
    pub bytes: usize,
    /// What it is for.
    pub task: Task,
    /// The most tokens that it takes by default.
    pub context: usize,
    /// The architecture in brief. Where blocks differ, it has the sizes of the first of each kind.
    pub config: Value,
    /// The architecture, block by block.
    pub description: Value,
    /// How the file was made.
    pub conversion: Value,
    /// The checkpoint's sampling defaults.
    pub sampling: Value,
    /// Whether it has a chat template.
    pub chat_template: bool,
    /// The instruction set that would run it.
    pub isa: String,
    /// How it would keep its keys and values: `f16` or `int8`.
    pub kv_cache: &'static str,
    /// The KL divergence that `int8` costs, if its conversion has estimated that.
    pub kv_cache_cost: Option<f32>,
    /// Its linear layers.
    pub layers: Vec<LayerInfo>,
    /// The shapes that a declaration needs to serve it.
    #[serde(skip)]
    pub shapes: Vec<Shape>,
}

/// A summary of a linear layer.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LayerInfo {
    /// Its name in the file.
    pub name: String,
    /// The expert that it belongs to, if it does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expert: Option<usize>,
    /// Its name, with `*` for the number of its expert.
    #[serde(skip)]
    pub common_name: String,
    /// Its real outputs.
    pub outputs: usize,
    /// Its real inputs.
    pub inputs: usize,
    /// Its stages, its planes or the bits of its codes, if it is packed.
    pub stages: Option<usize>,
    /// `complex` stages, `real` planes or a `grid`, if it is packed.
    pub form: Option<&'static str>,
    /// Whether it is packed, and yet holds the very weights of the source.
    pub exact: bool,
    /// The bytes of its weights.
    pub bytes: usize,
    /// `permute`, `masked`, `grid` or `dense`.
    pub kernel: String,
    /// `full` or `block`, for stages and planes.
    pub unroll: Option<&'static str>,
}

impl LayerInfo {
    fn new(
        kernels: &Routines,
        spec: MatrixSpec,
        storage: &Storage,
        options: &LoadOptions,
        tuned: &Tuned,
    ) -> Self {
        let MatrixSpec { id, name, outputs, inputs, .. } = spec;
        let dense = |bytes| Self {
            name,
            expert: id.expert,
            common_name: id.common_name(),
            outputs,
            inputs,
            stages: None,
            form: None,
            exact: false,
            bytes,
            kernel: "dense".into(),
            unroll: None,
        };
        match storage {
            Storage::Dense { values, .. } => dense(values.len()),
            Storage::Grid(weights) => Self {
                stages: Some(weights.shape.stages),
                form: Some("grid"),
                kernel: "grid".into(),
                ..dense(weights.bytes.len())
            },
            Storage::Packed(weights) => {
                let is_full = kernels.fully_unrolled && options.specialises(kernels, tuned, weights);
                Self {
                    stages: Some(weights.shape.stages),
                    form: Some(match weights.layout.form {
                        Form::Complex => "complex",
                        Form::Real => "real",
                    }),
                    kernel: options.kernel.to_string(),
                    unroll: Some(if is_full { "full" } else { "block" }),
                    ..dense(weights.codes.len())
                }
            }
        }
    }
}

impl ModelInfo {
    /// Reads the header of a model file.
    pub fn read<K: KernelSet>(path: &Path, options: &LoadOptions) -> Result<Self> {
        let file = ModelFile::open(path)?;
        let (tuned, kernels) = (options.tuned()?, Routines::of::<K>());
        let manifest = &file.manifest;
        let mut layers = Vec::new();
        let exact: HashSet<_> = manifest.conversion.exact.iter().collect();
        for spec in manifest.config.matrices() {
            let storage = file.matrix(&spec)?;
            let exact = exact.contains(&spec.name);
            layers.push(LayerInfo { exact, ..LayerInfo::new(kernels, spec, &storage, options, &tuned) });
        }
        let packed = file.packed_layers()?;
        options.missing(kernels, &packed)?;
        let kv_cache_cost = file.cache_cost()?;
        Ok(Self {
            format_version: file.version,
            bytes: file.bytes(),
            task: Task::of(&manifest.config),
            context: manifest
                .config
                .pooling
                .as_ref()
                .and_then(|it| it.most_tokens)
                .unwrap_or(manifest.config.context),
            config: shortest(
                &file.flat_config.clone().unwrap_or_else(|| FlatConfig::summary(&manifest.config)),
            ),
            description: shortest(&manifest.config),
            conversion: json!(manifest.conversion),
            sampling: shortest(&manifest.sampling),
            chat_template: manifest.tokens.chat_template.is_some(),
            isa: tuned.cpu().isa().to_string(),
            kv_cache: if options.cache_format(&tuned, kv_cache_cost)? == Format::F16 {
                "f16"
            } else {
                "int8"
            },
            kv_cache_cost,
            layers,
            shapes: PackedWeights::shapes(&packed),
        })
    }

    /// Checks every byte of a model file. `done` is told of the bytes as they go.
    pub fn verify(path: &Path, done: &(dyn Fn(usize) + Sync)) -> Result<()> {
        ModelFile::open(path)?.verify(done)
    }
}

/// Goes through text, so that an F32 such as 0.6 does not become 0.6000000238418579.
fn shortest(value: &impl Serialize) -> Value {
    serde_json::to_string(value).and_then(|text| serde_json::from_str(&text)).unwrap_or_default()
}
