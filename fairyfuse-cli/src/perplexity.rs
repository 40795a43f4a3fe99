//! `fairyfuse perplexity`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use fairyfuse::{Context, ConvertOptions, Model};
use serde_json::json;

use crate::arguments::{ModelArguments, at_least};
use crate::terminal::{self, Meter};

#[derive(Args)]
pub struct Arguments {
    /// The text to score, or - for standard input
    file: PathBuf,
    /// Tokens per window [default: 512, or the model's context if that is shorter]
    #[arg(long, value_name = "N", value_parser = at_least(2))]
    context: Option<usize>,
    /// Keep only the first N tokens of the text
    #[arg(long, value_name = "N", value_parser = at_least(2))]
    max_tokens: Option<usize>,
    /// Also report how far the model's predictions are from those of this one, with its KV cache in F16
    #[arg(long, value_name = "OTHER")]
    compare: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    model: ModelArguments,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let text = arguments.model.converting.read(&arguments.file)?;
    let model = arguments.model.load()?;
    let other = arguments.compare.as_ref().map(|other| {
        arguments.model.running.load_reference(&fairyfuse::prepare(
            other,
            &ConvertOptions::default(),
            Meter::reporter(),
        )?)
    });
    let other = other.transpose()?;
    let longest =
        other.iter().fold(model.context_length(), |longest, other| longest.min(other.context_length()));
    let window = arguments.context.unwrap_or(longest.min(512));
    if window > longest {
        bail!("--context is {window}, but the model's context is {longest}; ask for no more");
    }
    let encode =
        |model: &Model| model.tokenizer().encode_start(&text, arguments.max_tokens.unwrap_or(usize::MAX));
    let tokens = encode(&model)?;
    if let Some(other) = &other
        && (other.vocabulary_size() != model.vocabulary_size() || encode(other)? != tokens)
    {
        bail!("the two models have different vocabularies; compare conversions of one checkpoint");
    }
    if tokens.len().min(window) < 2 {
        bail!(
            "{} has too few tokens to score ({}); give a longer text",
            arguments.file.display(),
            tokens.len()
        );
    }
    report(&score(&model, other.as_ref(), &tokens, window)?, window, other.is_some(), arguments.json)
}

/// Sums over the scored tokens.
#[derive(Default)]
struct Totals {
    tokens: usize,
    loss: f64,
    other_loss: f64,
    divergence: f64,
    agreements: usize,
}

fn score(model: &Model, other: Option<&Model>, tokens: &[u32], window: usize) -> Result<Totals> {
    let mut context = model.context();
    let mut other = other.map(Model::context);
    let mut totals = Totals::default();
    let mut meter = Meter::default();
    for (index, window) in tokens.chunks(window).enumerate().filter(|(_, window)| window.len() > 1) {
        meter.show("scoring", (totals.tokens + index) as u64, tokens.len() as u64);
        context.rewind(0);
        match &mut other {
            None => totals.loss -= context.score(window)?.into_iter().map(f64::from).sum::<f64>(),
            Some(other) => compare(&mut context, other, window, &mut totals)?,
        }
        totals.tokens += window.len() - 1;
    }
    if (totals.loss + totals.other_loss).is_finite() {
        Ok(totals)
    } else {
        Err(fairyfuse::Error::NotFinite.into())
    }
}

fn compare(
    context: &mut Context<'_>,
    other: &mut Context<'_>,
    window: &[u32],
    totals: &mut Totals,
) -> Result<()> {
    /// Tokens for which the other model's logits are held at a time.
    const HELD: usize = 64;
    other.rewind(0);
    for (tokens, next) in window.chunks(HELD).zip(window[1..].chunks(HELD)) {
        let mut held = Vec::new();
        other.feed_each(tokens, |_, logits| held.push(log_softmax(logits)))?;
        context.feed_each(tokens, |at, logits| {
            let Some(&next) = next.get(at) else { return };
            let ours = log_softmax(logits);
            let theirs = &held[at];
            let logprob =
                |logprobs: &[f32]| logprobs.get(next as usize).map_or(f64::NAN, |&logprob| logprob.into());
            let likeliest =
                |logprobs: &[f32]| (0..logprobs.len()).max_by(|&a, &b| logprobs[a].total_cmp(&logprobs[b]));
            totals.loss -= logprob(&ours);
            totals.other_loss -= logprob(theirs);
            totals.divergence += theirs
                .iter()
                .zip(&ours)
                .map(|(theirs, ours)| f64::from(theirs.exp() * (theirs - ours)))
                .sum::<f64>();
            totals.agreements += usize::from(likeliest(&ours) == likeliest(theirs));
        })?;
    }
    Ok(())
}

fn log_softmax(logits: &[f32]) -> Vec<f32> {
    let largest = logits.iter().copied().fold(f32::MIN, f32::max);
    let total = logits.iter().map(|logit| f64::from((logit - largest).exp())).sum::<f64>().ln() as f32;
    logits.iter().map(|logit| logit - largest - total).collect()
}

fn report(totals: &Totals, window: usize, compared: bool, as_json: bool) -> Result<()> {
    let tokens = totals.tokens;
    let mean = |total: f64| total / totals.tokens as f64;
    let perplexity = mean(totals.loss).exp();
    let other = mean(totals.other_loss).exp();
    let divergence = mean(totals.divergence);
    let agreement = mean(totals.agreements as f64);
    let mut object = json!({"perplexity": perplexity, "tokens": tokens, "context": window});
    let mut text = format!("perplexity {perplexity:.4} over {tokens} tokens, in windows of {window}");
    if compared {
        for (key, value) in
            [("other_perplexity", other), ("kl_divergence", divergence), ("top_token_agreement", agreement)]
        {
            object[key] = json!(value);
        }
        text += &format!(
            "\nthe other model's {other:.4}; KL divergence from it {divergence:.5}; top-token agreement {:.1}%",
            100.0 * agreement
        );
    }
    if as_json { terminal::line(object) } else { terminal::line(text) }
}
