//! How far a model's predictions are from a reference's, as `fairyfuse perplexity --compare` measures it.

use anyhow::{Result, ensure};
use fairyfuse::Model;

const TOKENS: usize = 2048;
const WINDOW: usize = 512;

/// The start of a text, and the reference's logits for each of its windows.
pub struct Reference {
    windows: Vec<(Vec<u32>, Vec<f32>)>,
    vocabulary: usize,
}

impl Reference {
    pub fn new(model: &Model, text: &str) -> Result<Self> {
        Self::of(model, text, |tokens| logits(model, tokens))
    }

    /// The same where the `model` only splits the text.
    pub fn of(model: &Model, text: &str, logits: impl Fn(&[u32]) -> Result<Vec<f32>>) -> Result<Self> {
        let tokens = model.tokenizer().encode_start(text, TOKENS)?;
        ensure!(tokens.len() == TOKENS, "a text has {} tokens, and {TOKENS} are needed", tokens.len());
        // The last token of a window has no next one to predict.
        let windows = tokens.chunks(WINDOW).map(|window| &window[..WINDOW - 1]);
        let windows = windows.map(|window| Ok((window.to_vec(), logits(window)?)));
        Ok(Self { windows: windows.collect::<Result<_>>()?, vocabulary: model.vocabulary_size() })
    }

    /// The mean of KL(reference ‖ other), where `other` gives the logits for each token of a window.
    pub fn divergence(&self, other: impl Fn(&[u32]) -> Result<Vec<f32>>) -> Result<f64> {
        let mut divergences = Vec::new();
        for (tokens, wanted) in &self.windows {
            let found = other(tokens)?;
            ensure!(found.len() == wanted.len(), "the two models have different vocabularies");
            let rows = wanted.chunks(self.vocabulary).zip(found.chunks(self.vocabulary));
            divergences.extend(rows.map(|(wanted, found)| kl_divergence(wanted, found)));
        }
        Ok(divergences.iter().sum::<f64>() / divergences.len() as f64)
    }
}

/// The logits that follow each of `tokens`.
pub fn logits(model: &Model, tokens: &[u32]) -> Result<Vec<f32>> {
    let mut all = Vec::new();
    model.context().feed_each(tokens, |_, logits| all.extend_from_slice(logits))?;
    Ok(all)
}

fn kl_divergence(wanted: &[f32], found: &[f32]) -> f64 {
    log_softmax(wanted).zip(log_softmax(found)).map(|(wanted, found)| wanted.exp() * (wanted - found)).sum()
}

fn log_softmax(logits: &[f32]) -> impl Iterator<Item = f64> {
    let largest = logits.iter().copied().fold(f32::MIN, f32::max);
    let total: f64 = logits.iter().map(|logit| f64::from((logit - largest).exp())).sum();
    let offset = f64::from(largest) + total.ln();
    logits.iter().map(move |&logit| f64::from(logit) - offset)
}
