//! Turns the events of one choice into its text, and into its tokens with their places in that text.

use std::sync::Arc;

use fairyfuse::batch::{Event, Scored};
use fairyfuse::chat::{ReplyReader, ToolCall};
use fairyfuse::{Error, FinishReason, Piece, Token, Tokenizer};
use serde_json::{Value, json};

use super::Usage;
use crate::failure::Failure;
use crate::models::PromptProgress;
use crate::request::{Form, Reasoning};

/// What a choice gains from one event, or from all of them.
#[derive(Default)]
pub(crate) struct News {
    pub is_first: bool,
    pub reasoning: String,
    pub text: String,
    pub calls: Vec<CallNews>,
    /// Whether the choice has a whole call by now.
    pub has_called: bool,
    /// The ids that were chosen.
    pub tokens: Vec<u32>,
    /// If this comes before the first news.
    pub progress: Option<PromptProgress>,
    /// That of the whole answer so far.
    pub usage: Usage,
    /// Empty unless log-probabilities are wanted.
    pub entries: Vec<Entry>,
    pub finish: Option<FinishReason>,
    pub stop_string: Option<String>,
}

/// A call, or in a stream as much of it as has been written.
pub(crate) struct CallNews {
    /// Its place among the choice's calls.
    pub index: usize,
    pub call: ToolCall,
    /// The bytes of its arguments that earlier news had.
    pub sent: usize,
    /// One that is cut short never is.
    pub is_whole: bool,
}

pub(crate) struct Entry {
    pub bytes: Vec<u8>,
    /// The characters of the prompt and the reply that come before it.
    pub offset: usize,
    /// The first token of a prompt has none.
    pub logprob: Option<f32>,
    pub alternatives: Vec<(Vec<u8>, f32)>,
}

pub(crate) struct Transcript {
    form: Form,
    prompt: Vec<u32>,
    prompt_text: Arc<str>,
    /// A prompt counts once, however many choices it has.
    counts_prompt: bool,
    /// Whether no token so far has shown in the text.
    at_start: bool,
    offset: usize,
    /// A chat's reply has one.
    reader: Option<ReplyReader>,
    calls: usize,
    has_called: bool,
    /// The id of the call that is being written, and the bytes of its arguments so far.
    begun: Option<(String, usize)>,
    pub(super) usage: Usage,
}

impl News {
    pub fn is_empty(&self) -> bool {
        let has_text = !self.reasoning.is_empty() || !self.text.is_empty();
        !has_text && self.calls.is_empty() && self.entries.is_empty() && self.finish.is_none()
    }

    pub fn finish_reason(&self) -> Option<String> {
        self.finish.map(|reason| match reason {
            FinishReason::Stop if self.has_called => "tool_calls".into(),
            reason => reason.to_string(),
        })
    }

    /// As llama-server has it.
    pub fn prompt_progress(&self) -> Option<Value> {
        let PromptProgress { done, reused, total } = self.progress?;
        Some(
            json!({"total": total, "cache": reused, "processed": done, "time_ms": self.usage.reading.as_millis() as u64}),
        )
    }

    pub fn append(&mut self, later: Self) {
        self.is_first |= later.is_first;
        self.reasoning += &later.reasoning;
        self.text += &later.text;
        self.calls.extend(later.calls);
        self.has_called |= later.has_called;
        self.tokens.extend(later.tokens);
        self.entries.extend(later.entries);
        (self.finish, self.stop_string) = (later.finish, later.stop_string);
    }
}

impl Entry {
    /// As a chat has it, in every protocol.
    pub fn with_bytes(&self) -> Value {
        let token =
            |bytes: &[u8], logprob| json!({"token": token_text(bytes), "logprob": logprob, "bytes": bytes});
        let mut object = token(&self.bytes, self.logprob);
        object["top_logprobs"] =
            self.alternatives.iter().map(|(bytes, logprob)| token(bytes, Some(*logprob))).collect();
        object
    }
}

/// A token that is part of a character is spelt as OpenAI spells it, such as `bytes:\xe2\x80`.
pub(crate) fn token_text(bytes: &[u8]) -> String {
    str::from_utf8(bytes).map_or_else(|_| format!("bytes:{}", bytes.escape_ascii()), Into::into)
}

impl Transcript {
    pub(crate) fn new(
        form: Form,
        prompt: Vec<u32>,
        prompt_text: Arc<str>,
        reader: Option<ReplyReader>,
        counts_prompt: bool,
    ) -> Self {
        Self {
            form,
            prompt,
            prompt_text,
            counts_prompt,
            at_start: true,
            offset: 0,
            reader,
            calls: 0,
            has_called: false,
            begun: None,
            usage: Usage::default(),
        }
    }

    pub(super) fn read(&mut self, tokenizer: &Tokenizer, event: Event) -> Result<News, Failure> {
        match event {
            Event::Started { reused, scores, .. } => Ok(self.start(tokenizer, reused, &scores)),
            Event::Piece(piece) => Ok(self.extend(tokenizer, piece)),
            Event::Failed(error @ Error::Schema(_)) => Err(Failure::of(&error, self.form.blame.grammar)),
            Event::Failed(error) => Err(Failure::internal(error.to_string())),
            _ => Ok(News::default()),
        }
    }

    fn start(&mut self, tokenizer: &Tokenizer, reused: usize, scores: &[Scored]) -> News {
        let prompt = std::mem::take(&mut self.prompt);
        let text = Arc::clone(&self.prompt_text);
        if self.counts_prompt {
            (self.usage.prompt, self.usage.cached) = (prompt.len(), reused);
        }
        let mut news = News { is_first: true, ..News::default() };
        if self.form.echo {
            news.text = text.to_string();
        }
        if self.form.echo && self.form.logprobs.is_some() {
            let mut rest = text.as_bytes();
            for (&id, scored) in prompt.iter().zip([None].into_iter().chain(scores.iter().map(Some))) {
                let alternatives = scored.map_or(&[][..], |scored| &scored.alternatives);
                let entry =
                    self.entry(tokenizer, id, scored.map(|scored| scored.token.logprob), alternatives);
                let spelling = spelling(rest, &entry.bytes, tokenizer.is_special(id));
                self.offset += characters(spelling);
                rest = &rest[spelling.len()..];
                news.entries.push(entry);
            }
        }
        self.at_start = prompt.iter().all(|&id| tokenizer.is_special(id));
        self.offset = text.chars().count();
        news
    }

    fn extend(&mut self, tokenizer: &Tokenizer, piece: Piece) -> News {
        // To score a text, lm-eval asks for an echo and one more token, and drops the last entry unseen.
        // If an EOS had no entry, it would drop the text's last token.
        let token = piece.token.or(piece.eos.filter(|_| self.form.echo));
        self.usage.completion += usize::from(token.is_some());
        let entries = token.filter(|_| self.form.logprobs.is_some()).map(|token| {
            let entry = self.entry(tokenizer, token.id, Some(token.logprob), &piece.alternatives);
            self.offset += if tokenizer.is_special(token.id) { 0 } else { characters(&entry.bytes) };
            entry
        });
        let (finish, stop_string) = (piece.finish, piece.stop_string.clone());
        let tokens = Vec::from_iter(token.map(|token| token.id));
        let news =
            News { entries: entries.into_iter().collect(), tokens, finish, stop_string, ..News::default() };
        let Some(reader) = &mut self.reader else { return News { text: piece.text, ..news } };
        let delta = reader.read(&piece);
        let unfinished =
            (self.form.stream && finish.is_none()).then(|| reader.unfinished_call().cloned()).flatten();
        self.usage.reasoning = reader.reasoning_tokens();
        let reasoning =
            if self.form.reasoning == Some(Reasoning::Hidden) { String::new() } else { delta.reasoning };
        let calls =
            delta.tool_calls.into_iter().map(|call| (call, true)).chain(unfinished.map(|call| (call, false)));
        let calls = calls.map(|(call, is_whole)| self.news_of(call, is_whole)).collect();
        News { reasoning, text: delta.text, calls, has_called: self.has_called, ..news }
    }

    fn news_of(&mut self, call: ToolCall, is_whole: bool) -> CallNews {
        let sent = self.begun.take().filter(|(id, _)| *id == call.id).map_or(0, |(_, sent)| sent);
        self.calls += usize::from(sent == 0);
        self.has_called |= is_whole;
        self.begun = (!is_whole).then(|| (call.id.clone(), call.arguments.len()));
        CallNews { index: self.calls - 1, call, sent, is_whole }
    }

    fn entry(&mut self, tokenizer: &Tokenizer, id: u32, logprob: Option<f32>, likeliest: &[Token]) -> Entry {
        let first = self.at_start;
        let likeliest = likeliest.iter().take(self.form.logprobs.unwrap_or(0));
        self.at_start &= tokenizer.is_special(id);
        let alternatives =
            likeliest.map(|token| (tokenizer.token_bytes(token.id, first), token.logprob)).collect();
        Entry { bytes: tokenizer.token_bytes(id, first), offset: self.offset, logprob, alternatives }
    }
}

/// The start of `text` that a token stands for. A tokenizer may have added the token, or a space before it.
fn spelling<'a>(text: &'a [u8], token: &[u8], special: bool) -> &'a [u8] {
    let found =
        [token, token.strip_prefix(b" ").unwrap_or(token)].into_iter().find(|it| text.starts_with(it));
    &text[..found.map_or(if special { 0 } else { token.len().min(text.len()) }, <[u8]>::len)]
}

/// How many characters start in these bytes.
fn characters(bytes: &[u8]) -> usize {
    bytes.iter().filter(|&byte| byte & 0xC0 != 0x80).count()
}
