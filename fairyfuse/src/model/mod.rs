//! A loaded model, its forward pass, and the contexts that run it.

#![forbid(unsafe_code)]

mod arithmetic;
mod context;
mod draft;
mod forward;
mod handle;
mod info;
mod load;
mod options;

use std::marker::PhantomData;
use std::sync::Arc;

pub use context::{Cancel, Context};
pub(crate) use draft::Drafter;
pub(crate) use forward::RunState;
pub use info::{LayerInfo, ModelInfo};
pub use options::{Draft, LoadOptions, Prefill, Unroll};

use self::arithmetic::Rules;
use self::draft::PassTimes;
use self::handle::Handle;
use crate::error::Result;
use crate::format::{Config, Manifest};
use crate::kernel::{Builtin, Cpu, Isa, KernelSet, Shape, Tuned};
use crate::layer::{Dense, Embedding, Half, Kernel, Linear, Norm, Projection, Rope, TransformerBlock};
use crate::os::{Team, Watch};
#[cfg(feature = "schema")]
use crate::schema::{Constraint, Grammar, Vocabulary};
use crate::text::Tokenizer;

/// A model's weights and tokenizer. It never changes, so threads can share it, each with a [`Context`].
///
/// `K` is the set of specialised kernels that its layers call.
///
/// ```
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
    /// No other model of this process has the same.
    pub(crate) id: u64,
    pub(crate) manifest: Manifest,
    watch: Watch,
    tokenizer: Tokenizer,
    /// Built when a grammar first needs it.
    #[cfg(feature = "schema")]
    grammar_vocabulary: std::sync::OnceLock<Arc<Vocabulary>>,
    pub(crate) cpu: Cpu,
    tuned: Tuned,
    pub(crate) team: Team,
    kernel: Kernel,
    prefill: Prefill,
    rules: Rules,
    speculates: bool,
    draft_model: Option<Arc<Self>>,
    pub(crate) pass_times: PassTimes,
    missing: Vec<Shape>,
    embedding: Embedding,
    positions: Positions,
    blocks: Vec<TransformerBlock<Projection>>,
    norm: Norm,
    head: Projection,
    kernels: PhantomData<K>,
}

enum Positions {
    Learned(Dense),
    Rotary(Rope),
}

impl<K: KernelSet> Model<K> {
    /// An empty context.
    pub fn context(&self) -> Context<'_, K> {
        Context::new(Handle::Borrowed(self))
    }

    /// An empty context that keeps the model alive, so that it can move into a thread or an async task.
    ///
    /// ```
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
        &self.manifest.conversion.source
    }

    /// The temperature that the checkpoint asks for. Zero is greedy.
    pub fn default_temperature(&self) -> f32 {
        self.manifest.sampling.temperature
    }

    /// The model's tokenizer.
    pub fn tokenizer(&self) -> &Tokenizer {
        &self.tokenizer
    }

    /// The ids that [`Tokenizer::encode`] gives, but a text far beyond the context is refused at little cost.
    pub fn encode_prompt(&self, text: &str) -> Result<Vec<u32>> {
        self.tokenizer.encode_prompt(text, self.context_length(), |text| self.tokenizer.encode(text))
    }

    /// The most tokens that a context can hold.
    pub fn context_length(&self) -> usize {
        self.config().context
    }

    /// The number of logits per token.
    pub fn vocabulary_size(&self) -> usize {
        self.config().vocabulary
    }

    /// The instruction set that the model runs on.
    pub fn isa(&self) -> Isa {
        self.cpu.isa()
    }

    /// The kernel of its packed layers.
    pub fn kernel(&self) -> Kernel {
        self.kernel
    }

    /// The threads that work on each context, the caller's included.
    pub fn threads(&self) -> usize {
        self.team.size()
    }

    /// The model's shapes for which `K` has no kernel, and which run on the any-shape ones.
    pub fn missing_shapes(&self) -> &[Shape] {
        &self.missing
    }

    /// Fails if the model's file has been overwritten in place, as by `cp`. Every pass checks this first. A file that is
    /// renamed over it, as FairyFuse's own are, does no harm.
    pub fn check_file(&self) -> Result<()> {
        self.watch.check()
    }

    pub(crate) fn config(&self) -> &Config {
        &self.manifest.config
    }

    /// The start of a reply that is held to `grammar`.
    #[cfg(feature = "schema")]
    pub(crate) fn constraint(&self, grammar: &Grammar) -> Result<Constraint> {
        if let Some(vocabulary) = self.grammar_vocabulary.get() {
            return grammar.start(vocabulary);
        }
        let vocabulary = Vocabulary::new(&self.tokenizer, self.vocabulary_size())?;
        grammar.start(self.grammar_vocabulary.get_or_init(|| Arc::new(vocabulary)))
    }

    /// The linear layers that one token reads. Where it has a choice of experts, it takes the first.
    pub(crate) fn layers_of_a_token(&self) -> Vec<&Linear> {
        self.layers_of_blocks().into_iter().map(|(layer, _)| layer).chain(&self.head.layers).collect()
    }

    /// The same without the head. Each comes with the number of layers that tokens could take in its place.
    fn layers_of_blocks(&self) -> Vec<(&Linear, usize)> {
        let mut layers = Vec::new();
        for block in &self.blocks {
            let projections =
                Half::BOTH.into_iter().filter_map(|half| block.reader_and_writer(half)).flatten();
            layers.extend(projections.flat_map(|projection| &projection.layers).map(|layer| (layer, 1)));
            if let Some(experts) = block.experts() {
                layers.extend(experts.router.layers.iter().map(|layer| (layer, 1)));
                let alternatives = experts.downs.len() / experts.sizes.per_token;
                for expert in 0..experts.sizes.per_token {
                    let own = experts.up.of_expert(expert).layers.iter().chain(&experts.downs[expert].layers);
                    layers.extend(own.map(|layer| (layer, alternatives)));
                }
            }
        }
        layers
    }
}

impl<K: KernelSet> std::fmt::Debug for Model<K> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Model")
            .field("config", self.config())
            .field("isa", &self.isa())
            .finish_non_exhaustive()
    }
}
