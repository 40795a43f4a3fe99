//! The answer of `/completion` and `/infill`.

use fairyfuse::FinishReason;
use serde_json::{Map, Value, json};

use crate::answer::{Chunk, Heading, News, Usage, Writer};
use crate::failure::Failure;

pub(super) struct Pieces {
    model: String,
    is_streamed: bool,
    /// The only fields of the last object, each by its path, unless there are none.
    wanted: Vec<String>,
    /// What has not been sent.
    unsent: News,
}

impl Pieces {
    pub fn new(heading: Heading<'_>, is_streamed: bool, wanted: Vec<String>) -> Self {
        Self { model: heading.model.into(), is_streamed, wanted, unsent: News::default() }
    }
}

fn piece(news: &News, usage: Usage) -> Value {
    json!({
        "index": 0,
        "content": news.text,
        "tokens": news.tokens,
        "stop": news.finish.is_some(),
        "tokens_predicted": usage.completion,
        "tokens_evaluated": usage.prompt,
    })
}

impl Writer for Pieces {
    fn add(&mut self, _choice: usize, mut news: News) -> Vec<Chunk> {
        if !self.is_streamed {
            self.unsent.append(news);
            return Vec::new();
        }
        (self.unsent.finish, self.unsent.stop_string) = (news.finish.take(), news.stop_string.take());
        let mut chunk = piece(&news, news.usage);
        if let Some(progress) = news.prompt_progress() {
            chunk["prompt_progress"] = progress;
        } else if news.text.is_empty() && news.tokens.is_empty() {
            return Vec::new();
        }
        vec![Chunk::unnamed(chunk)]
    }

    fn end(&mut self, usage: Usage) -> Vec<Chunk> {
        vec![Chunk::unnamed(self.whole(usage))]
    }

    fn fail(&mut self, failure: &Failure) -> Vec<Chunk> {
        vec![Chunk::unnamed(super::error(failure))]
    }

    fn whole(&mut self, usage: Usage) -> Value {
        let mut last = piece(&self.unsent, usage);
        last["stop_type"] = json!(match (self.unsent.finish, &self.unsent.stop_string) {
            (_, Some(_)) => "word",
            (Some(FinishReason::Length), None) => "limit",
            _ => "eos",
        });
        last["stopping_word"] = json!(self.unsent.stop_string.as_deref().unwrap_or_default());
        (last["model"], last["truncated"]) = (json!(self.model), json!(false));
        (last["tokens_cached"], last["timings"]) = (json!(usage.cached), usage.timings());
        let field = |path: &String| Some((path.clone(), last.pointer(&format!("/{path}"))?.clone()));
        if self.wanted.is_empty() {
            last
        } else {
            Map::from_iter(self.wanted.iter().filter_map(field)).into()
        }
    }
}
