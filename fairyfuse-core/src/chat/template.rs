//! Turns a conversation into the tokens that a model was trained to answer.

use std::fmt;
use std::sync::Arc;

use fairyfuse_families::Family;
use serde_json::{Map, Value, json};

use super::callable::{self, ExpectedCalls};
use super::controls::{ControlTokens, StandIns};
use super::dialect::{Dialect, HARMONY_ANSWER};
use super::grammar::{self, Thought};
use super::{ChatOptions, InProcess, Message, RenderJob, Renderer, ReplyReader, Role, history};
use crate::error::{Error, Result};
use crate::generate::{Budget, GenerateOptions};
use crate::kernel::KernelSet;
use crate::model::Model;

const MOST_BYTES: usize = 1 << 20;
/// The values of `reasoning_effort` that templates know, the lowest first.
const EFFORTS: [&str; 6] = ["minimal", "low", "medium", "high", "xhigh", "max"];
const EFFORT: &str = "reasoning_effort";
/// Is put after a message that is to be continued, to find its end in what the template writes.
const END_TAG: &str = "FAIRYFUSE_GOES_ON_HERE ";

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
    controls: Arc<ControlTokens>,
    /// The one that takes its place when there are tools.
    for_tools: Option<Arc<Self>>,
}

/// What a template has written. The texts that it was given have stand-ins.
struct Rendered {
    text: String,
    stand_ins: StandIns,
    thought: Thought,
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
        self.core.manifest.tokens.chat_template.as_deref()
    }
}

impl ChatTemplate {
    /// The template of the model's checkpoint, if it has one. It runs [`InProcess`].
    pub fn of<K: KernelSet>(model: &Model<K>) -> Result<Option<Self>> {
        Self::of_with(model, InProcess)
    }

    /// The same, to run on `renderer`. A checkpoint's second template, `tool_use`, serves where there are tools.
    pub fn of_with<K: KernelSet>(
        model: &Model<K>,
        renderer: impl Renderer + 'static,
    ) -> Result<Option<Self>> {
        let renderer: Arc<dyn Renderer> = Arc::new(renderer);
        let compile = |source: Option<&str>| {
            source.map(|it| Self::compile(model, it, Arc::clone(&renderer))).transpose()
        };
        let for_tools = compile(model.core.manifest.tokens.tool_template.as_deref())?.map(Arc::new);
        Ok(compile(model.chat_template())?.map(|template| Self { for_tools, ..template }))
    }

    /// Compiles `source` for `model`, to run on `renderer`.
    pub fn new<K: KernelSet>(
        model: &Model<K>,
        source: &str,
        renderer: impl Renderer + 'static,
    ) -> Result<Self> {
        Self::compile(model, source, Arc::new(renderer))
    }

    /// Checks the size and the syntax of `source`, which needs no model.
    pub fn check(source: &str, renderer: &dyn Renderer) -> Result<()> {
        if source.len() > MOST_BYTES {
            return Err(Error::Template(format!(
                "it has {} bytes, and the limit is {MOST_BYTES}",
                source.len()
            )));
        }
        renderer.render(&RenderJob { source: source.into(), variables: None }).map(drop)
    }

    fn compile<K: KernelSet>(model: &Model<K>, source: &str, renderer: Arc<dyn Renderer>) -> Result<Self> {
        Self::check(source, &*renderer)?;
        let special = &model.core.manifest.tokens.special;
        let family = Family::named(&model.core.manifest.config.family);
        Ok(Self {
            source: source.into(),
            renderer,
            dialect: Dialect::of(source, family.and_then(|family| family.calls)),
            end_of_turn: special.get("eos_token").and_then(|text| model.tokenizer().id(text)),
            special: special.iter().map(|(key, text)| (key.clone(), json!(text))).collect(),
            controls: Arc::new(ControlTokens::new(model.tokenizer(), source)),
            for_tools: None,
        })
    }

    /// The text of `messages`, up to where the reply starts. Where the template refuses them or drops some, they are
    /// adapted to it.
    pub fn render(&self, messages: &[Message], options: &ChatOptions) -> Result<String> {
        let rendered = self.suited_to(options).rendered(messages, options)?;
        Ok(rendered.stand_ins.restore(&rendered.text))
    }

    /// Whether it has a place for reasoning.
    pub fn can_think(&self) -> bool {
        self.dialect.thinks
    }

    /// Its text.
    pub fn source(&self) -> &str {
        &self.source
    }

    /// Whether a reply is held to a grammar, which can take long to compile.
    pub fn needs_grammar(&self, options: &ChatOptions) -> bool {
        callable::needs_grammar(self.suited_to(options).dialect, options)
    }

    /// Prepares the assistant's reply to `messages`.
    pub fn prompt<K: KernelSet>(
        &self,
        model: &Model<K>,
        messages: &[Message],
        options: &ChatOptions,
    ) -> Result<Prompt> {
        let template = self.suited_to(options);
        let rendered = template.rendered(messages, options)?;
        let tokens = template.encode(model, &rendered)?;
        let (dialect, thought) = (template.dialect, rendered.thought);
        let calls = ExpectedCalls::of(template.dialect, options)?;
        let has_schema = options.generate.schema.is_some();
        let separates = options.separate_reasoning || has_schema || calls.is_some();

        let mut generate = options.generate.clone();
        generate.stop_tokens.extend(self.end_of_turn);
        generate.shows_markers = separates || dialect.has_channels();
        generate.grammar = grammar::of_reply(dialect, thought, calls.as_ref(), options);
        if let Some(tokens) = options.thinking_budget {
            // Harmony's next message could be more reasoning, so it is opened too, unless it may be a call.
            let [before, after] = if dialect.has_channels() {
                ["", if calls.is_some() { "" } else { HARMONY_ANSWER }]
            } else {
                ["\n", ""]
            };
            let closing = model.tokenizer().encode_plain(&[before, dialect.thought.close, after].concat())?;
            generate.budget = Some(Budget { tokens, closing });
        }
        let in_answer = options.continue_final_message || options.generate.gbnf.is_some();
        let reader = |separates: bool| {
            if dialect.has_channels() {
                return ReplyReader::of_channels(separates, in_answer, calls.clone());
            }
            let mut reader = ReplyReader::new(
                separates.then_some(dialect.thought),
                thought == Thought::Begun,
                calls.clone(),
            );
            if has_schema || options.continue_final_message {
                reader.skip_leading_space(has_schema);
            }
            reader
        };
        generate.shelter = Some(Arc::new(reader(true)));
        Ok(Prompt { tokens, options: generate, reader: reader(separates) })
    }

    /// The length of the prompt, or `usize::MAX` if it is too long to count.
    pub(super) fn count_tokens<K: KernelSet>(
        &self,
        model: &Model<K>,
        messages: &[Message],
        options: &ChatOptions,
    ) -> Result<usize> {
        let template = self.suited_to(options);
        match template.encode(model, &template.rendered(messages, options)?) {
            Err(Error::PromptTooLong { .. }) => Ok(usize::MAX),
            tokens => Ok(tokens?.len()),
        }
    }

    fn suited_to(&self, options: &ChatOptions) -> &Self {
        self.for_tools.as_deref().filter(|_| !options.shown_tools().is_empty()).unwrap_or(self)
    }

    fn rendered(&self, messages: &[Message], options: &ChatOptions) -> Result<Rendered> {
        options.check()?;
        let tools = options.shown_tools().to_vec();
        let (mut messages, mut shown) = (messages.to_vec(), ChatOptions { tools, ..options.clone() });
        let stand_ins = match options.parse_special {
            true => StandIns::default(),
            false => StandIns::put_into(&self.controls, &self.source, &mut messages, &mut shown)?,
        };
        let continued =
            options.continue_final_message.then(|| tag_final_message(&mut messages, options)).transpose()?;
        let outcome =
            self.run_adapted(&messages, &shown).or_else(|error| match self.with_known_effort(&shown) {
                Some(shown) => self.run_adapted(&messages, &shown),
                None => Err(error),
            });
        let mut text = outcome.map_err(|error| match error {
            Error::Template(problem) => Error::Template(stand_ins.restore(&problem)),
            other => other,
        })?;
        let mut thought = self.thought_after(&text, options);
        if let Some(start) = continued {
            cut_at_tag(&mut text)?;
            thought = self.thought_within(&start).unwrap_or_else(|| self.thought_after(&text, options));
        }
        // Some templates open the reasoning whatever they are told.
        if options.forbids_thinking() && thought == Thought::Begun {
            text += &format!("\n{}\n\n", self.dialect.thought.close);
            thought = Thought::Never;
        }
        if self.dialect.has_channels() && options.continue_final_message {
            thought = Thought::Never;
        } else if self.dialect.has_channels() && options.forbids_thinking() && options.add_generation_prompt {
            text.extend([self.dialect.thought.open, self.dialect.thought.close]);
            text.extend(options.generate.gbnf.is_some().then_some(HARMONY_ANSWER));
        }
        Ok(Rendered { text, stand_ins, thought })
    }

    /// The text of the first shape that the template takes whole, or else of the first that it takes at all.
    fn run_adapted(&self, messages: &[Message], options: &ChatOptions) -> Result<String> {
        let (mut with_losses, mut refusal) = (None, None);
        for shape in history::shapes(self.dialect, messages, &options.tools) {
            match self.run(&shape, options) {
                Ok(text) if history::is_anything_lost(&shape, &text) => _ = with_losses.get_or_insert(text),
                Err(Error::Template(problem)) if !problem.starts_with(RenderJob::PAST_THE_LIMIT) => {
                    _ = refusal.get_or_insert(problem)
                }
                outcome => return outcome,
            }
        }
        with_losses.ok_or_else(|| Error::Template(refusal.unwrap_or_default()))
    }

    fn run(&self, messages: &[Message], options: &ChatOptions) -> Result<String> {
        let messages = history::to_json(self.dialect, messages, &options.tools);
        let variables = Some(self.variables(messages, options));
        self.renderer.render(&RenderJob { source: self.source.to_string(), variables })
    }

    /// If the template refuses the effort in `options`: the same with the nearest that it knows, or with none.
    fn with_known_effort(&self, options: &ChatOptions) -> Option<ChatOptions> {
        let given = options.variables.get(EFFORT).filter(|_| self.source.contains(EFFORT))?;
        let is_taken = |options: &ChatOptions| self.run(&[Message::new(Role::User, "Hi")], options).is_ok();
        if is_taken(options) {
            return None;
        }
        let place = EFFORTS.iter().position(|effort| given == effort);
        let mut others: Vec<_> =
            (0..EFFORTS.len()).rev().filter(|&at| place.is_some_and(|it| it != at)).collect();
        others.sort_by_key(|at| place.map(|place| at.abs_diff(place)));
        let with = |at: Option<usize>| {
            let mut options = options.clone();
            options.variables.shift_remove(EFFORT);
            options.variables.extend(at.map(|at| (EFFORT.into(), json!(EFFORTS[at]))));
            options
        };
        others.into_iter().map(Some).chain([None]).map(with).find(is_taken)
    }

    /// The template writes its own special tokens, so the tokenizer adds none.
    fn encode<K: KernelSet>(
        &self,
        model: &Model<K>,
        Rendered { text, stand_ins, .. }: &Rendered,
    ) -> Result<Vec<u32>> {
        let (tokenizer, context) = (model.tokenizer(), model.context_length());
        let (plain, controls) = (stand_ins.restore(text), &self.controls.ids);
        let mut tokens = tokenizer.encode_prompt(&plain, context, |text| tokenizer.encode_plain(text))?;
        let found = tokens.iter().filter(|id| controls.contains(id)).count();
        if plain != *text && found != tokenizer.count_added(text, controls)? {
            let original = |character| stand_ins.original(character);
            tokens = tokenizer
                .encode_prompt(text, context, |text| tokenizer.encode_masked(text, original, controls))?;
        }
        if tokens.is_empty() {
            return Err(Error::Template("it writes nothing for these messages".into()));
        }
        Ok(tokens)
    }

    /// A later value takes the place of an earlier one.
    fn variables(&self, messages: Value, options: &ChatOptions) -> Map<String, Value> {
        let mut variables = self.special.clone();
        variables.extend(["tools", "documents"].map(|key| (key.into(), Value::Null)));
        if let Some(thinking) = options.thinks() {
            variables.extend(["enable_thinking", "thinking"].map(|key| (key.into(), json!(thinking))));
        }
        variables.extend(options.variables.clone());
        if self.dialect.knows_tools && !options.tools.is_empty() {
            variables.insert("tools".into(), history::tools_to_json(self.dialect, &options.tools));
        }
        variables.insert("messages".into(), messages);
        let opens_turn = options.add_generation_prompt && !options.continue_final_message;
        variables.insert("add_generation_prompt".into(), json!(opens_turn));
        variables
    }

    fn thought_after(&self, prompt: &str, options: &ChatOptions) -> Thought {
        let Dialect { thought, thinks, .. } = self.dialect;
        let prompt = prompt.trim_end();
        // Every turn in channels starts as if after a thought.
        let is_over = prompt.ends_with(thought.close) && !self.dialect.has_channels();
        if thinks && prompt.ends_with(thought.open) {
            Thought::Begun
        } else if thinks && !is_over && !options.forbids_thinking() {
            Thought::Optional
        } else {
            Thought::Never
        }
    }

    /// For a reply that goes on from this `start`, unless that is blank.
    fn thought_within(&self, start: &str) -> Option<Thought> {
        let markers = self.dialect.thought;
        let is_open = start.rfind(markers.open) > start.rfind(markers.close);
        (!start.trim().is_empty()).then_some(if is_open { Thought::Begun } else { Thought::Never })
    }
}

/// Returns the text that is to be continued.
fn tag_final_message(messages: &mut [Message], options: &ChatOptions) -> Result<String> {
    let last = messages.last_mut().filter(|last| last.role == Role::Assistant && last.tool_calls.is_empty());
    let problem = match last {
        None => {
            "only a last message of the assistant, without calls, can be continued; add one, or ask for a new turn"
        }
        Some(last) if options.generate.schema.is_some() && !last.content.trim().is_empty() => {
            "a reply that is held to a schema cannot continue a message; leave one of the two out"
        }
        Some(last) => {
            let start = last.content.clone();
            last.content += END_TAG;
            return Ok(start);
        }
    };
    Err(Error::InvalidArgument(problem.into()))
}

/// A template that has trimmed the tag would have trimmed the message too.
fn cut_at_tag(text: &mut String) -> Result<()> {
    let lost = || Error::Template("it leaves the last message out, so that cannot be continued".into());
    let (before, tag) = text.split_at(text.rfind(END_TAG.trim_end()).ok_or_else(lost)?);
    text.truncate(if tag.starts_with(END_TAG) { before.len() } else { before.trim_end().len() });
    Ok(())
}

impl fmt::Debug for ChatTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChatTemplate").field("dialect", &self.dialect).finish_non_exhaustive()
    }
}
