//! A loaded model, its forward pass, and the contexts that run it.

#![forbid(unsafe_code)]

mod arithmetic;
mod context;
mod context_core;
mod core;
mod draft;
mod drafting_head;
mod encoder;
mod forward;
mod handle;
mod head;
mod info;
mod load;
mod load_drafter;
mod options;
mod prompts;
mod sequence;

use std::marker::PhantomData;
use std::path::Path;
use std::sync::Arc;

pub use context::Context;
pub(crate) use context_core::ContextCore;
pub(crate) use draft::{Drafter, Drafting, Foreseen, Understudy};
pub use encoder::{EmbedOptions, Encoder};
pub(crate) use forward::RunState;
pub use info::{LayerInfo, ModelInfo, Task};
pub use options::{Draft, KvCache, LoadOptions, Prefill, Unroll};
pub use prompts::PromptCache;
use prompts::Stops;
pub(crate) use sequence::{Scoring, SequenceCore};

pub(crate) use self::core::ModelCore;
use self::handle::Handle;
use crate::error::Result;
use crate::format::ModelFile;
use crate::kernel::{Builtin, Isa, KernelSet, Routines, Shape};
use crate::layer::Kernel;
use crate::text::Tokenizer;

/// A model's weights and tokenizer. It never changes, so threads can share it, each with a [`Context`].
///
/// `K` is the set of specialised kernels that its layers call.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// # let path = fairyfuse::unstable::example_file();
/// use fairyfuse::{LoadOptions, Model};
///
/// let model = Model::load(&path, &LoadOptions::default())?;
/// let prompt = model.tokenizer().encode("The history of")?;
/// std::thread::scope(|scope| {
///     for _ in 0..2 {
///         scope.spawn(|| model.context().feed(&prompt).map(<[f32]>::len));
///     }
/// });
/// # Ok::<(), fairyfuse::Error>(())
/// ```
pub struct Model<K = Builtin> {
    pub(crate) core: Arc<ModelCore>,
    kernels: PhantomData<K>,
}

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
    /// # use fairyfuse_core as fairyfuse;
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
        let core = ModelCore::load(&ModelFile::open(path.as_ref())?, options, Routines::of::<K>())?;
        Ok(Self { core: Arc::new(core), kernels: PhantomData })
    }

    /// An empty context.
    pub fn context(&self) -> Context<'_, K> {
        Context::new(Handle::Borrowed(self))
    }

    /// An empty context that keeps the model alive, so that it can move into a thread or an async task.
    ///
    /// ```
    /// # use fairyfuse_core as fairyfuse;
    /// # let model = fairyfuse::unstable::example_model();
    /// let mut context = std::sync::Arc::new(model).owned_context();
    /// let thread = std::thread::spawn(move || context.feed(&[1, 2]).map(<[f32]>::len));
    /// assert_eq!(thread.join().unwrap()?, 256);
    /// # Ok::<(), fairyfuse::Error>(())
    /// ```
    pub fn owned_context(self: &Arc<Self>) -> Context<'static, K> {
        Context::new(Handle::Shared(Arc::clone(self)))
    }

    /// The name of the checkpoint that it was made from.
    pub fn name(&self) -> &str {
        &self.core.manifest.conversion.source
    }

    /// The temperature that the checkpoint asks for. Zero is greedy.
    pub fn default_temperature(&self) -> f32 {
        self.core.manifest.sampling.temperature
    }

    /// The model's tokenizer.
    pub fn tokenizer(&self) -> &Tokenizer {
        &self.core.tokenizer
    }

    /// The ids that [`Tokenizer::encode`] gives, but a text far beyond the context is refused at little cost.
    pub fn encode_prompt(&self, text: &str) -> Result<Vec<u32>> {
        self.core
            .tokenizer
            .encode_prompt(text, self.context_length(), |text| self.core.tokenizer.encode(text))
    }

    /// The most tokens that a context can hold.
    pub fn context_length(&self) -> usize {
        self.core.config().context
    }

    /// The number of logits per token.
    pub fn vocabulary_size(&self) -> usize {
        self.core.config().vocabulary
    }

    /// The instruction set that the model runs on.
    pub fn isa(&self) -> Isa {
        self.core.cpu.isa()
    }

    /// The kernel of its packed layers.
    pub fn kernel(&self) -> Kernel {
        self.core.kernel
    }

    /// Whether any of its layers has stages or planes, which [that kernel](Self::kernel) runs. Others are dense or on a grid.
    pub fn uses_kernel(&self) -> bool {
        self.core.layers_of_a_token().iter().any(|layer| layer.layout().is_some())
    }

    /// The threads that work on each context, the caller's included.
    pub fn threads(&self) -> usize {
        self.core.team.size()
    }

    /// The model's shapes for which `K` has no kernel, and which run on the any-shape ones.
    pub fn missing_shapes(&self) -> &[Shape] {
        &self.core.missing
    }

    /// Fails if the model's file has been overwritten in place, as by `cp`. Every pass checks this first. A file that is
    /// renamed over it, as FairyFuse's own are, does no harm.
    pub fn check_file(&self) -> Result<()> {
        self.core.watch.check()
    }
}

impl<K: KernelSet> std::fmt::Debug for Model<K> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Model")
            .field("config", self.core.config())
            .field("isa", &self.isa())
            .finish_non_exhaustive()
    }
}
