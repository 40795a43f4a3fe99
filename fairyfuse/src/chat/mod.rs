//! Turns a conversation into the tokens that a model was trained to answer.

#![forbid(unsafe_code)]

mod jinja;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use minijinja::value::Serde;
use minijinja::{Environment, Value};
use serde::Serialize;

use crate::{Error, KernelSet, Model, Result, Tokenizer};

/// One turn of a conversation.
#[derive(Clone, Debug, Serialize)]
pub struct Message {
    /// `system`, `user` or `assistant`.
    pub role: &'static str,
    /// What is said.
    pub content: String,
    /// Who says it, for the templates that show names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

impl Message {
    /// A turn without a name.
    pub fn new(role: &'static str, content: impl Into<String>) -> Self {
        Self { role, content: content.into(), name: None }
    }
}

/// Further variables for a template, such as Qwen3's `enable_thinking`.
pub type Variables = serde_json::Map<String, serde_json::Value>;

/// A Jinja chat template, which renders as it does in `transformers`.
pub struct ChatTemplate {
    environment: Environment<'static>,
    /// `bos_token`, `eos_token` and their like.
    special: BTreeMap<String, String>,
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
        let environment = jinja::compile(source).map_err(|problem| {
            let remedy = "give a sound one with --chat-template";
            Error::invalid_file(origin, format!("the chat template is unusable: {problem}; {remedy}"))
        })?;
        let special = model.manifest.tokens.special.clone();
        let end_of_turn = special.get("eos_token").and_then(|text| model.tokenizer().id(text));
        Ok(Self { environment, special, end_of_turn })
    }

    /// The text of `messages`, up to where the assistant's next turn starts.
    pub fn render(&self, messages: &[Message], variables: &Variables) -> Result<String> {
        let special = self.special.iter().map(|(key, text)| (key.as_str(), Value::from(text)));
        let unused = ["tools", "documents"].map(|key| (key, Value::from(())));
        let given = variables.iter().map(|(key, value)| (key.as_str(), Value::from(Serde(value))));
        let fixed = [("messages", Value::from(Serde(messages))), ("add_generation_prompt", true.into())];
        jinja::render(&self.environment, Value::from_pairs(special.chain(unused).chain(given).chain(fixed)))
            .map_err(Error::Template)
    }

    /// The ids of that text. The template writes its own special tokens, so the tokenizer adds none.
    pub fn encode(
        &self,
        tokenizer: &Tokenizer,
        messages: &[Message],
        variables: &Variables,
    ) -> Result<Vec<u32>> {
        let tokens = tokenizer.encode_plain(&self.render(messages, variables)?)?;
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
