//! The bodies of the three kinds of request, read by OpenAI's schema.

mod fields;
mod inert;
mod messages;
mod reasoning;
mod sampling;
mod toolbox;
mod tools;

use fairyfuse::chat::{ChatOptions, Message, ToolChoice};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use self::fields::Fields;
use self::messages::History;
pub(super) use self::reasoning::Reasoning;
use self::sampling::OneOrMany;
pub(super) use self::toolbox::{Call, Toolbox};
use super::failure::Failure;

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
pub(super) enum Endpoint {
    Completions,
    Chat,
    Responses,
}

pub(super) enum Prompt {
    Text(String),
    Tokens(Vec<u32>),
    Chat(Vec<Message>),
}

pub(super) struct Request {
    pub model: Option<String>,
    pub prompts: Vec<Prompt>,
    /// Replies to each prompt.
    pub n: usize,
    pub options: ChatOptions,
    /// It is not checked yet, since that can take long.
    pub schema: Option<Value>,
    pub form: Form,
    /// What the answer is to repeat.
    pub repeated: Map<String, Value>,
    pub toolbox: Toolbox,
    /// What it asks for and does not get. They have none of its text.
    pub notices: Vec<String>,
}

/// How the answer is to be written.
#[derive(Clone, Copy)]
pub(super) struct Form {
    pub endpoint: Endpoint,
    pub echo: bool,
    /// If log-probabilities are wanted, how many alternatives go with each.
    pub logprobs: Option<usize>,
    pub stream: bool,
    pub stream_usage: bool,
    pub reasoning: Option<Reasoning>,
    /// The field that is at fault if the reply's grammar fails.
    pub grammar_field: &'static str,
}

impl Endpoint {
    pub fn prompt_field(self) -> &'static str {
        match self {
            Self::Completions => "prompt",
            Self::Chat => "messages",
            Self::Responses => "input",
        }
    }

    pub fn format_field(self) -> &'static str {
        if self == Self::Responses { "text.format" } else { "response_format" }
    }
}

impl Request {
    pub fn parse(endpoint: Endpoint, body: &[u8]) -> Result<Self, Failure> {
        let mut fields = Fields::parse(body)?;
        let repeated = REPEATED.into_iter().filter(|_| endpoint == Endpoint::Responses);
        let repeated = repeated.filter_map(|key| Some((key.into(), fields.peek(key)?.clone()))).collect();
        let form = Form {
            endpoint,
            echo: false,
            logprobs: None,
            stream: fields.flag("stream")?,
            stream_usage: fields
                .object("stream_options")?
                .map_or(Ok(false), |mut it| it.flag("include_usage"))?,
            reasoning: None,
            grammar_field: endpoint.format_field(),
        };
        let mut request = Self {
            model: fields.take("model", "a string")?,
            prompts: Vec::new(),
            n: fields.count("n", 1..=if endpoint == Endpoint::Responses { 1 } else { 128 })?.unwrap_or(1),
            options: ChatOptions::default(),
            schema: fields.object("response_format")?.map(tools::schema).transpose()?.flatten(),
            form,
            repeated,
            toolbox: Toolbox::default(),
            notices: Vec::new(),
        };
        request.schema = request.schema.or_else(|| fields.value("json_schema"));
        let default_limit = if endpoint == Endpoint::Completions { 16 } else { usize::MAX };
        request.options.generate = sampling::read(&mut fields, default_limit)?;
        match endpoint {
            Endpoint::Completions => request.read_completion(&mut fields)?,
            Endpoint::Chat => request.read_chat(&mut fields)?,
            Endpoint::Responses => request.read_response(&mut fields)?,
        }
        request.options.generate.alternatives = request.form.logprobs.unwrap_or(0);
        fields.pass_over_if("best_of", &json!(request.n));
        inert::pass_over(&mut fields)?;
        fields.finish().map(|()| request)
    }

    fn read_completion(&mut self, fields: &mut Fields) -> Result<(), Failure> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Prompts {
            Texts(OneOrMany<String>),
            Tokens(OneOrMany<Vec<u32>>),
        }
        fields.read_null_as("prompt", json!(""));
        self.prompts = match fields.require("prompt", "a string, a list of token ids, or a list of either")? {
            Prompts::Texts(texts) => Vec::from(texts).into_iter().map(Prompt::Text).collect(),
            Prompts::Tokens(lists) => Vec::from(lists).into_iter().map(Prompt::Tokens).collect(),
        };
        if self.prompts.is_empty() {
            return Err(Failure::invalid("prompt", "is an empty list; give at least one"));
        }
        self.form.echo = fields.flag("echo")?;
        fields.pass_over_if("logprobs", &json!(false));
        self.form.logprobs = fields.count("logprobs", 0..=5)?;
        Ok(())
    }

    fn read_chat(&mut self, fields: &mut Fields) -> Result<(), Failure> {
        let history = messages::of_chat(fields)?;
        fields.pass_over_if("logprobs", &json!(0));
        self.form.logprobs = match (fields.flag("logprobs")?, fields.count("top_logprobs", 0..=20)?) {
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
            self.schema =
                text.object("format")?.map(tools::schema).transpose()?.flatten().or(self.schema.take());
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
        self.form.reasoning.get_or_insert(Reasoning::Separate);
        Ok(())
    }

    /// The fields that chat completions and responses share.
    fn read_conversation(&mut self, fields: &mut Fields, history: History) -> Result<(), Failure> {
        self.prompts = vec![Prompt::Chat(history.messages)];
        if history.lacks_media {
            self.notices.push("an image or a file was left out".into());
        }
        let options = &mut self.options;
        options.variables = fields.take("chat_template_kwargs", "an object")?.unwrap_or_default();
        options.continue_final_message = fields.flag("continue_final_message")? || history.is_unfinished;
        options.add_generation_prompt =
            fields.take("add_generation_prompt", "true or false")?.unwrap_or(true);
        self.form.reasoning = reasoning::read(fields, options)?;
        self.set_verbosity(fields.choice("verbosity", &VERBOSITIES)?);
        tools::read(fields, history.tools, self)?;
        if !self.options.tools.is_empty() && self.options.tool_choice != ToolChoice::None {
            self.form.grammar_field = "tools";
        }
        Ok(())
    }

    fn set_verbosity(&mut self, verbosity: Option<&str>) {
        if let Some(verbosity) = verbosity.filter(|&it| it != "medium") {
            self.options.variables.entry("verbosity").or_insert(json!(verbosity));
            self.notices.push("`verbosity` only reaches the template, and most ignore it".into());
        }
    }
}
