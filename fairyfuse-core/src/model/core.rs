//! A loaded model, whatever its set of kernels. [`Model`](super::Model) is a shell around it.

use std::sync::Arc;

use super::Prefill;
use super::arithmetic::Rules;
use super::draft::PassTimes;
use super::drafting_head::DraftingHead;
use super::head::Head;
use super::prompts::PromptStore;
#[cfg(feature = "schema")]
use crate::error::Result;
use crate::format::{Config, Manifest};
use crate::kernel::attention::Format;
use crate::kernel::{Cpu, Shape, Tuned};
use crate::layer::{Cache, Embedder, Embedding, Kernel, Linear, Norm, Projection, TransformerBlock};
use crate::os::{Team, Watch};
#[cfg(feature = "schema")]
use crate::schema::{Constraint, Grammar, Vocabulary};
use crate::text::Tokenizer;

pub(crate) struct ModelCore {
    /// No other model of this process has the same.
    pub id: u64,
    pub manifest: Manifest,
    pub(super) watch: Watch,
    pub tokenizer: Tokenizer,
    /// Built when a grammar first needs it.
    #[cfg(feature = "schema")]
    pub(super) grammar_vocabulary: std::sync::OnceLock<Arc<Vocabulary>>,
    pub cpu: Cpu,
    pub(super) tuned: Tuned,
    pub team: Team,
    pub(super) kernel: Kernel,
    pub(super) prefill: Prefill,
    pub(super) rules: Rules,
    pub(super) cache_format: Format,
    pub(super) speculates: bool,
    pub(super) draft_model: Option<Arc<Self>>,
    /// Its own, or an assistant.
    pub(super) drafting_head: Option<DraftingHead>,
    pub prompts: Option<PromptStore>,
    pub pass_times: PassTimes,
    pub(super) missing: Vec<Shape>,
    pub(super) embedder: Embedder<Embedding>,
    pub(super) blocks: Vec<TransformerBlock<Projection>>,
    pub(super) norm: Norm,
    pub(super) head: Head,
}

impl ModelCore {
    pub fn config(&self) -> &Config {
        &self.manifest.config
    }

    /// An empty one.
    pub fn cache(&self) -> Cache {
        Cache::new(self.config(), self.cache_format)
    }

    /// The start of a reply that is held to `grammar`.
    #[cfg(feature = "schema")]
    pub fn constraint(&self, grammar: &Grammar) -> Result<Constraint> {
        if let Some(vocabulary) = self.grammar_vocabulary.get() {
            return grammar.start(vocabulary);
        }
        let vocabulary = Vocabulary::new(&self.tokenizer, self.config().vocabulary)?;
        grammar.start(self.grammar_vocabulary.get_or_init(|| Arc::new(vocabulary)))
    }

    /// The linear layers that one token reads. Where it has a choice of experts, it takes the first.
    pub fn layers_of_a_token(&self) -> Vec<&Linear> {
        self.layers_of_blocks().into_iter().map(|(layer, _)| layer).chain([self.head.layer()]).collect()
    }

    /// The bytes of those.
    pub fn bytes_of_a_token(&self) -> usize {
        self.layers_of_a_token().iter().map(|layer| layer.bytes().len()).sum()
    }

    /// The millions of products in a prompt of `len` tokens. Later tokens take longer, so this tells time better than they do.
    pub(super) fn products(&self, len: usize) -> u64 {
        let attention = self.config().blocks.iter().filter_map(|block| block.attention()).map(|sizes| {
            let window = sizes.window.unwrap_or(len).min(len);
            2.0 * sizes.q_width() as f64 * window as f64 * (len as f64 - window as f64 / 2.0)
        });
        ((self.weights_of_blocks() as f64 * len as f64 + attention.sum::<f64>()) / 1e6) as u64
    }

    /// The weights that one token reads, without the head's.
    pub(super) fn weights_of_blocks(&self) -> usize {
        self.layers_of_blocks().iter().map(|(layer, _)| layer.inputs() * layer.outputs()).sum()
    }

    /// The layers that have those. Each comes with the number of layers that tokens could take in its place.
    pub(super) fn layers_of_blocks(&self) -> Vec<(&Linear, usize)> {
        let mut layers = Vec::new();
        for block in &self.blocks {
            let projections = block.branches().iter().flat_map(|&branch| block.projections(branch));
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
