//! Real model files of random weights, for benchmarks and examples.

use std::path::{Path, PathBuf};

use half::f16;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use safetensors::Dtype;
use serde_json::json;

use super::pack::{complex_entries, plane_entries};
use crate::error::Result;
use crate::format::tensor_names::{INPUT_GAINS, ROW_GAINS};
use crate::format::{
    Activation, AttentionConfig, BlockConfig, Config, Conversion, DeltaNetConfig, Entry, ExpertsConfig,
    FeedForwardConfig, Gate, Manifest, MatrixSpec, MixerConfig, MlpConfig, ModelFile, Part, Role, RopeConfig,
    RouterConfig, Sampling, TOKENIZER, Tokens, Writer,
};
use crate::kernel::Shape;
use crate::kernel::layout::{GROUP, Layout};
use crate::os::AtomicFile;
use crate::progress::Progress;

/// The form of random weights.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum RandomWeights {
    /// Two complex stages.
    Fairy2i,
    /// Two real planes with a scale for every 128 inputs, as Ternary Bonsai has.
    Ternary,
    /// One such plane, as Bonsai has.
    Binary,
}

/// What the blocks of a random model are made of.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Blocks {
    Llama,
    /// Three in four have DeltaNet, whose value heads are twice as many as the heads of attention.
    Qwen35,
    /// With 128 experts, of which a token takes 8.
    Qwen3Moe,
}

/// A model of random weights.
#[derive(Clone, Copy, Debug)]
pub struct RandomModel {
    /// What it is called.
    pub name: &'static str,
    kind: Blocks,
    hidden: usize,
    intermediate: usize,
    blocks: usize,
    heads: usize,
    kv_heads: usize,
    vocabulary: usize,
    /// The seed of its weights.
    pub seed: u64,
    /// Their form.
    pub weights: RandomWeights,
    /// Whether it has the gains and transforms of the `rotated` level.
    pub rotated: bool,
}

impl RandomModel {
    /// The shapes of LLaMA-2-7B.
    pub const LLAMA2_7B: Self = Self {
        name: "llama2-7b",
        kind: Blocks::Llama,
        hidden: 4096,
        intermediate: 11008,
        blocks: 32,
        heads: 32,
        kv_heads: 32,
        vocabulary: 32000,
        seed: 42,
        weights: RandomWeights::Fairy2i,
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
    /// The shapes of Bonsai 2 4B, which are those of Qwen3.5-4B.
    pub const BONSAI2_4B: Self = Self {
        name: "bonsai2-4b",
        kind: Blocks::Qwen35,
        hidden: 2560,
        intermediate: 9216,
        heads: 16,
        kv_heads: 4,
        vocabulary: 248_320,
        weights: RandomWeights::Ternary,
        ..Self::LLAMA2_7B
    };
    /// The shapes of Qwen3-30B-A3B.
    pub const QWEN3_30B_A3B: Self = Self {
        name: "qwen3-30b-a3b",
        kind: Blocks::Qwen3Moe,
        hidden: 2048,
        intermediate: 768,
        blocks: 48,
        kv_heads: 4,
        vocabulary: 151_936,
        weights: RandomWeights::Ternary,
        ..Self::LLAMA2_7B
    };
    const EXAMPLE: Self = Self {
        name: "example",
        kind: Blocks::Llama,
        hidden: 64,
        intermediate: 96,
        blocks: 2,
        heads: 2,
        kv_heads: 1,
        vocabulary: 256,
        seed: 0,
        weights: RandomWeights::Fairy2i,
        rotated: false,
    };

    /// One block that is large enough for the speed of one token to matter.
    #[cfg(test)]
    pub(crate) const ONE_BLOCK: Self =
        Self { name: "example-one-block", hidden: 2048, intermediate: 11008, blocks: 1, ..Self::EXAMPLE };

    /// A tiny model with three blocks of DeltaNet and one of attention.
    #[cfg(test)]
    pub(crate) const WITH_DELTA_NET: Self =
        Self { name: "example-delta-net", kind: Blocks::Qwen35, blocks: 4, heads: 1, ..Self::EXAMPLE };

    /// A tiny model whose vocabulary has several groups of tiles, and ends within a tile.
    #[cfg(test)]
    pub(crate) const MANY_WORDS: Self = Self {
        name: "example-many-words",
        vocabulary: 4100,
        weights: RandomWeights::Ternary,
        ..Self::EXAMPLE
    };

    /// The path of its file in `folder`, which is written unless it is there.
    pub fn file_in(&self, folder: &Path, mut progress: impl FnMut(Progress<'_>)) -> Result<PathBuf> {
        let form = match self.weights {
            RandomWeights::Fairy2i if self.rotated => "-rotated",
            RandomWeights::Fairy2i => "",
            RandomWeights::Ternary => "-ternary",
            RandomWeights::Binary => "-binary",
        };
        let path = folder.join(format!("random-{}-{}{form}.fairy", self.name, self.seed));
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
        for (done, (entry, contents)) in (1..).zip(&entries) {
            writer.write(&entry.name, &contents.draw(entry, &mut rng))?;
            progress(Progress::Step { task: "writing random weights", done, total });
        }
        writer.finish()?;
        Ok(path)
    }

    fn config(&self) -> Config {
        let Self { hidden, intermediate, blocks, heads, kv_heads, vocabulary, .. } = *self;
        let attention = |head_dim: usize, turned: usize| AttentionConfig {
            heads,
            kv_heads,
            head_dim,
            rope: Some(RopeConfig { turned, theta: 10_000.0, scaling: None }),
            qk_norms: self.kind != Blocks::Llama,
            ..AttentionConfig::default()
        };
        let mlp = MlpConfig::gated(intermediate, Activation::Silu);
        let (family, attention, feed_forward) = match self.kind {
            Blocks::Llama => {
                ("llama", attention(hidden / heads, hidden / heads), FeedForwardConfig::Mlp(mlp))
            }
            Blocks::Qwen35 => {
                let gated = AttentionConfig { gate: Some(Gate::PerValue), ..attention(256, 64) };
                ("qwen3_5", gated, FeedForwardConfig::Mlp(mlp))
            }
            Blocks::Qwen3Moe => {
                let router = RouterConfig::USUAL;
                let experts = ExpertsConfig { count: 128, per_token: 8, expert: mlp, router, shared: None };
                ("qwen3_moe", attention(128, 128), FeedForwardConfig::Experts(experts))
            }
        };
        let block = BlockConfig::plain(MixerConfig::Attention(attention), feed_forward);
        let mut config = Config {
            family: family.into(),
            context: 4096,
            norm_epsilon: 1e-5,
            ..Config::plain(vocabulary, hidden, vec![block; blocks])
        };
        let delta_net = DeltaNetConfig {
            key_heads: heads,
            value_heads: 2 * heads,
            key_dim: 128,
            value_dim: 128,
            taps: 4,
        };
        config.give_mixer(&MixerConfig::DeltaNet(delta_net), |block| {
            self.kind == Blocks::Qwen35 && block % 4 != 3
        });
        config
    }

    fn manifest(&self) -> Manifest {
        let config = self.config();
        let conversion = Conversion {
            source: self.name.into(),
            method: "random".into(),
            stages: self.stages(),
            fingerprint: self.seed.to_string(),
            ..Conversion::default()
        };
        let packed = config.matrices().filter(|spec| !spec.stays_dense);
        let shapes = packed.map(|spec| [spec.outputs, spec.inputs, self.stages()]).collect();
        Manifest {
            config,
            shapes,
            tokens: Tokens::default(),
            sampling: Sampling::default(),
            conversion,
            group: GROUP,
        }
    }

    fn stages(&self) -> usize {
        if self.weights == RandomWeights::Binary { 1 } else { 2 }
    }

    fn entries(&self, config: &Config) -> Vec<(Entry, Contents)> {
        let mut entries = Vec::new();
        let gains = |name: String, width: usize| (Entry::new(name, Dtype::F32, &[width]), Contents::Gains);
        let dense = |spec: &MatrixSpec, size: f32| {
            (
                Entry::new(spec.tensor("weight"), Dtype::F16, &[spec.outputs, spec.inputs]),
                Contents::Dense { size },
            )
        };
        for part in config.parts() {
            match part {
                Part::Table(spec) => entries.push(dense(&spec, 1.0)),
                Part::Floats(spec) => {
                    let contents =
                        if spec.id.role == Role::DeltaRates { Contents::Same(-0.1) } else { Contents::Gains };
                    entries.push((Entry::new(spec.name(), Dtype::F32, &spec.shape), contents));
                }
                Part::Projection(projection) | Part::Head(projection) => {
                    let rotated = self.rotated && self.weights == RandomWeights::Fairy2i;
                    entries
                        .extend(rotated.then(|| gains(projection.tensor(INPUT_GAINS), projection.inputs())));
                    for spec in &projection.matrices {
                        entries.extend(spec.bias_tensor().map(|bias| gains(bias.name(), spec.outputs)));
                        if spec.stays_dense {
                            entries.push(dense(spec, (spec.inputs as f32).sqrt().recip()));
                            continue;
                        }
                        entries.extend(self.packed_entries(spec));
                        entries.extend(rotated.then(|| gains(spec.tensor(ROW_GAINS), spec.outputs)));
                    }
                }
            }
        }
        entries
    }

    fn packed_entries(&self, spec: &MatrixSpec) -> Vec<(Entry, Contents)> {
        let size = (spec.inputs as f32).sqrt().recip();
        if self.weights == RandomWeights::Fairy2i {
            let contents = [Contents::Codes, Contents::StageScales { size }];
            return complex_entries(spec, self.stages()).into_iter().zip(contents).collect();
        }
        let layout = Layout::real(Shape::new(spec.outputs, spec.inputs, self.stages()), true);
        let contents = [Contents::ScaledPlanes(layout), Contents::Same(size / self.stages() as f32)];
        plane_entries(spec, layout).into_iter().zip(contents).collect()
    }
}

/// What a tensor holds. The values keep activations near one, as a trained model's are.
#[derive(Clone, Copy)]
enum Contents {
    /// F16 values up to this `size`.
    Dense {
        size: f32,
    },
    Gains,
    Codes,
    /// For weights of about this `size`.
    StageScales {
        size: f32,
    },
    ScaledPlanes(Layout),
    Same(f32),
}

impl Contents {
    fn draw(self, entry: &Entry, rng: &mut ChaCha8Rng) -> Vec<u8> {
        /// PhaseQuant's two scales for Gaussian weights, in standard deviations of the real matrix.
        const STAGE_SCALES: [f32; 2] = [0.80, 0.36];
        let near_one = |rng: &mut ChaCha8Rng| rng.random_range(0.95..1.05_f32);
        let mut bytes = vec![0; entry.bytes()];
        match self {
            Self::Dense { size } => {
                bytes
                    .as_chunks_mut()
                    .0
                    .fill_with(|| f16::from_f32(rng.random_range(-size..size)).to_le_bytes());
            }
            Self::Gains => bytes.as_chunks_mut().0.fill_with(|| near_one(rng).to_le_bytes()),
            Self::Codes => rng.fill_bytes(&mut bytes),
            Self::StageScales { size } => {
                for (at, value) in bytes.as_chunks_mut().0.iter_mut().enumerate() {
                    *value = (STAGE_SCALES[at / 4] * near_one(rng) * size).to_le_bytes();
                }
            }
            Self::ScaledPlanes(layout) => {
                rng.fill_bytes(&mut bytes);
                for tile in 0..layout.tiles {
                    for block in 0..layout.blocks() {
                        let scales = &mut bytes[layout.piece(tile, block)][..layout.scale_bytes()];
                        scales.as_chunks_mut().0.fill_with(|| f16::from_f32(near_one(rng)).to_le_bytes());
                    }
                }
            }
            Self::Same(value) => bytes.as_chunks_mut().0.fill(value.to_le_bytes()),
        }
        bytes
    }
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
