//! Builds a model from its file, and settles the kernel of each layer.

use std::marker::PhantomData;
use std::path::Path;

use super::{Model, Positions};
use crate::format::{self, MatrixSpec, ModelFile, NormSpec, ProjectionSpec, Storage, TOKENIZER};
use crate::kernel::Cpu;
use crate::layer::{Block, Dense, Linear, Norm, Packed, Projection, Rope, Weights};
use crate::os::Team;
use crate::{Builtin, KernelSet, LoadOptions, Result, Tokenizer};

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
        let (cpu, team, config) = (options.cpu()?, options.team()?, &file.manifest.config);
        let shapes = config.matrices().filter_map(|spec| match file.matrix(&spec) {
            Ok(Storage::Packed { shape, .. }) => Some(shape),
            _ => None,
        });
        let missing = options.missing::<K>(shapes)?;
        let loader = Loader::<K> { file, options, cpu, team: team.clone(), kernels: PhantomData };
        let positions = match &config.positions {
            format::Positions::Rotary { theta, scaling } => {
                Positions::Rotary(Rope::new(config.head_dim, *theta, scaling.as_ref()))
            }
            format::Positions::Learned => Positions::Learned(loader.table(&config.position_table())?),
        };
        Ok(Self {
            tokenizer: Tokenizer::parse(file.path(), &file.blob(TOKENIZER)?)?,
            embedding: loader.table(&config.embedding())?,
            positions,
            blocks: (0..config.blocks)
                .map(|index| {
                    Block::load(
                        config,
                        (index, index),
                        |spec| loader.norm(spec),
                        |spec| loader.projection(spec),
                    )
                })
                .collect::<Result<_>>()?,
            norm: loader.norm(&config.final_norm())?,
            head: loader.projection(&config.head())?,
            manifest: file.manifest.clone(),
            cpu,
            team,
            kernel: options.kernel,
            prefill: options.prefill,
            missing,
            kernels: PhantomData,
        })
    }
}

struct Loader<'a, K> {
    file: &'a ModelFile,
    options: &'a LoadOptions,
    cpu: Cpu,
    team: Team,
    kernels: PhantomData<K>,
}

impl<K: KernelSet> Loader<'_, K> {
    fn table(&self, spec: &MatrixSpec) -> Result<Dense> {
        let (dtype, bytes) = self.file.dense(spec)?;
        Ok(Dense { dtype, bytes, outputs: spec.outputs, inputs: spec.inputs })
    }

    fn norm(&self, spec: &NormSpec) -> Result<Norm> {
        Norm::load(spec, self.file.manifest.config.norm_epsilon, |name| self.file.floats(name, &[spec.width]))
    }

    fn projection(&self, spec: &ProjectionSpec) -> Result<Projection> {
        let gains = Some(spec.input_gains()).filter(|name| self.file.has(name));
        let gains = gains.map(|name| self.file.floats(&name, &[spec.matrices[0].inputs])).transpose()?;
        Projection::new(
            spec.matrices.iter().map(|spec| self.linear(spec)).collect::<Result<_>>()?,
            gains,
            self.cpu,
            &self.team,
        )
    }

    fn linear(&self, spec: &MatrixSpec) -> Result<Linear> {
        let weights = match self.file.matrix(spec)? {
            Storage::Dense { dtype, values } => {
                Weights::Dense(Dense { dtype, bytes: values, outputs: spec.outputs, inputs: spec.inputs })
            }
            Storage::Packed { shape, codes, scales, row_gains } => {
                let mut packed = Packed::new(shape, codes, &scales, row_gains);
                packed.specialised = self.options.specialises::<K>(self.cpu, shape);
                Weights::Packed(packed.for_kernel(self.options.kernel, &self.team)?)
            }
        };
        let bias = spec.bias.then(|| self.file.floats(&spec.tensor("bias"), &[spec.outputs])).transpose()?;
        Ok(Linear { weights, bias })
    }
}
