//! A few blocks that guess the token after the next, from a hidden state of the model and the next token.
//!
//! ```text
//! x      = input · [embedding of token t, hidden state before t]
//! state  = norm(blocks(x))
//! logits = head · state              for token t + 1, whose guess takes `state` for the hidden state before it
//! ```
//!
//! A model's own head normalises both halves of its input, and has keys and values for every position, which each pass of
//! the model adds to the cache. An assistant reads those of the model, all its guesses are at one position, and a matrix
//! takes its state to the model's width.

use super::head::Head;
use super::{ModelCore, RunState};
use crate::error::Result;
use crate::layer::{
    Activations, Arithmetic, Cache, Embedder, Embedding, Inference, Input, Norm, Pass, Place, Projection,
    Segment, TransformerBlock,
};
use crate::os::{Aligned, Watch};

pub(crate) struct DraftingHead {
    pub(super) input: Projection,
    pub(super) blocks: Vec<TransformerBlock<Projection>>,
    pub(super) norm: Norm,
    pub(super) form: Form,
}

pub(super) enum Form {
    /// With the norms of the embedding and of the hidden state.
    Own([Norm; 2]),
    Assistant(Box<Assistant>),
}

pub(super) struct Assistant {
    pub watch: Watch,
    /// For its RoPEs.
    pub embedder: Embedder<Embedding>,
    pub head: Head,
    pub output: Projection,
}

/// The two halves of a drafting head's input, with a row for each token, and both side by side.
#[derive(Default)]
pub(crate) struct DraftInput {
    embedded: Aligned<f32>,
    hidden: Aligned<f32>,
    joined: Aligned<f32>,
}

impl DraftingHead {
    pub fn is_own(&self) -> bool {
        matches!(self.form, Form::Own(_))
    }

    /// The output matrix of its guesses.
    pub fn head<'a>(&'a self, model: &'a ModelCore) -> &'a Head {
        if let Form::Assistant(assistant) = &self.form { &assistant.head } else { &model.head }
    }

    /// Takes the hidden states of a pass, which `state` has for each token of `segments`, into their caches.
    pub fn remember(
        &self,
        model: &ModelCore,
        state: &mut RunState,
        segments: &mut [Segment<'_>],
        arithmetic: Arithmetic,
    ) {
        let width = model.config().hidden;
        let x = &state.activations.x;
        let (before, mut first) = (state.draft_input.hidden.resize(x.len()), 0);
        for Segment { cache, tokens, drafted, .. } in segments.iter_mut() {
            let own = &x[first..][..tokens.len() * width];
            let earlier = [cache.hidden_state_before(cache.len() - tokens.len())]
                .into_iter()
                .chain(own.chunks(width).map(Some));
            for (before, earlier) in before[first..][..own.len()].chunks_mut(width).zip(earlier) {
                match earlier {
                    Some(state) => before.copy_from_slice(state),
                    // At the start, or where a sequence was taken up in the middle of a pass. Only drafts depend on it.
                    None => before.fill(0.0),
                }
            }
            cache.keep_hidden_states(&own[own.len().saturating_sub((1 + *drafted) * width)..], width);
            first += own.len();
        }
        if self.is_own() {
            self.join(model, state, segments.iter().flat_map(Segment::places), arithmetic);
            let RunState { executor, activations: Activations { branch, scratch, .. }, .. } = state;
            let mut pass = Pass { executor, projector: &mut Inference(arithmetic), scratch };
            self.blocks.iter().for_each(|block| block.remember(&mut pass, branch, segments));
        }
    }

    /// Runs one `token` after the `hidden` state, which then becomes that before the next. It leaves what its
    /// [`head`](Self::head) takes in `state`. The `cache` must be [one for drafts](Cache::for_drafts).
    pub fn step(
        &self,
        model: &ModelCore,
        state: &mut RunState,
        cache: &mut Cache,
        token: u32,
        hidden: &mut [f32],
    ) -> Result<()> {
        let (arithmetic, place) = (
            model.decoding(),
            [Place { token, position: cache.len(), is_long: cache.is_long(), token_type: 0 }],
        );
        model.check_tokens(cache.len(), &[token])?;
        let embedder = match &self.form {
            Form::Own(_) => cache.grow(1, 0).map(|()| &model.embedder),
            Form::Assistant(assistant) => assistant.watch.check().map(|()| &assistant.embedder),
        }?;
        embedder.prepare(&state.executor, place.into_iter(), &mut state.activations.scratch);
        state.draft_input.hidden.resize(hidden.len()).copy_from_slice(hidden);
        self.join(model, state, place.into_iter(), arithmetic);
        std::mem::swap(&mut state.activations.x, &mut state.activations.branch);

        state.run(
            &self.blocks,
            &mut [Segment { cache, tokens: &[token], scored: 1, drafted: 0 }],
            arithmetic,
        )?;
        let RunState { executor, activations: Activations { x, .. }, .. } = state;
        self.norm.apply_to_rows(executor, x);
        match &self.form {
            Form::Own(_) => hidden.copy_from_slice(x),
            Form::Assistant(it) => {
                it.output.all().apply(executor, arithmetic, Input::stored(x, x.len()), hidden)
            }
        }
        Ok(())
    }

    /// Sets `branch` to the start of its residual stream, from the tokens of `places` and the hidden states before them.
    fn join(
        &self,
        model: &ModelCore,
        state: &mut RunState,
        places: impl Iterator<Item = Place>,
        arithmetic: Arithmetic,
    ) {
        let RunState { executor, activations, draft_input: DraftInput { embedded, hidden, joined }, .. } =
            state;
        let width = model.config().hidden;
        model.embedder.embed(executor, places, embedded.resize(hidden.len()));
        if let Form::Own([of_embedding, of_state]) = &self.form {
            of_embedding.apply_to_rows(executor, embedded);
            of_state.apply_to_rows(executor, hidden);
        }
        let halves = embedded.chunks(width).zip(hidden.chunks(width)).flat_map(<[_; 2]>::from);
        joined
            .resize(2 * hidden.len())
            .chunks_mut(width)
            .zip(halves)
            .for_each(|(out, half)| out.copy_from_slice(half));
        let (input, joined) = (self.input.all(), Input::stored(joined, 2 * width));
        input.apply(executor, arithmetic, joined, activations.branch.resize(joined.rows * input.outputs()));
    }
}
