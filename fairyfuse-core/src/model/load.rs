//! Builds a model from its file, and settles the kernel of each layer.

use std::sync::atomic::{AtomicU64, Ordering};

use super::arithmetic::Rules;
use super::draft::PassTimes;
use super::head::Head;
use super::prompts::PromptStore;
use super::{Draft, LoadOptions, ModelCore};
use crate::error::{Error, Result};
use crate::format::{Config, MatrixSpec, ModelFile, ProjectionSpec, Role, Storage, TOKENIZER, TensorSpec};
use crate::kernel::layout::Form;
use crate::kernel::{Routines, Tuned};
use crate::layer::{
    BlockSource, Cache, Dense, Embedder, Embedding, Kernel, Linear, MOST_SHORT_WEIGHTS, Packed, Projection,
    TransformerBlock, Weights,
};
use crate::os::Team;
use crate::text::Tokenizer;

/// How many models this process has loaded.
static LOADED: AtomicU64 = AtomicU64::new(0);

impl ModelCore {
    pub(super) fn load(file: &ModelFile, options: &LoadOptions, kernels: &'static Routines) -> Result<Self> {
        let tuned = options.tuned()?;
        let team = options.team()?;
        let config = &file.manifest.config;
        if config.assists.is_some() {
            let problem =
                "this is an assistant, which can only draft; give it as the draft model of its Gemma 4";
            return Err(Error::unsupported(file.path(), problem));
        }
        if config.pooling.is_some() {
            let problem = "this is an encoder, which cannot write text; use it for embeddings or reranking, as `fairyfuse embed` and `serve` do";
            return Err(Error::unsupported(file.path(), problem));
        }
        let missing = options.missing(kernels, &file.packed_layers()?)?;
        let mut manifest = file.manifest.clone();
        manifest.config.context = options.context_within(config.context)?;
        // Without it, passes and caches have nothing to do for it.
        manifest.config.drafting_head &= options.draft == Draft::Text;
        let loader = Loader { file, options, tuned, team: team.clone(), kernels };
        let mut model = Self {
            id: LOADED.fetch_add(1, Ordering::Relaxed),
            tokenizer: Tokenizer::parse(file.path(), &file.blob(TOKENIZER)?)?,
            #[cfg(feature = "schema")]
            grammar_vocabulary: std::sync::OnceLock::new(),
            embedder: Embedder::load(&loader)?,
            blocks: Cache::slots(&manifest.config)
                .into_iter()
                .enumerate()
                .map(|(index, slot)| TransformerBlock::load(&loader, index, slot))
                .collect::<Result<_>>()?,
            norm: loader.norm(&config.final_norm())?,
            head: Head::new(loader.projection(&config.head())?, config),
            manifest,
            watch: file.watch()?,
            cpu: tuned.cpu(),
            tuned,
            team,
            kernel: options.kernel,
            prefill: options.prefill,
            rules: Rules::EXACT,
            cache_format: options.cache_format(&tuned, file.cache_cost()?)?,
            speculates: options.draft != Draft::Off,
            draft_model: None,
            drafting_head: None,
            prompts: None,
            pass_times: PassTimes::default(),
            missing,
        };
        model.rules = model.rules();
        model.load_drafter(&loader)?;
        if let Some(cache) = &options.prompt_cache {
            model.prompts = Some(PromptStore::open(cache, &file.checksums()?, &model.settings(options))?);
        }
        Ok(model)
    }

    /// All beside the model that its results, or the parts of its cache, depend on.
    fn settings(&self, LoadOptions { kernel, prefill, tuning, .. }: &LoadOptions) -> String {
        let (isa, format) = (self.cpu.isa(), self.cache_format);
        let instructions = [self.tuned.bytes.map(|it| it.name()), self.tuned.multiplier.map(|it| it.name())];
        let drafting = if self.config().drafting_head { " drafting" } else { "" };
        format!("{isa} {instructions:?} {kernel} {prefill:?} {tuning:?} {format:?}{drafting}")
    }
}

pub(super) struct Loader<'a> {
    pub file: &'a ModelFile,
    pub options: &'a LoadOptions,
    pub tuned: Tuned,
    pub team: Team,
    pub kernels: &'static Routines,
}

impl BlockSource for Loader<'_> {
    type Projection = Projection;
    type Table = Embedding;

    fn config(&self) -> &Config {
        &self.file.manifest.config
    }

    fn floats(&self, spec: &TensorSpec) -> Result<Vec<f32>> {
        self.file.floats(&spec.name(), &spec.shape)
    }

    fn projection(&self, spec: &ProjectionSpec) -> Result<Projection> {
        let layers = spec.matrices.iter().map(|spec| self.linear(spec)).collect::<Result<_>>()?;
        // Which thread reads an expert differs from token to token.
        let team = spec.matrices[0].id.expert.is_none().then_some(&self.team);
        let projection = Projection::new(layers, self.file.input_transform(spec)?, &self.tuned, team)?;
        let id = spec.matrices[0].id;
        let takes_shorts = self.options.may_round(&self.tuned)
            && (id.block.is_some() && id.expert.is_none())
            && self.config().pooling.is_some()
            && self.config().weights() <= MOST_SHORT_WEIGHTS;
        Ok(if takes_shorts { projection.with_shorts(&self.tuned, &self.team) } else { projection })
    }

    /// A tied embedding that has no tensors of its own is read out of the head's.
    fn table(&self, spec: &MatrixSpec) -> Result<Embedding> {
        let is_head = self.config().tied && spec.id.role == Role::Embedding;
        let holder = if is_head { self.config().head() } else { ProjectionSpec::of(spec.clone()) };
        if !self.file.has(&spec.tensor("weight")) {
            let transform = self.file.input_transform(&holder)?;
            match self.file.matrix(&holder.matrices[0])? {
                Storage::Packed(weights) if weights.layout.form == Form::Real => {
                    let packed = Packed::new(weights, Kernel::Permute, None, &self.team)?;
                    return Ok(Embedding::Packed(Box::new(packed), transform));
                }
                Storage::Grid(weights) if transform.order.is_empty() => return Ok(Embedding::Grid(weights)),
                _ => {}
            }
        }
        let (dtype, bytes) = self.file.dense(spec)?;
        Ok(Embedding::Dense(Dense { dtype, bytes, outputs: spec.outputs, inputs: spec.inputs }))
    }
}

impl Loader<'_> {
    fn linear(&self, spec: &MatrixSpec) -> Result<Linear> {
        let weights = match self.file.matrix(spec)? {
            Storage::Dense { dtype, values } => {
                Weights::Dense(Dense { dtype, bytes: values, outputs: spec.outputs, inputs: spec.inputs })
            }
            Storage::Grid(weights) => Weights::Grid(weights),
            Storage::Packed(weights) => {
                let specialised = self.options.specialises(self.kernels, &self.tuned, &weights);
                Weights::Packed(Packed::new(
                    weights,
                    self.options.kernel,
                    specialised.then_some(self.kernels),
                    &self.team,
                )?)
            }
        };
        let bias = spec.bias_tensor().map(|bias| self.floats(&bias)).transpose()?;
        Ok(Linear { weights, bias })
    }
}
