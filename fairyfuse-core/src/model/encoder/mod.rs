//! Models that read a whole text, and give a vector or a score for it.

mod options;
mod pass;

use std::path::Path;

use rayon::prelude::*;

pub use self::options::EmbedOptions;
use self::pass::{Network, in_passes};
use super::{LoadOptions, Task};
use crate::error::{Error, Result};
use crate::format::{Manifest, ModelFile, Outcome, TOKENIZER};
use crate::kernel::{Builtin, KernelSet, Routines};
use crate::text::{Passage, Tokenizer};

/// A model for embeddings, or a cross-encoder for reranking. Threads can share it.
///
/// A text's result is the same to the bit, whatever other texts go with it.
///
/// ```no_run
/// # use fairyfuse_core as fairyfuse;
/// use fairyfuse::{ConvertOptions, EmbedOptions, Encoder, LoadOptions};
///
/// let path = fairyfuse::prepare("sentence-transformers/all-MiniLM-L6-v2", &ConvertOptions::default(), |_| ())?;
/// let encoder = Encoder::load(path, &LoadOptions::default())?;
/// let vectors = encoder.embed(&["A cat sleeps.", "A kitten naps."], &EmbedOptions::default())?;
/// let cosine: f32 = vectors[0].iter().zip(&vectors[1]).map(|(a, b)| a * b).sum();
/// # Ok::<(), fairyfuse::Error>(())
/// ```
pub struct Encoder {
    manifest: Manifest,
    tokenizer: Tokenizer,
    network: Network,
    outcome: Outcome,
    most_tokens: usize,
}

impl Encoder {
    /// Maps a `.fairy` file, to run on the [`Builtin`] kernels.
    pub fn load(path: impl AsRef<Path>, options: &LoadOptions) -> Result<Self> {
        Self::load_with(path, options, Builtin)
    }

    /// The same on a set from [`kernels!`](crate::kernels).
    pub fn load_with<K: KernelSet>(
        path: impl AsRef<Path>,
        options: &LoadOptions,
        _kernels: K,
    ) -> Result<Self> {
        let file = ModelFile::open(path.as_ref())?;
        let config = &file.manifest.config;
        let Some(pooling) = &config.pooling else {
            let problem = "this model writes text, and has no pooling; give one that was made for embeddings or for reranking";
            return Err(Error::unsupported(file.path(), problem));
        };
        options.check_for_encoder()?;
        let context = options.context_within(config.context)?;
        Ok(Self {
            tokenizer: Tokenizer::parse(file.path(), &file.blob(TOKENIZER)?)?,
            network: Network::load(&file, pooling, options, Routines::of::<K>())?,
            outcome: pooling.outcome,
            most_tokens: options.context.or(pooling.most_tokens).unwrap_or(context),
            manifest: file.manifest.clone(),
        })
    }

    /// A vector for each of `texts`.
    pub fn embed(&self, texts: &[impl AsRef<str> + Sync], options: &EmbedOptions) -> Result<Vec<Vec<f32>>> {
        self.encode(&self.passages(None, texts, options)?, options)
    }

    /// For each of `documents`, a logit that is higher the better it answers the `query`.
    pub fn rerank(
        &self,
        query: &str,
        documents: &[impl AsRef<str> + Sync],
        options: &EmbedOptions,
    ) -> Result<Vec<f32>> {
        Ok(self.encode(&self.passages(Some(query), documents, options)?, options)?.concat())
    }

    /// The first half of [`embed`](Self::embed), or with a `query` of [`rerank`](Self::rerank). It checks all that can be
    /// wrong with the input.
    pub fn passages(
        &self,
        query: Option<&str>,
        texts: &[impl AsRef<str> + Sync],
        options: &EmbedOptions,
    ) -> Result<Vec<Passage>> {
        self.check(query.is_some(), options)?;
        let prefix = options.prefix(&self.manifest.tokens)?;
        let (tokenizer, most) = (&self.tokenizer, self.most_tokens);
        let query = query.map(|query| tokenizer.part(&format!("{prefix}{query}"), most)).transpose()?;
        let passage = |(index, text): (usize, &str)| {
            let parts = match &query {
                Some(query) => (query.clone(), Some(tokenizer.part(text, most)?)),
                None => (tokenizer.part(&format!("{prefix}{text}"), most)?, None),
            };
            match tokenizer.passage(parts, most)? {
                (passage, tokens) if tokens <= most || options.truncate => self.checked(index, passage),
                (_, tokens) => Err(Error::TextTooLong { index, tokens, most }),
            }
        };
        let passages: Vec<_> = texts.par_iter().map(AsRef::as_ref).enumerate().map(passage).collect();
        passages.into_iter().collect()
    }

    /// The same for texts that are ids already. Nothing is added to them.
    pub fn passages_of_tokens(
        &self,
        texts: &[impl AsRef<[u32]>],
        options: &EmbedOptions,
    ) -> Result<Vec<Passage>> {
        self.check(false, options)?;
        let most = if options.truncate { self.most_tokens } else { usize::MAX };
        let passage = |ids: &[u32]| Passage { tokens: ids[..ids.len().min(most)].into(), second: usize::MAX };
        texts.iter().enumerate().map(|(index, ids)| self.checked(index, passage(ids.as_ref()))).collect()
    }

    /// Cuts `passages` into portions that each take a moment, and keep all threads busy. Between two, a caller can show
    /// progress or stop.
    pub fn portions<'p>(&self, passages: &'p [Passage]) -> impl Iterator<Item = &'p [Passage]> + use<'p> {
        /// What a thread multiplies in a fifth of a second or so.
        const PRODUCTS: usize = 1 << 34;
        in_passes(passages, (PRODUCTS / self.manifest.config.weights()).min(2048) * self.network.team.size())
    }

    /// The second half. A score is a vector of one value.
    pub fn encode(&self, passages: &[Passage], options: &EmbedOptions) -> Result<Vec<Vec<f32>>> {
        self.check(self.task() == Task::Rerank, options)?;
        passages.iter().enumerate().try_for_each(|(index, passage)| self.check_passage(index, passage))?;
        let mut vectors = self.network.run(passages)?;
        vectors.iter_mut().for_each(|vector| options.finish(vector, self.outcome));
        if vectors.iter().flatten().all(|x| x.is_finite()) { Ok(vectors) } else { Err(Error::NotFinite) }
    }

    fn check(&self, is_pair: bool, options: &EmbedOptions) -> Result<()> {
        let problem = match self.task() {
            Task::Rerank if !is_pair => {
                "this is a reranker, which scores a document for a query; for embeddings give another model"
            }
            Task::Embed if is_pair => "this model gives embeddings; for reranking give a cross-encoder",
            Task::Rerank if options.dimensions.is_some() || options.normalize.is_some() => {
                "a score has no dimensions and no norm; leave them out"
            }
            _ => return options.check_dimensions(self.dimensions()),
        };
        Err(Error::InvalidArgument(problem.into()))
    }

    fn checked(&self, index: usize, passage: Passage) -> Result<Passage> {
        self.check_passage(index, &passage).map(|()| passage)
    }

    fn check_passage(&self, index: usize, Passage { tokens, .. }: &Passage) -> Result<()> {
        let vocabulary = self.manifest.config.vocabulary;
        match tokens.iter().find(|&&id| id as usize >= vocabulary) {
            Some(&id) => Err(Error::UnknownToken { id, vocabulary }),
            None if tokens.is_empty() => {
                Err(Error::InvalidArgument(format!("the text at index {index} has no tokens; leave it out")))
            }
            None if tokens.len() > self.most_tokens => {
                Err(Error::TextTooLong { index, tokens: tokens.len(), most: self.most_tokens })
            }
            None => Ok(()),
        }
    }

    /// Whether it embeds or reranks.
    pub fn task(&self) -> Task {
        Task::of(&self.manifest.config)
    }

    /// The name of the checkpoint that it was made from.
    pub fn name(&self) -> &str {
        &self.manifest.conversion.source
    }

    /// Its tokenizer.
    pub fn tokenizer(&self) -> &Tokenizer {
        &self.tokenizer
    }

    /// The length of its vectors.
    pub fn dimensions(&self) -> usize {
        self.network.width()
    }

    /// The most tokens in a text or a pair: what the checkpoint was meant for, or else [`LoadOptions::context`].
    pub fn context_length(&self) -> usize {
        self.most_tokens
    }

    /// As [`Model::check_file`](super::Model::check_file).
    pub fn check_file(&self) -> Result<()> {
        self.network.watch.check()
    }
}

impl std::fmt::Debug for Encoder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Encoder").field("config", &self.manifest.config).finish_non_exhaustive()
    }
}
