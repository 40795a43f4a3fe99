//! How a context reads the prompt of a reply: from the disk as far as it is there, and then pass by pass.

use super::context_core::pass_size;
use super::{ContextCore, ModelCore, Stops};
use crate::error::Result;
use crate::layer::{MOST_TOKENS, Segment};
use crate::progress::{Progress, Report};

/// Fewer tokens than this report no progress.
const LEAST_REPORTED: usize = 128;

impl ContextCore {
    /// Takes more of `prompt` from the model's prompt cache, after [`rewind_for`](Self::rewind_for). Returns where to save
    /// the rest, if it is to be saved.
    pub fn restore(&mut self, prompt: &[u32]) -> Option<Stops> {
        let stops = self.model.prompts.as_ref().and(Stops::new(&self.cache, prompt.len()))?;
        self.drop_unfinished();
        let stops = self.model.prompts.as_ref()?.restore(&mut self.cache, prompt, stops, &self.model.team);
        let held = self.tokens.len().max(self.cache.len());
        self.tokens.extend_from_slice(&prompt[self.tokens.len()..held]);
        self.arithmetics.resize(held, self.model.arithmetic(prompt.len(), false));
        Some(stops)
    }

    /// Runs what it lacks of `prompt`, and leaves the logits. After an error it holds the passes that have ended.
    pub fn read(&mut self, prompt: &[u32], stops: Option<Stops>, report: Report<'_>) -> Result<()> {
        self.drop_unfinished();
        self.catch_up()?;
        let (model, start) = (&*self.model, self.tokens.len());
        // A saved prompt gets the same bits, however much of it was found.
        let arithmetic = model.arithmetic(prompt.len() - if stops.is_some() { 0 } else { start }, false);
        let [before, after] = [start, prompt.len()].map(|len| model.products(len));
        let mut tell = |end: usize| {
            if prompt.len() - start >= LEAST_REPORTED {
                let (done, total) = (model.products(end) - before, after - before);
                report(Progress::Step { task: "reading the prompt", done, total });
            }
        };
        while let first = self.tokens.len()
            && first < prompt.len()
        {
            tell(first);
            let stop = stops.and_then(|stops| stops.after(first));
            let end = first + pass_size(stop.unwrap_or(prompt.len()) - first, MOST_TOKENS);
            let (tokens, scored) = (&prompt[first..end], usize::from(end == prompt.len()));
            let segment = Segment { cache: &mut self.cache, tokens, scored, drafted: 0 };
            model
                .forward(&mut self.state, &mut [segment], arithmetic)
                .inspect_err(|_| self.cache.truncate(first))?;
            self.tokens.extend_from_slice(tokens);
            self.arithmetics.resize(end, arithmetic);
            if let Some(prompts) = model.prompts.as_ref().filter(|_| stop == Some(end)) {
                prompts.save(&self.cache, prompt);
            }
        }
        tell(prompt.len());
        self.has_logits = true;
        Ok(())
    }
}

impl ModelCore {
    /// The millions of products in a prompt of `len` tokens. Later tokens take longer, so this tells time better than they do.
    fn products(&self, len: usize) -> u64 {
        let attention = self.config().blocks.iter().filter_map(|block| block.attention()).map(|sizes| {
            let window = sizes.window.unwrap_or(len).min(len);
            2.0 * sizes.q_width() as f64 * window as f64 * (len as f64 - window as f64 / 2.0)
        });
        ((self.weights_of_blocks() as f64 * len as f64 + attention.sum::<f64>()) / 1e6) as u64
    }
}
