//! The bodies of the three kinds of request, read by OpenAI's schema.

mod messages;
mod reasoning;
mod toolbox;
mod tools;

use serde_json::{Map, Value, json};

use self::messages::History;
pub(super) use self::toolbox::{Call, Toolbox};
use crate::failure::Failure;
use crate::fields::Fields;
use crate::request::{Prompt, Reasoning, Request};
use crate::sampling::OneOrMany;
use crate::vectors::Texts;
use crate::{inert, sampling};

/// The fields that a response repeats.
const REPEATED: [&str; 10] = [
    "instructions",
    "max_output_tokens",
    "metadata",
    "parallel_tool_calls",
    "reasoning",
    "temperature",
    "text",
    "tool_choice",
    "tools",
    "top_p",
];

const VERBOSITIES: [(&str, &str); 3] = [("low", "low"), ("medium", "medium"), ("high", "high")];

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Endpoint {
    Completions,
    Chat,
    Responses,
}

/// A request, and what only its answer needs.
pub(crate) struct Parsed {
    pub(crate) request: Request,
    pub(super) toolbox: Toolbox,
    /// What the answer is to repeat.
    pub(super) repeated: Map<String, Value>,
    pub(super) extras: Extras,
}

/// What a stream is to have beside the reply.
#[derive(Clone, Copy)]
pub(crate) struct Extras {
    /// In a last chunk of its own.
    pub usage: bool,
    /// In every chunk, and not only in the last of a choice.
    pub timings: bool,
}

impl Parsed {
    pub fn new(endpoint: Endpoint, body: &[u8]) -> Result<Self, Failure> {
        let mut fields = Fields::parse(body)?;
        let repeated = REPEATED.into_iter().filter(|_| endpoint == Endpoint::Responses);
        let repeated = repeated.filter_map(|key| Some((key.into(), fields.peek(key)?.clone()))).collect();
        let mut request = match endpoint {
            Endpoint::Completions => Request::new("prompt", "response_format"),
            Endpoint::Chat => Request::new("messages", "response_format"),
            Endpoint::Responses => Request::new("input", "text.format"),
        };
        request.form.stream = fields.flag("stream")?;
        request.form.progress =
            endpoint != Endpoint::Responses && fields.flag("return_progress")? && request.form.stream;
        let usage = fields.object("stream_options")?.map_or(Ok(false), |mut it| it.flag("include_usage"))?;
        let extras = Extras { usage, timings: fields.flag("timings_per_token")? };
        request.wish.name = fields.take("model", "a string")?;
        request.grammar = sampling::grammar(&mut fields)?;
        request.n =
            fields.count("n", 1..=if endpoint == Endpoint::Responses { 1 } else { 128 })?.unwrap_or(1);
        let schema = fields.object("response_format")?.map(tools::schema).transpose()?.flatten();
        request.schema = schema.or_else(|| fields.value("json_schema"));
        let default_limit = if endpoint == Endpoint::Completions { 16 } else { usize::MAX };
        request.options.generate = sampling::read(&mut fields, default_limit)?;

        let mut parsed = Self { request, toolbox: Toolbox::default(), repeated, extras };
        match endpoint {
            Endpoint::Completions => parsed.read_completion(&mut fields)?,
            Endpoint::Chat => parsed.read_chat(&mut fields)?,
            Endpoint::Responses => parsed.read_response(&mut fields)?,
        }
        let request = &mut parsed.request;
        request.options.generate.alternatives = request.form.logprobs.unwrap_or(0);
        fields.pass_over_if("best_of", &json!(request.n));
        inert::pass_over(&mut fields)?;
        fields.finish().map(|()| parsed)
    }

    fn read_completion(&mut self, fields: &mut Fields) -> Result<(), Failure> {
        fields.read_null_as("prompt", json!(""));
        let suffix: String = fields.take("suffix", "a string")?.unwrap_or_default();
        self.request.prompts =
            match fields.require("prompt", "a string, a list of token ids, or a list of either")? {
                Texts::Written(OneOrMany::Many(texts)) if texts.len() > 1 && !suffix.is_empty() => {
                    return Err(Failure::invalid("suffix", "goes with one prompt; send a request for each"));
                }
                Texts::Written(texts) => {
                    Vec::from(texts).into_iter().map(|text| Prompt::completing(text, &suffix)).collect()
                }
                Texts::Tokens(lists) => Vec::from(lists).into_iter().map(Prompt::Tokens).collect(),
            };
        if self.request.prompts.is_empty() {
            return Err(Failure::invalid("prompt", "is an empty list; give at least one"));
        }
        self.request.form.echo = fields.flag("echo")?;
        if !suffix.is_empty()
            && (self.request.form.echo || matches!(self.request.prompts[0], Prompt::Tokens(_)))
        {
            return Err(Failure::invalid("suffix", "needs a prompt that is text, and no `echo`"));
        }
        fields.pass_over_if("logprobs", &json!(false));
        self.request.form.logprobs = fields.count("logprobs", 0..=5)?;
        Ok(())
    }

    fn read_chat(&mut self, fields: &mut Fields) -> Result<(), Failure> {
        let history = messages::of_chat(fields)?;
        fields.pass_over_if("logprobs", &json!(0));
        self.request.form.logprobs = match (fields.flag("logprobs")?, fields.count("top_logprobs", 0..=20)?) {
            (false, Some(1..)) => {
                return Err(Failure::invalid("top_logprobs", "needs `logprobs` to be true"));
            }
            (wanted, alternatives) => wanted.then_some(alternatives.unwrap_or(0)),
        };
        self.read_conversation(fields, history)
    }

    fn read_response(&mut self, fields: &mut Fields) -> Result<(), Failure> {
        for key in ["previous_response_id", "conversation", "prompt"] {
            fields.refuse(key, "this server stores nothing, so send the whole conversation as `input`")?;
        }
        let mut verbosity = None;
        if let Some(mut text) = fields.object("text")? {
            self.request.schema = text
                .object("format")?
                .map(tools::schema)
                .transpose()?
                .flatten()
                .or(self.request.schema.take());
            verbosity = text.choice("verbosity", &VERBOSITIES)?;
            text.finish()?;
        }
        // The others name parts of items that this server never writes.
        let included: Vec<String> = fields.take("include", "a list of strings")?.unwrap_or_default();
        if included.iter().any(|name| name.ends_with("logprobs")) {
            return Err(Failure::unsupported(
                "include",
                "asks for logprobs, which only completions give; leave it out",
            ));
        }
        // An input that is too long gets an error under either value.
        fields.pass_over(&["truncation"]);
        let history = messages::of_response(fields)?;
        self.read_conversation(fields, history)?;
        self.set_verbosity(verbosity);
        self.request.form.reasoning.get_or_insert(Reasoning::Separate);
        Ok(())
    }

    /// The fields that chat completions and responses share.
    fn read_conversation(&mut self, fields: &mut Fields, history: History) -> Result<(), Failure> {
        self.request.set_conversation(history.messages, history.lacks_media);
        let options = &mut self.request.options;
        options.variables = fields.take("chat_template_kwargs", "an object")?.unwrap_or_default();
        options.continue_final_message = fields.flag("continue_final_message")? || history.is_unfinished;
        options.add_generation_prompt =
            fields.take("add_generation_prompt", "true or false")?.unwrap_or(true);
        self.request.form.reasoning = reasoning::read(fields, options)?;
        self.set_verbosity(fields.choice("verbosity", &VERBOSITIES)?);
        tools::read(fields, history.tools, self)
    }

    fn set_verbosity(&mut self, verbosity: Option<&str>) {
        if let Some(verbosity) = verbosity.filter(|&it| it != "medium") {
            self.request.options.variables.entry("verbosity").or_insert(json!(verbosity));
            self.request.notices.push("`verbosity` only reaches the template, and most ignore it".into());
        }
    }
}
