//! One reply's state between tokens. It is told each token's logits, by whoever runs the model.

use super::GenerateOptions;
use super::budget::Spending;
use super::guide::Guide;
use super::sampler::{Sampler, likeliest};
use super::stop::StopStrings;
use super::understudy::ReplyUnderstudy;
use super::utf8::Utf8Stream;
use crate::error::{Error, Result};
use crate::kernel::{Cpu, vector};
use crate::model::ModelCore;
use crate::text::Tokenizer;

/// How many tokens in turn may be chosen and refused, because each repeats an item of a set.
const MOST_REFUSED_TOKENS: usize = 256;

/// One step of a reply.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Piece {
    /// The text that is now certain. It lags the tokens while a character is incomplete, or while a stop
    /// string may be starting.
    pub text: String,
    /// The token that was chosen. A closing EOS is left out.
    pub token: Option<Token>,
    /// The likeliest tokens at this step, as many as [`GenerateOptions::alternatives`] asks for.
    pub alternatives: Vec<Token>,
    /// Why the reply ends here, if it does.
    pub finish: Option<FinishReason>,
    /// The closing EOS, if that was chosen.
    pub eos: Option<Token>,
    /// The stop string that ends the reply here, if one does.
    pub stop_string: Option<String>,
}

/// A token and how likely the model found it.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Token {
    /// Its id.
    pub id: u32,
    /// Its log-probability, before penalties and temperature.
    pub logprob: f32,
}

/// Why a reply ended. It prints as `stop` or `length`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FinishReason {
    /// The model chose an EOS token, wrote a stop string, or completed the value of a schema.
    Stop,
    /// It reached `max_tokens` or the end of the context, or a stop string cut the value of a schema short.
    Length,
}

impl std::fmt::Display for FinishReason {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Stop => "stop",
            Self::Length => "length",
        })
    }
}

pub(crate) struct Reply {
    cpu: Cpu,
    prompt: Vec<u32>,
    sampler: Sampler,
    guide: Option<Guide>,
    spending: Option<Spending>,
    shows_markers: bool,
    /// How many more tokens there may be.
    room: usize,
    eos: Vec<u32>,
    alternatives: usize,
    /// Whether no token so far has shown in the text.
    at_start: bool,
    utf8: Utf8Stream,
    stops: StopStrings,
}

impl Reply {
    pub fn new(model: &ModelCore, prompt: &[u32], options: &GenerateOptions) -> Result<Self> {
        let manifest = &model.manifest;
        let tokenizer = &model.tokenizer;
        let context = model.config().context;
        let prompt = Self::checked_prompt(model, prompt)?;
        options.logit_bias.iter().try_for_each(|&(id, _)| model.check_tokens(0, &[id]))?;
        let guide = Guide::start(model, options)?;
        // A stop string that the caller did not ask for must not cut a value short.
        let own_stops = if guide.is_some() { &[][..] } else { &manifest.tokens.stop };
        let mut sampler = Sampler::new(
            model.cpu,
            model.config().vocabulary,
            options.sampling(manifest.sampling)?,
            options,
            &prompt,
        );
        sampler.suppress(
            manifest.tokens.suppressed.iter().copied().filter(|&id| model.check_tokens(0, &[id]).is_ok()),
        );
        Ok(Self {
            cpu: model.cpu,
            // A grammar takes them for text.
            shows_markers: options.shows_markers || guide.is_some(),
            guide,
            spending: options
                .budget
                .as_ref()
                .zip(options.shelter.as_deref())
                .map(|(budget, reply)| Spending::new(budget, reply)),
            sampler,
            room: options.max_tokens.min(context - prompt.len()),
            eos: [&manifest.tokens.eos[..], &options.stop_tokens].concat(),
            alternatives: options.alternatives,
            at_start: prompt.iter().all(|&id| tokenizer.is_special(id)),
            utf8: Utf8Stream::new(tokenizer.has_byte_fallback()),
            stops: StopStrings::new([own_stops, &options.stop].concat(), options.shelter.as_deref()),
            prompt,
        })
    }

    /// The tokens that a reply to `prompt` follows, if the model knows them and has room for one more.
    fn checked_prompt(model: &ModelCore, prompt: &[u32]) -> Result<Vec<u32>> {
        let bos = model.manifest.tokens.bos;
        let context = model.config().context;
        let no_start = || {
            Error::InvalidArgument(
                "the prompt is empty, and the model has no BOS token to start from; give some text".into(),
            )
        };
        let prompt = if prompt.is_empty() { vec![bos.ok_or_else(no_start)?] } else { prompt.to_vec() };
        if prompt.len() >= context {
            return Err(Error::ContextFull { tokens: prompt.len(), context });
        }
        model.check_tokens(0, &prompt).map(|()| prompt)
    }

    /// Never empty.
    pub fn prompt(&self) -> &[u32] {
        &self.prompt
    }

    /// The whole of a reply that may have no tokens.
    pub fn without_room(&self) -> Option<Piece> {
        (self.room == 0).then(|| Piece {
            text: String::new(),
            token: None,
            alternatives: Vec::new(),
            finish: Some(FinishReason::Length),
            eos: None,
            stop_string: None,
        })
    }

    pub fn limit_room(&mut self, tokens: usize) {
        self.room = self.room.min(tokens);
    }

    pub fn has_grammar(&self) -> bool {
        self.guide.is_some()
    }

    /// What foresees its choices, for one draft.
    pub fn understudy(&mut self) -> ReplyUnderstudy<'_> {
        // The last token is chosen, but never runs.
        let room = self.room.saturating_sub(1);
        ReplyUnderstudy::new(&mut self.sampler, self.guide.as_ref(), &self.eos, room)
    }

    /// Chooses the next token.
    pub fn advance(&mut self, tokenizer: &Tokenizer, logits: &[f32]) -> Result<Piece> {
        let normaliser = vector::log_sum_exp(self.cpu, logits);
        if !normaliser.is_finite() {
            return Err(Error::NotFinite);
        }
        let id = self.choose(tokenizer, logits)?;
        self.sampler.record(id);
        self.spending.iter_mut().for_each(|spending| spending.record(tokenizer, id));
        self.room -= 1;
        let chosen = Some(Token { id, logprob: logits[id as usize] - normaliser });
        let (token, eos) = if self.eos.contains(&id) { (None, chosen) } else { (chosen, None) };
        let is_complete =
            eos.is_some() || self.guide.as_mut().map_or(Ok(false), |guide| guide.advance(tokenizer, id))?;
        let mut finish = if is_complete {
            Some(FinishReason::Stop)
        } else {
            (self.room == 0).then_some(FinishReason::Length)
        };

        let mut fresh = String::new();
        let is_hidden = tokenizer.is_special(id) && !(self.shows_markers && tokenizer.is_marker(id));
        if token.is_some() && is_hidden {
            self.stops.push_special(&tokenizer.name(id).unwrap_or_default(), tokenizer.is_marker(id));
        } else if token.is_some() {
            self.utf8.push(&tokenizer.token_bytes(id, std::mem::take(&mut self.at_start)), &mut fresh);
        }
        if finish.is_some() {
            self.utf8.finish(&mut fresh);
        }
        let (text, stopped) = self.stops.push(&fresh, finish.is_some());
        if stopped {
            // A client takes a reply that has stopped for valid JSON.
            let is_cut = self.guide.as_mut().is_some_and(Guide::lacks_its_end);
            finish = Some(if is_cut { FinishReason::Length } else { FinishReason::Stop });
        }
        Ok(Piece {
            text,
            token,
            alternatives: Token::likeliest(logits, normaliser, self.alternatives),
            finish,
            eos,
            stop_string: stopped.then(|| self.stops.found()).flatten(),
        })
    }

    fn choose(&mut self, tokenizer: &Tokenizer, logits: &[f32]) -> Result<u32> {
        let due = self
            .spending
            .as_ref()
            .and_then(Spending::due)
            .filter(|&id| (id as usize) < logits.len() && self.utf8.is_whole());
        let Some(guide) = &mut self.guide else {
            return Ok(due.unwrap_or_else(|| self.sampler.choose(logits, None)));
        };
        let mut allowed = guide.allowed(&self.eos)?;
        // Inside a call, a grammar makes the end of the reasoning wait.
        if let Some(id) = due.filter(|id| allowed[(id / u32::BITS) as usize] >> (id % u32::BITS) & 1 == 1) {
            return Ok(id);
        }
        for _ in 0..MOST_REFUSED_TOKENS {
            let id = self.sampler.choose(logits, Some(&allowed));
            if !guide.would_repeat(tokenizer, id) {
                return Ok(id);
            }
            allowed[(id / u32::BITS) as usize] &= !(1 << (id % u32::BITS));
            if allowed[..logits.len().div_ceil(u32::BITS as usize)].iter().all(|&word| word == 0) {
                break;
            }
        }
        Err(Error::Schema(
            "the reply can only go on by repeating an item under `uniqueItems`; ask again".into(),
        ))
    }
}

impl Token {
    /// The `count` likeliest tokens, the likeliest first.
    pub(crate) fn likeliest(logits: &[f32], normaliser: f32, count: usize) -> Vec<Self> {
        likeliest(logits, count)
            .into_iter()
            .map(|(id, logit)| Self { id, logprob: logit - normaliser })
            .collect()
    }
}
