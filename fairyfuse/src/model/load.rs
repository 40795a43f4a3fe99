//! Builds a model from its file, and settles the kernel of each layer.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::arithmetic::Rules;
use super::draft::PassTimes;
use super::head::Head;
use super::prompts::PromptStore;
use super::{Draft, LoadOptions, ModelCore, Unroll};
use crate::error::{Error, Result};
use crate::format::{Config, MatrixSpec, ModelFile, ProjectionSpec, Role, Storage, TOKENIZER, TensorSpec};
use crate::kernel::layout::Form;
use crate::kernel::{Routines, Tuned};
use crate::layer::{
    BlockSource, Cache, Dense, Embedder, Embedding, Kernel, Linear, Packed, Projection, TransformerBlock,
    Weights,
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
        let missing = options.missing(kernels, &file.packed_layers()?)?;
        let mut manifest = file.manifest.clone();
        manifest.config.context = options.context_within(config.context)?;
        let loader = Loader { file, options, tuned, team: team.clone(), kernels };
        let mut model = Self {
            id: LOADED.fetch_add(1, Ordering::Relaxed),
            tokenizer: Tokenizer::parse(file.path(), &file.blob(TOKENIZER)?)?,
            #[cfg(feature = "schema")]
            grammar_vocabulary: std::sync::OnceLock::new(),
            embedder: Embedder::load(&loader)?,
            blocks: Cache::slots(config)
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
            prompts: None,
            pass_times: PassTimes::default(),
            missing,
        };
        model.rules = model.rules();
        if let Draft::Model(path) = &options.draft {
            model.draft_model = Some(Arc::new(model.load_draft_model(path, options, kernels)?));
        }
        if let Some(cache) = &options.prompt_cache {
            model.prompts = Some(PromptStore::open(cache, &file.checksums()?, &model.settings(options))?);
        }
        Ok(model)
    }

    /// All beside the model that its results depend on.
    fn settings(&self, LoadOptions { kernel, prefill, tuning, .. }: &LoadOptions) -> String {
        let (isa, format) = (self.cpu.isa(), self.cache_format);
        let instructions = [self.tuned.bytes.map(|it| it.name()), self.tuned.multiplier.map(|it| it.name())];
        format!("{isa} {instructions:?} {kernel} {prefill:?} {tuning:?} {format:?}")
    }

    fn load_draft_model(
        &self,
        path: &Path,
        options: &LoadOptions,
        kernels: &'static Routines,
    ) -> Result<Self> {
        // A declaration is for the large model's shapes.
        let unroll = if options.unroll == Unroll::Full { Unroll::Auto } else { options.unroll };
        let options =
            LoadOptions { draft: Draft::Off, context: None, prompt_cache: None, unroll, ..options.clone() };
        let small = Self::load(&ModelFile::open(path)?, &options, kernels)?;
        // Models of one family may differ in their special tokens, and in the padding of their vocabularies.
        let differs = |&id: &u32| {
            let is_special = self.tokenizer.is_special(id) || small.tokenizer.is_special(id);
            let names = self.tokenizer.name(id).zip(small.tokenizer.name(id));
            !is_special && names.is_some_and(|(ours, theirs)| ours != theirs)
        };
        match (0..self.config().vocabulary as u32).find(differs) {
            None => Ok(small),
            Some(id) => Err(Error::InvalidArgument(format!(
                "the draft model has another vocabulary, in which token {id} is {:?} and not {:?}; take a smaller \
                 model of the same family",
                small.tokenizer.name(id).unwrap_or_default(),
                self.tokenizer.name(id).unwrap_or_default(),
            ))),
        }
    }
}

struct Loader<'a> {
    file: &'a ModelFile,
    options: &'a LoadOptions,
    tuned: Tuned,
    team: Team,
    kernels: &'static Routines,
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
        Projection::new(layers, self.file.input_transform(spec)?, &self.tuned, team)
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
