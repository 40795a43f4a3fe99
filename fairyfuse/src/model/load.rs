//! Builds a model from its file, and settles the kernel of each layer.

use std::marker::PhantomData;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::{Draft, LoadOptions, Model, PassTimes, Positions, Rules, Unroll};
use crate::error::{Error, Result};
use crate::format::{self, Config, MatrixSpec, ModelFile, ProjectionSpec, Storage, TOKENIZER, TensorSpec};
use crate::kernel::layout::Form;
use crate::kernel::{Builtin, KernelSet, Tuned};
use crate::layer::{
    BlockSource, Dense, Embedding, Kernel, Linear, Packed, Projection, Rope, TransformerBlock, Weights,
};
use crate::os::Team;
use crate::text::Tokenizer;

/// How many models this process has loaded.
static LOADED: AtomicU64 = AtomicU64::new(0);

impl Model {
    /// Maps a `.fairy` file, to run on the [`Builtin`] kernels.
    pub fn load(path: impl AsRef<Path>, options: &LoadOptions) -> Result<Self> {
        Model::load_with(path, options, Builtin)
    }
}

impl<K: KernelSet> Model<K> {
    /// Maps a `.fairy` file, to run on a set from [`kernels!`](crate::kernels).
    ///
    /// ```
    /// # let path = fairyfuse::unstable::example_file();
    /// use fairyfuse::{Error, LoadOptions, Model, Unroll};
    ///
    /// fairyfuse::kernels! { struct TooFew; shapes = [64 x 64]; }
    ///
    /// let mut options = LoadOptions::default();
    /// assert!(!Model::load_with(&path, &options, TooFew)?.missing_shapes().is_empty());
    /// options.unroll = Unroll::Full;
    /// assert!(matches!(Model::load_with(&path, &options, TooFew), Err(Error::MissingKernels { .. })));
    /// # Ok::<(), Error>(())
    /// ```
    pub fn load_with(path: impl AsRef<Path>, options: &LoadOptions, _kernels: K) -> Result<Self> {
        Self::from_file(&ModelFile::open(path.as_ref())?, options)
    }

    pub(crate) fn from_file(file: &ModelFile, options: &LoadOptions) -> Result<Self> {
        let tuned = options.tuned()?;
        let team = options.team()?;
        let config = &file.manifest.config;
        let missing = options.missing::<K>(&file.packed_layers()?)?;
        let mut manifest = file.manifest.clone();
        manifest.config.context = options.context_within(config.context)?;
        let loader = Loader::<K> { file, options, tuned, team: team.clone(), kernels: PhantomData };
        let positions = match &config.positions {
            format::Positions::Rotary { theta, scaling } => {
                Positions::Rotary(Rope::new(config.rotary_dim(), *theta, scaling.as_ref()))
            }
            format::Positions::Learned => Positions::Learned(loader.table(&config.position_table())?),
        };
        let mut model = Self {
            id: LOADED.fetch_add(1, Ordering::Relaxed),
            tokenizer: Tokenizer::parse(file.path(), &file.blob(TOKENIZER)?)?,
            #[cfg(feature = "schema")]
            grammar_vocabulary: std::sync::OnceLock::new(),
            embedding: loader.embedding()?,
            positions,
            blocks: (0..config.blocks)
                .map(|index| TransformerBlock::load(&loader, index, 0))
                .collect::<Result<_>>()?,
            norm: loader.norm(&config.final_norm())?,
            head: loader.projection(&config.head())?,
            manifest,
            watch: file.watch()?,
            cpu: tuned.cpu(),
            tuned,
            team,
            kernel: options.kernel,
            prefill: options.prefill,
            rules: Rules::EXACT,
            speculates: options.draft != Draft::Off,
            draft_model: None,
            pass_times: PassTimes::default(),
            missing,
            kernels: PhantomData,
        };
        model.rules = model.rules();
        if let Draft::Model(path) = &options.draft {
            model.draft_model = Some(Arc::new(model.load_draft_model(path, options)?));
        }
        Ok(model)
    }

    fn load_draft_model(&self, path: &Path, options: &LoadOptions) -> Result<Self> {
        // A declaration is for the large model's shapes.
        let unroll = if options.unroll == Unroll::Full { Unroll::Auto } else { options.unroll };
        let options = LoadOptions { draft: Draft::Off, context: None, unroll, ..options.clone() };
        let small = Self::from_file(&ModelFile::open(path)?, &options)?;
        // Models of one family may differ in their special tokens, and in the padding of their vocabularies.
        let differs = |&id: &u32| {
            let is_special = self.tokenizer.is_special(id) || small.tokenizer.is_special(id);
            let names = self.tokenizer.name(id).zip(small.tokenizer.name(id));
            !is_special && names.is_some_and(|(ours, theirs)| ours != theirs)
        };
        match (0..self.vocabulary_size() as u32).find(differs) {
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

struct Loader<'a, K> {
    file: &'a ModelFile,
    options: &'a LoadOptions,
    tuned: Tuned,
    team: Team,
    kernels: PhantomData<K>,
}

impl<K: KernelSet> BlockSource for Loader<'_, K> {
    type Projection = Projection;

    fn config(&self) -> &Config {
        &self.file.manifest.config
    }

    fn floats(&self, spec: &TensorSpec) -> Result<Vec<f32>> {
        self.file.floats(&spec.name, &spec.shape)
    }

    fn projection(&self, spec: &ProjectionSpec) -> Result<Projection> {
        let layers = spec.matrices.iter().map(|spec| self.linear(spec)).collect::<Result<_>>()?;
        // Which thread reads an expert differs from token to token.
        let team = spec.matrices[0].expert.is_none().then_some(&self.team);
        Projection::new(layers, self.file.input_transform(spec)?, &self.tuned, team)
    }
}

impl<K: KernelSet> Loader<'_, K> {
    fn table(&self, spec: &MatrixSpec) -> Result<Dense> {
        let (dtype, bytes) = self.file.dense(spec)?;
        Ok(Dense { dtype, bytes, outputs: spec.outputs, inputs: spec.inputs })
    }

    /// A tied embedding that has no tensors of its own is read out of the head's planes.
    fn embedding(&self) -> Result<Embedding> {
        let config = &self.file.manifest.config;
        let own = config.embedding();
        if self.file.has(&own.tensor("weight")) {
            return self.table(&own).map(Embedding::Dense);
        }
        let holder = if config.tied { config.head() } else { ProjectionSpec::of(own.clone()) };
        match self.file.packed(&holder.matrices[0])?.filter(|weights| weights.layout.form == Form::Real) {
            Some(weights) => {
                let packed = Packed::new(weights, Kernel::Permute, false, &self.team)?;
                Ok(Embedding::Packed(Box::new(packed), self.file.input_transform(&holder)?))
            }
            None => self.table(&own).map(Embedding::Dense),
        }
    }

    fn linear(&self, spec: &MatrixSpec) -> Result<Linear> {
        let weights = match self.file.matrix(spec)? {
            Storage::Dense { dtype, values } => {
                Weights::Dense(Dense { dtype, bytes: values, outputs: spec.outputs, inputs: spec.inputs })
            }
            Storage::Packed(weights) => {
                let specialised = self.options.specialises::<K>(&self.tuned, &weights);
                Weights::Packed(Packed::new(weights, self.options.kernel, specialised, &self.team)?)
            }
        };
        let bias = spec.bias_tensor().map(|bias| self.floats(&bias)).transpose()?;
        Ok(Linear { weights, bias })
    }
}
