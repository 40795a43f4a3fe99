//! Turns a conversation into the tokens that a model was trained to answer.

#![forbid(unsafe_code)]

mod jinja;
mod job;

use std::path::{Path, PathBuf};

pub use job::{JOB_COMMAND, OUT_OF_TIME, run_job};
use serde::{Deserialize, Serialize};

use self::job::Job;
use crate::error::{Error, Result};
use crate::kernel::KernelSet;
use crate::model::Model;

const MOST_BYTES: usize = 1 << 20;

/// One turn of a conversation.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message {
    /// `system`, `user` or `assistant`.
    pub role: String,
    /// What is said.
    pub content: String,
    /// Who says it, for the templates that show names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

impl Message {
    /// A turn without a name.
    pub fn new(role: &str, content: impl Into<String>) -> Self {
        Self { role: role.into(), content: content.into(), name: None }
    }
}

/// Further variables for a template, such as Qwen3's `enable_thinking`.
pub type Variables = serde_json::Map<String, serde_json::Value>;

/// A Jinja chat template, which renders as it does in `transformers`.
pub struct ChatTemplate {
    source: String,
    /// `bos_token`, `eos_token` and their like.
    special: Variables,
    /// The id of `eos_token`, which ends a turn even where the checkpoint's EOS ids leave it out.
    end_of_turn: Option<u32>,
}

impl ChatTemplate {
    /// The template of the model's checkpoint, if it has one.
    pub fn of<K: KernelSet>(model: &Model<K>) -> Result<Option<Self>> {
        let origin = PathBuf::from(&model.manifest.conversion.source);
        let source = model.manifest.tokens.chat_template.as_deref();
        source.map(|source| Self::new(model, source, &origin)).transpose()
    }

    /// Compiles `source` for `model`. Errors name `origin`.
    pub fn new<K: KernelSet>(model: &Model<K>, source: &str, origin: &Path) -> Result<Self> {
        let outcome = match source.len() {
            bytes if bytes > MOST_BYTES => {
                Err(format!("it has {bytes} bytes, and the limit is {MOST_BYTES}"))
            }
            _ => run(&Job { source: source.into(), variables: Variables::new(), messages: None })?,
        };
        outcome.map_err(|problem| {
            let remedy = "give a sound one with --chat-template";
            Error::invalid_file(origin, format!("the chat template is unusable: {problem}; {remedy}"))
        })?;
        let special = &model.manifest.tokens.special;
        let end_of_turn = special.get("eos_token").and_then(|text| model.tokenizer().id(text));
        let special = special.iter().map(|(key, text)| (key.clone(), text.as_str().into())).collect();
        Ok(Self { source: source.into(), special, end_of_turn })
    }

    /// The text of `messages`, up to where the assistant's next turn starts.
    fn render(&self, messages: &[Message], variables: &Variables) -> Result<String> {
        let variables = self.special.clone().into_iter().chain(variables.clone()).collect();
        run(&Job { source: self.source.clone(), variables, messages: Some(messages.into()) })?
            .map_err(Error::Template)
    }

    /// The ids of that text. The template writes its own special tokens, so the tokenizer adds none.
    pub fn encode<K: KernelSet>(
        &self,
        model: &Model<K>,
        messages: &[Message],
        variables: &Variables,
    ) -> Result<Vec<u32>> {
        let text = self.render(messages, variables)?;
        let tokens = model.tokenizer().encode_prompt(&text, true, model.context_length())?;
        if tokens.is_empty() {
            return Err(Error::Template("it writes nothing for these messages".into()));
        }
        Ok(tokens)
    }

    /// Ids that end the assistant's turn, beside the checkpoint's EOS ids.
    pub fn stop_tokens(&self) -> Vec<u32> {
        self.end_of_turn.into_iter().collect()
    }
}

fn run(job: &Job) -> Result<Result<String, String>> {
    job.run_apart()
        .map_err(|cause| Error::Exhausted(format!("the process for the chat template failed: {cause}")))
}
