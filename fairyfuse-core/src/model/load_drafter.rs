//! Loads what guesses for a model: its own drafting head, an assistant, or a small model.

use std::sync::Arc;

use super::drafting_head::{Assistant, DraftingHead, Form};
use super::head::Head;
use super::load::Loader;
use super::{Draft, LoadOptions, ModelCore, Unroll};
use crate::error::{Error, Result};
use crate::format::{AttentionConfig, ModelFile, TOKENIZER};
use crate::layer::{BlockSource, Cache, Embedder, Slot, TransformerBlock};
use crate::text::Tokenizer;

impl ModelCore {
    /// `loader` is that of the model itself.
    pub(super) fn load_drafter(&mut self, loader: &Loader<'_>) -> Result<()> {
        let Draft::Model(path) = &loader.options.draft else {
            self.drafting_head = self.config().drafting_head.then(|| own_head(loader)).transpose()?;
            return Ok(());
        };
        // A declaration is for the large model's shapes.
        let unroll = if loader.options.unroll == Unroll::Full { Unroll::Auto } else { loader.options.unroll };
        let options = &LoadOptions {
            draft: Draft::Off,
            context: None,
            prompt_cache: None,
            unroll,
            ..loader.options.clone()
        };
        let file = &ModelFile::open(path)?;
        if file.manifest.config.assists.is_some() {
            self.check_vocabulary(&Tokenizer::parse(path, &file.blob(TOKENIZER)?)?)?;
            self.drafting_head =
                Some(self.assistant(&Loader { file, options, team: self.team.clone(), ..*loader })?);
        } else {
            let small = Self::load(file, options, loader.kernels)?;
            self.check_vocabulary(&small.tokenizer)?;
            self.draft_model = Some(Arc::new(small));
        }
        Ok(())
    }

    fn assistant(&self, loader: &Loader<'_>) -> Result<DraftingHead> {
        let config = loader.config();
        let is_for_another = |what: &str| {
            Error::InvalidArgument(format!(
                "the assistant is for a model with {what}; take the one that was published with this model"
            ))
        };
        let output = config.draft_output().filter(|output| output.outputs() == self.config().hidden);
        let output = output.ok_or_else(|| is_for_another("another hidden size"))?;
        let blocks = config.attentions().enumerate().map(|(index, attention)| {
            let slot = self.slot_to_lend(attention).ok_or_else(|| is_for_another("other keys and values"))?;
            TransformerBlock::load(loader, index, slot)
        });
        let assistant = Assistant {
            watch: loader.file.watch()?,
            embedder: Embedder::load(loader)?,
            head: Head::new(loader.projection(&config.head())?, config),
            output: loader.projection(&output)?,
        };
        Ok(DraftingHead {
            input: loader.projection(&config.draft_input())?,
            blocks: blocks.collect::<Result<_>>()?,
            norm: loader.norm(&config.final_norm())?,
            form: Form::Assistant(Box::new(assistant)),
        })
    }

    /// That of its last block whose keys and values are of the `wanted` kind.
    fn slot_to_lend(&self, wanted: &AttentionConfig) -> Option<Slot> {
        let kind = |it: &AttentionConfig| (it.kv_heads, it.head_dim, it.window);
        let block = self
            .config()
            .blocks
            .iter()
            .rposition(|block| block.attention().map(kind) == Some(kind(wanted)))?;
        Some(Cache::slots(self.config())[block])
    }

    /// Models of one family may differ in their special tokens, and in the padding of their vocabularies.
    fn check_vocabulary(&self, other: &Tokenizer) -> Result<()> {
        let differs = |&id: &u32| {
            let is_special = self.tokenizer.is_special(id) || other.is_special(id);
            let names = self.tokenizer.name(id).zip(other.name(id));
            !is_special && names.is_some_and(|(ours, theirs)| ours != theirs)
        };
        let Some(id) = (0..self.config().vocabulary as u32).find(differs) else { return Ok(()) };
        Err(Error::InvalidArgument(format!(
            "the draft model has another vocabulary, in which token {id} is {:?} and not {:?}; take a smaller model of \
             the same family",
            other.name(id).unwrap_or_default(),
            self.tokenizer.name(id).unwrap_or_default(),
        )))
    }
}

fn own_head(loader: &Loader<'_>) -> Result<DraftingHead> {
    let config = loader.config();
    let [of_embedding, of_state, last] = config.draft_norms().map(|spec| loader.norm(&spec));
    Ok(DraftingHead {
        input: loader.projection(&config.draft_input())?,
        blocks: vec![TransformerBlock::load(loader, config.blocks.len(), Slot::default())?],
        norm: last?,
        form: Form::Own([of_embedding?, of_state?]),
    })
}
