//! What a model file holds, and which kernels would run it, for `fairyfuse inspect`.

use std::path::Path;

use serde::Serialize;
use serde_json::{Value, json};

use crate::format::{ModelFile, Storage};
use crate::{KernelSet, LoadOptions, Result, Shape};

/// A summary of a model file.
#[derive(Serialize)]
pub struct ModelInfo {
    /// The version of its format.
    pub format_version: u32,
    /// The size of the file.
    pub bytes: usize,
    /// The architecture.
    pub config: Value,
    /// How the file was made.
    pub conversion: Value,
    /// The checkpoint's sampling defaults.
    pub sampling: Value,
    /// Whether it has a chat template.
    pub chat_template: bool,
    /// The instruction set that would run it.
    pub isa: String,
    /// Its linear layers.
    pub layers: Vec<LayerInfo>,
    /// Its distinct packed shapes.
    #[serde(skip)]
    pub shapes: Vec<Shape>,
}

/// A summary of a linear layer.
#[derive(Serialize)]
pub struct LayerInfo {
    /// Its name in the file.
    pub name: String,
    /// Its real outputs.
    pub outputs: usize,
    /// Its real inputs.
    pub inputs: usize,
    /// Its stages, if it is packed.
    pub stages: Option<usize>,
    /// The bytes of its weights.
    pub bytes: usize,
    /// `permute`, `masked` or `dense`.
    pub kernel: String,
    /// `full` or `block`, if it is packed.
    pub unroll: Option<&'static str>,
}

impl ModelInfo {
    /// Reads the header of a model file.
    pub fn read<K: KernelSet>(path: &Path, options: &LoadOptions) -> Result<Self> {
        let (file, cpu) = (ModelFile::open(path)?, options.cpu()?);
        let (manifest, mut shapes, mut layers) = (&file.manifest, Vec::new(), Vec::new());
        for spec in manifest.config.matrices() {
            let (stages, bytes, kernel, unroll) = match file.matrix(&spec)? {
                Storage::Dense { values, .. } => (None, values.len(), "dense".into(), None),
                Storage::Packed { shape, codes, .. } => {
                    shapes.extend((!shapes.contains(&shape)).then_some(shape));
                    let full = K::FULLY_UNROLLED && options.specialises::<K>(cpu, shape);
                    (
                        Some(shape.stages),
                        codes.len(),
                        options.kernel.to_string(),
                        Some(if full { "full" } else { "block" }),
                    )
                }
            };
            layers.push(LayerInfo {
                name: spec.name,
                outputs: spec.outputs,
                inputs: spec.inputs,
                stages,
                bytes,
                kernel,
                unroll,
            });
        }
        options.missing::<K>(shapes.iter().copied())?;
        Ok(Self {
            format_version: file.version,
            bytes: file.bytes(),
            config: shortest(&manifest.config),
            conversion: json!(manifest.conversion),
            sampling: shortest(&manifest.sampling),
            chat_template: manifest.tokens.chat_template.is_some(),
            isa: cpu.isa().to_string(),
            layers,
            shapes,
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
