//! Turns a conversation into the tokens that a model was trained to answer.

use std::fmt;
use std::sync::Arc;

use serde_json::{Map, Value, json};

use super::dialect::{CallForm, Dialect};
use super::grammar::{self, Thought};
use super::reader::ExpectedCalls;
use super::{ChatOptions, InProcess, Message, RenderJob, Renderer, ReplyReader, Tool, history};
use crate::error::{Error, Result};
use crate::generate::GenerateOptions;
use crate::kernel::KernelSet;
use crate::model::Model;

const MOST_BYTES: usize = 1 << 20;

/// A Jinja chat template, which renders as it does in `transformers`.
#[derive(Clone)]
pub struct ChatTemplate {
    source: Arc<str>,
    renderer: Arc<dyn Renderer>,
    dialect: Dialect,
    /// `bos_token`, `eos_token` and their like.
    special: Map<String, Value>,
    /// The id of `eos_token`, which ends a turn even where the checkpoint's EOS ids leave it out.
    end_of_turn: Option<u32>,
}

/// All that is needed to write and read one reply.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Prompt {
    /// The tokens that the reply follows.
    pub tokens: Vec<u32>,
    /// The options to generate with. They end the reply with the turn, and hold it to its schema and its tools.
    pub options: GenerateOptions,
    /// What to give the reply's pieces to.
    pub reader: ReplyReader,
}

impl<K: KernelSet> Model<K> {
    /// The text of the checkpoint's chat template, if it has one.
    pub fn chat_template(&self) -> Option<&str> {
        self.manifest.tokens.chat_template.as_deref()
    }
}

impl ChatTemplate {
    /// The template of the model's checkpoint, if it has one. It runs [`InProcess`].
    pub fn of<K: KernelSet>(model: &Model<K>) -> Result<Option<Self>> {
        model.chat_template().map(|source| Self::new(model, source, InProcess)).transpose()
    }

    /// Compiles `source` for `model`, to run on `renderer`.
    pub fn new<K: KernelSet>(
        model: &Model<K>,
        source: &str,
        renderer: impl Renderer + 'static,
    ) -> Result<Self> {
        if source.len() > MOST_BYTES {
            return Err(Error::Template(format!(
                "it has {} bytes, and the limit is {MOST_BYTES}",
                source.len()
            )));
        }
        renderer.render(&RenderJob { source: source.into(), variables: None })?;
        let special = &model.manifest.tokens.special;
        Ok(Self {
            source: source.into(),
            renderer: Arc::new(renderer),
            dialect: Dialect::of(source),
            end_of_turn: special.get("eos_token").and_then(|text| model.tokenizer().id(text)),
            special: special.iter().map(|(key, text)| (key.clone(), json!(text))).collect(),
        })
    }

    /// The text of `messages`, up to where the assistant's next turn starts.
    pub fn render(&self, messages: &[Message], options: &ChatOptions) -> Result<String> {
        options.check()?;
        let mut outcome = Ok(String::new());
        for shape in history::shapes(self.dialect, messages, options.shown_tools()) {
            let job = RenderJob {
                source: self.source.to_string(),
                variables: Some(self.variables(shape, options)),
            };
            outcome = self.renderer.render(&job);
            if !matches!(outcome, Err(Error::Template(_))) {
                break;
            }
        }
        let mut text = outcome?;
        // Some templates open the reasoning whatever they are told.
        if options.forbids_thinking() && self.thought_after(&text, options) == Thought::Begun {
            text += &format!("\n{}\n\n", self.dialect.thought.close);
        }
        Ok(text)
    }

    /// Prepares the assistant's reply to `messages`.
    pub fn prompt<K: KernelSet>(
        &self,
        model: &Model<K>,
        messages: &[Message],
        options: &ChatOptions,
    ) -> Result<Prompt> {
        let text = self.render(messages, options)?;
        let tokens = encode(model, &text)?;
        let thought = self.thought_after(&text, options);
        let has_schema = options.generate.schema.is_some();
        let tools = options.shown_tools();
        let calls = (!tools.is_empty()).then(|| ExpectedCalls {
            form: self.dialect.calls,
            tools: tools.into(),
            may_follow_text: !has_schema && self.dialect.calls != CallForm::Bare,
        });
        let separates = options.separate_reasoning || has_schema || calls.is_some();
        let mut reader =
            ReplyReader::new(separates.then_some(self.dialect.thought), thought == Thought::Begun, calls);
        if has_schema {
            reader.skip_leading_space();
        }
        let mut generate = options.generate.clone();
        generate.stop_tokens.extend(self.end_of_turn);
        generate.shows_markers = separates;
        generate.grammar = grammar::of_reply(self.dialect, thought, options)?;
        Ok(Prompt { tokens, options: generate, reader })
    }

    /// A later value takes the place of an earlier one.
    fn variables(&self, messages: Value, options: &ChatOptions) -> Map<String, Value> {
        let mut variables = self.special.clone();
        variables.extend(["tools", "documents"].map(|key| (key.into(), Value::Null)));
        if let Some(thinking) = options.thinking {
            variables.extend(["enable_thinking", "thinking"].map(|key| (key.into(), json!(thinking))));
        }
        variables.extend(options.variables.clone());
        if self.dialect.knows_tools && !options.shown_tools().is_empty() {
            variables.insert("tools".into(), options.tools.iter().map(Tool::definition).collect());
        }
        variables.insert("messages".into(), messages);
        variables.insert("add_generation_prompt".into(), json!(true));
        variables
    }

    fn thought_after(&self, prompt: &str, options: &ChatOptions) -> Thought {
        let Dialect { thought, thinks, .. } = self.dialect;
        let prompt = prompt.trim_end();
        if thinks && prompt.ends_with(thought.open) {
            Thought::Begun
        } else if thinks && !prompt.ends_with(thought.close) && !options.forbids_thinking() {
            Thought::Optional
        } else {
            Thought::Never
        }
    }
}

/// The template writes its own special tokens, so the tokenizer adds none.
fn encode<K: KernelSet>(model: &Model<K>, text: &str) -> Result<Vec<u32>> {
    let tokens = model.tokenizer().encode_prompt(text, true, model.context_length())?;
    if tokens.is_empty() {
        return Err(Error::Template("it writes nothing for these messages".into()));
    }
    Ok(tokens)
}

impl fmt::Debug for ChatTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChatTemplate").field("dialect", &self.dialect).finish_non_exhaustive()
    }
}
