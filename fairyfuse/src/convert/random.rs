//! Real model files of random weights, for benchmarks and examples.

use std::path::{Path, PathBuf};

use half::f16;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use safetensors::Dtype;
use serde_json::json;

use super::pack::complex_entries;
use crate::error::Result;
use crate::format::tensor_names::{INPUT_GAINS, ROW_GAINS};
use crate::format::{
    Activation, Config, Conversion, Entry, Manifest, ModelFile, NormKind, Part, Positions, Sampling,
    TOKENIZER, Tokens, Writer,
};
use crate::kernel::layout::GROUP;
use crate::os::AtomicFile;
use crate::progress::Progress;

/// A LLaMA of random weights in two stages.
#[derive(Clone, Copy, Debug)]
pub struct RandomModel {
    /// What it is called.
    pub name: &'static str,
    hidden: usize,
    intermediate: usize,
    blocks: usize,
    heads: usize,
    kv_heads: usize,
    vocabulary: usize,
    /// The seed of its weights.
    pub seed: u64,
    /// Whether it has the gains and transforms of the `rotated` level.
    pub rotated: bool,
}

impl RandomModel {
    /// The shapes of LLaMA-2-7B.
    pub const LLAMA2_7B: Self = Self {
        name: "llama2-7b",
        hidden: 4096,
        intermediate: 11008,
        blocks: 32,
        heads: 32,
        kv_heads: 32,
        vocabulary: 32000,
        seed: 42,
        rotated: false,
    };
    /// The shapes of LLaMA-2-13B.
    pub const LLAMA2_13B: Self = Self {
        name: "llama2-13b",
        hidden: 5120,
        intermediate: 13824,
        blocks: 40,
        heads: 40,
        kv_heads: 40,
        ..Self::LLAMA2_7B
    };
    /// The shapes of LLaMA-2-70B.
    pub const LLAMA2_70B: Self = Self {
        name: "llama2-70b",
        hidden: 8192,
        intermediate: 28672,
        blocks: 80,
        heads: 64,
        kv_heads: 8,
        ..Self::LLAMA2_7B
    };
    const EXAMPLE: Self = Self {
        name: "example",
        hidden: 64,
        intermediate: 96,
        blocks: 2,
        heads: 2,
        kv_heads: 1,
        vocabulary: 256,
        seed: 0,
        rotated: false,
    };

    /// The path of its file in `folder`, which is written unless it is there.
    pub fn file_in(&self, folder: &Path, mut progress: impl FnMut(Progress<'_>)) -> Result<PathBuf> {
        let name =
            format!("random-{}-{}{}.fairy", self.name, self.seed, if self.rotated { "-rotated" } else { "" });
        let path = folder.join(name);
        let manifest = self.manifest();
        if ModelFile::open(&path).is_ok_and(|file| file.manifest.conversion == manifest.conversion) {
            return Ok(path);
        }
        let tokenizer = byte_tokenizer();
        let entries = self.entries(&manifest.config);
        let all = [Entry::new(TOKENIZER, Dtype::U8, &[tokenizer.len()])]
            .into_iter()
            .chain(entries.iter().map(|(entry, _)| entry.clone()));
        let mut writer = Writer::new(AtomicFile::create(&path)?, &manifest, all.collect())?;
        writer.write(TOKENIZER, tokenizer.as_bytes())?;
        let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
        let total = entries.len() as u64;
        for (done, (entry, inputs)) in (1..).zip(&entries) {
            writer.write(&entry.name, &contents(entry, *inputs, &mut rng))?;
            progress(Progress::Step { task: "writing random weights", done, total });
        }
        writer.finish()?;
        Ok(path)
    }

    fn manifest(&self) -> Manifest {
        let Self { hidden, intermediate, blocks, heads, kv_heads, vocabulary, .. } = *self;
        let config = Config {
            family: "llama".into(),
            vocabulary,
            hidden,
            intermediate,
            blocks,
            heads,
            kv_heads,
            head_dim: hidden / heads,
            context: 4096,
            positions: Positions::Rotary { theta: 10_000.0, scaling: None },
            norm: NormKind::Rms,
            norm_epsilon: 1e-5,
            activation: Activation::Silu,
            gated: true,
            fused_qkv: false,
            qk_norm: false,
            qkv_bias: false,
            output_bias: false,
            mlp_bias: false,
            tied: false,
            windows: Vec::new(),
        };
        let conversion = Conversion {
            source: self.name.into(),
            method: "random".into(),
            level: None,
            stages: 2,
            bits: None,
            notices: Vec::new(),
            fingerprint: self.seed.to_string(),
        };
        let shapes = config.matrices().map(|spec| [spec.outputs, spec.inputs, 2]).collect();
        Manifest {
            config,
            shapes,
            tokens: Tokens::default(),
            sampling: Sampling::default(),
            conversion,
            group: GROUP,
        }
    }

    /// Each tensor, with the inputs of the matrix that it belongs to.
    fn entries(&self, config: &Config) -> Vec<(Entry, usize)> {
        let entries = config.parts().into_iter().map(|part| match part {
            Part::Table(spec) => {
                vec![(Entry::new(spec.tensor("weight"), Dtype::F16, &[spec.outputs, spec.inputs]), 1)]
            }
            Part::Norm(spec) => vec![(Entry::new(spec.tensors().0, Dtype::F32, &[spec.width]), 1)],
            Part::Projection(projection) | Part::Head(projection) => {
                let inputs = projection.matrices[0].inputs;
                let gains =
                    self.rotated.then(|| Entry::new(projection.tensor(INPUT_GAINS), Dtype::F32, &[inputs]));
                let packed = projection.matrices.iter().flat_map(|spec| {
                    let row_gains =
                        self.rotated.then(|| Entry::new(spec.tensor(ROW_GAINS), Dtype::F32, &[spec.outputs]));
                    complex_entries(spec, 2).into_iter().chain(row_gains)
                });
                let fan_in = |entry: &Entry| if entry.name.ends_with("gains") { 1 } else { inputs };
                gains.into_iter().chain(packed).map(|entry| (entry.clone(), fan_in(&entry))).collect()
            }
        });
        entries.flatten().collect()
    }
}

/// Values that keep activations near one, as a trained model's are.
fn contents(entry: &Entry, inputs: usize, rng: &mut ChaCha8Rng) -> Vec<u8> {
    let mut bytes = vec![0; entry.bytes()];
    match entry.dtype {
        Dtype::F16 => {
            bytes.as_chunks_mut().0.fill_with(|| f16::from_f32(rng.random_range(-1.0..1.0)).to_le_bytes())
        }
        Dtype::F32 => {
            // PhaseQuant's two scales for Gaussian weights, in standard deviations of the real matrix.
            let stages: &[f32] = if entry.shape.len() == 2 { &[0.80, 0.36] } else { &[1.0] };
            for (at, value) in bytes.as_chunks_mut().0.iter_mut().enumerate() {
                *value = (stages[at / 4 % stages.len()] * rng.random_range(0.95..1.05)
                    / (inputs as f32).sqrt())
                .to_le_bytes();
            }
        }
        _ => rng.fill_bytes(&mut bytes),
    }
    bytes
}

/// A `tokenizer.json` with one token per byte.
fn byte_tokenizer() -> String {
    let vocabulary: serde_json::Map<_, _> =
        (0..256).map(|byte| (format!("<0x{byte:02X}>"), json!(byte))).collect();
    let model = json!({"type": "BPE", "vocab": vocabulary, "merges": [], "byte_fallback": true});
    json!({"model": model, "decoder": {"type": "ByteFallback"}}).to_string()
}

/// A tiny model for the examples in the documentation. Panics if it cannot be written.
pub fn example_file() -> PathBuf {
    RandomModel::EXAMPLE.file_in(&std::env::temp_dir(), |_| ()).expect("the temporary folder is writable")
}
