//! How to choose tokens, and when to stop.

use std::sync::Arc;

use super::{Budget, Shelter};
use crate::error::{Error, Result};
use crate::format::Sampling;
#[cfg(feature = "schema")]
use crate::schema::{Gbnf, Grammar, Schema};

/// How to generate. What is left as `None` takes the checkpoint's own default.
///
/// Penalties apply first, then the temperature, top-k, top-p and min-p, as in `transformers`.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// let mut options = fairyfuse::GenerateOptions::default();
/// options.temperature = Some(0.8);
/// options.seed = Some(42);
/// options.stop.push("\n\n".into());
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GenerateOptions {
    /// The most tokens to generate; 128 by default.
    pub max_tokens: usize,
    /// Zero is greedy. If the checkpoint is greedy but a filter below is set, the default is 1.
    pub temperature: Option<f32>,
    /// Keeps this many of the likeliest tokens. Zero keeps all.
    pub top_k: Option<usize>,
    /// Keeps the fewest likeliest tokens whose probabilities add up to this.
    pub top_p: Option<f32>,
    /// Keeps the tokens that are at least this share as likely as the likeliest.
    pub min_p: Option<f32>,
    /// Divides the positive logits, and multiplies the negative ones, of tokens in the prompt or the reply.
    pub repeat_penalty: Option<f32>,
    /// Is taken off the logit of each token that the reply has.
    pub presence_penalty: f32,
    /// Is taken off a token's logit for each time that the reply has it.
    pub frequency_penalty: f32,
    /// Amounts to add to the logits of some tokens.
    pub logit_bias: Vec<(u32, f32)>,
    /// The same seed gives the same tokens, with any number of threads. By default it is random.
    pub seed: Option<u64>,
    /// The reply ends before the first of these, or of the checkpoint's own, that appears in it. They may spell
    /// special tokens. In a chat they count only in the answer, and not in reasoning or a call.
    pub stop: Vec<String>,
    /// Ids that end the reply, beside the checkpoint's EOS ids.
    pub stop_tokens: Vec<u32>,
    /// How many of the likeliest tokens to report beside each chosen one.
    pub alternatives: usize,
    /// Makes the reply one JSON value that fits this schema, unless `max_tokens` or `stop` cuts it short.
    #[cfg(feature = "schema")]
    pub schema: Option<Schema>,
    /// Makes the reply a text of this grammar, likewise. In a chat, the model then does not think.
    #[cfg(feature = "schema")]
    pub gbnf: Option<Gbnf>,
    /// A chat's grammar, which takes the place of the schema's.
    #[cfg(feature = "schema")]
    pub(crate) grammar: Option<Grammar>,
    /// Whether the text has the special tokens that mark reasoning and tool calls.
    pub(crate) shows_markers: bool,
    /// Tells the parts of a chat's reply in which no stop string counts.
    pub(crate) shelter: Option<Arc<dyn Shelter>>,
    /// For the reasoning that the shelter finds.
    pub(crate) budget: Option<Budget>,
}

impl Default for GenerateOptions {
    fn default() -> Self {
        Self {
            max_tokens: 128,
            temperature: None,
            top_k: None,
            top_p: None,
            min_p: None,
            repeat_penalty: None,
            presence_penalty: 0.0,
            frequency_penalty: 0.0,
            logit_bias: Vec::new(),
            seed: None,
            stop: Vec::new(),
            stop_tokens: Vec::new(),
            alternatives: 0,
            #[cfg(feature = "schema")]
            schema: None,
            #[cfg(feature = "schema")]
            gbnf: None,
            #[cfg(feature = "schema")]
            grammar: None,
            shows_markers: false,
            shelter: None,
            budget: None,
        }
    }
}

impl GenerateOptions {
    /// Checks that every option is in range, which needs no model.
    pub fn check(&self) -> Result<()> {
        self.sampling(Sampling::default()).map(drop)
    }

    pub(super) fn sampling(&self, defaults: Sampling) -> Result<Sampling> {
        let filters = self.top_k.is_some() || self.top_p.is_some() || self.min_p.is_some();
        let sampling = Sampling {
            temperature: self.temperature.unwrap_or(if filters && defaults.temperature == 0.0 {
                1.0
            } else {
                defaults.temperature
            }),
            top_k: self.top_k.unwrap_or(defaults.top_k),
            top_p: self.top_p.unwrap_or(defaults.top_p),
            min_p: self.min_p.unwrap_or(defaults.min_p),
            repeat_penalty: self.repeat_penalty.unwrap_or(defaults.repeat_penalty),
        };
        sampling.check().map_err(Error::InvalidArgument)?;
        let mut amounts = [self.presence_penalty, self.frequency_penalty]
            .into_iter()
            .chain(self.logit_bias.iter().map(|bias| bias.1));
        if let Some(amount) = amounts.find(|amount| !(-1000.0..=1000.0).contains(amount)) {
            return Err(Error::InvalidArgument(format!(
                "a penalty or a bias must be from -1000 to 1000, not {amount}"
            )));
        }
        #[cfg(feature = "schema")]
        if self.schema.is_some() && self.gbnf.is_some() {
            return Err(Error::InvalidArgument(
                "a reply cannot be held to both a schema and a grammar; leave one of the two out".into(),
            ));
        }
        if self.stop.iter().any(String::is_empty) {
            return Err(Error::InvalidArgument(
                "a stop string is empty, and would end the reply at once; leave it out".into(),
            ));
        }
        Ok(sampling)
    }
}
