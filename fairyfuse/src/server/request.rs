//! The bodies of both kinds of request, read by OpenAI's schema.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Number, Value, json};

use super::failure::Failure;
use super::fields::Fields;
use crate::chat::{Message, Variables};
use crate::generate::GenerateOptions;

const MOST_STOPS: usize = 16;
const MOST_STOP_BYTES: usize = 1024;
const ANY_COUNT: std::ops::RangeInclusive<usize> = 0..=u32::MAX as usize;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Endpoint {
    Completions,
    Chat,
}

pub(crate) enum Prompt {
    Text(String),
    Tokens(Vec<u32>),
    Chat(Vec<Message>, Variables),
}

pub(crate) struct Request {
    pub model: Option<String>,
    pub prompts: Vec<Prompt>,
    /// Replies to each prompt.
    pub n: usize,
    pub generate: GenerateOptions,
    pub form: Form,
}

/// How the answer is to be written.
#[derive(Clone, Copy)]
pub(crate) struct Form {
    pub endpoint: Endpoint,
    pub echo: bool,
    /// If log-probabilities are wanted, how many alternatives go with each.
    pub logprobs: Option<usize>,
    pub stream: bool,
    pub stream_usage: bool,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum OneOrMany<T> {
    Many(Vec<T>),
    One(T),
}

impl<T> From<OneOrMany<T>> for Vec<T> {
    fn from(given: OneOrMany<T>) -> Self {
        match given {
            OneOrMany::Many(all) => all,
            OneOrMany::One(one) => vec![one],
        }
    }
}

impl Request {
    pub fn parse(endpoint: Endpoint, body: &[u8]) -> Result<Self, Failure> {
        let mut fields = Fields::parse(body)?;
        let stream = fields.flag("stream")?;
        let stream_usage = stream_usage(&mut fields, stream)?;
        let mut request = Self {
            model: fields.take("model", "a string")?,
            prompts: Vec::new(),
            n: fields.count("n", 1..=128)?.unwrap_or(1),
            generate: sampling(&mut fields)?,
            form: Form { endpoint, echo: false, logprobs: None, stream, stream_usage },
        };
        let limits =
            [fields.count("max_completion_tokens", ANY_COUNT)?, fields.count("max_tokens", ANY_COUNT)?];
        let default_limit = match endpoint {
            Endpoint::Completions => request.read_completion(&mut fields).map(|()| 16)?,
            Endpoint::Chat => request.read_chat(&mut fields).map(|()| usize::MAX)?,
        };
        request.generate.max_tokens = limits.into_iter().flatten().min().unwrap_or(default_limit);
        request.generate.alternatives = request.form.logprobs.unwrap_or(0);
        fields.pass_over(&["user"]);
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
        self.form.logprobs = fields.count("logprobs", 0..=5)?;
        fields.pass_over_if("best_of", &json!(self.n));
        fields.pass_over_if("suffix", &json!(""));
        Ok(())
    }

    fn read_chat(&mut self, fields: &mut Fields) -> Result<(), Failure> {
        let messages: Vec<Value> = fields.require("messages", "a list of messages")?;
        if messages.is_empty() {
            return Err(Failure::invalid("messages", "is empty; give at least one"));
        }
        let messages = messages.into_iter().enumerate().map(|(at, value)| message(at, value));
        let variables = fields.take("chat_template_kwargs", "an object")?.unwrap_or_default();
        self.prompts = vec![Prompt::Chat(messages.collect::<Result<_, _>>()?, variables)];
        self.form.logprobs = match (fields.flag("logprobs")?, fields.count("top_logprobs", 0..=20)?) {
            (false, Some(1..)) => {
                return Err(Failure::invalid("top_logprobs", "needs `logprobs` to be true"));
            }
            (wanted, alternatives) => wanted.then_some(alternatives.unwrap_or(0)),
        };
        fields.pass_over(&[
            "metadata",
            "safety_identifier",
            "service_tier",
            "prediction",
            "parallel_tool_calls",
        ]);
        fields.pass_over(&["prompt_cache_key", "prompt_cache_options", "prompt_cache_retention"]);
        for (key, off) in [
            ("tools", json!([])),
            ("tool_choice", json!("none")),
            ("tool_choice", json!("auto")),
            ("functions", json!([])),
            ("function_call", json!("none")),
            ("function_call", json!("auto")),
            ("response_format", json!({"type": "text"})),
            ("modalities", json!(["text"])),
            ("verbosity", json!("medium")),
            ("store", json!(false)),
            ("reasoning_effort", json!("none")),
        ] {
            fields.pass_over_if(key, &off);
        }
        Ok(())
    }
}

fn stream_usage(fields: &mut Fields, stream: bool) -> Result<bool, Failure> {
    let Some(options) = fields.value("stream_options") else { return Ok(false) };
    if !stream {
        return Err(Failure::invalid("stream_options", "needs `stream` to be true"));
    }
    let mut options = Fields::nested("stream_options", options)?;
    let usage = options.flag("include_usage")?;
    options.pass_over(&["include_obfuscation"]);
    options.finish().map(|()| usage)
}

fn sampling(fields: &mut Fields) -> Result<GenerateOptions, Failure> {
    let seed = fields.take::<Number>("seed", "a whole number")?.map(|seed| {
        let written_as_float =
            seed.as_f64().filter(|seed| seed.fract() == 0.0 && seed.abs() < 9e15).map(|seed| seed as i64);
        let whole = seed.as_u64().or(seed.as_i64().or(written_as_float).map(i64::cast_unsigned));
        whole.ok_or_else(|| Failure::invalid("seed", "must be a whole number of 64 bits"))
    });
    let stop = fields.take::<OneOrMany<String>>("stop", "a string or a list of strings")?;
    let stop: Vec<_> = stop.into_iter().flat_map(Vec::from).filter(|stop| !stop.is_empty()).collect();
    if stop.len() > MOST_STOPS || stop.iter().any(|stop| stop.len() > MOST_STOP_BYTES) {
        let problem =
            format!("must have at most {MOST_STOPS} strings, each of at most {MOST_STOP_BYTES} bytes");
        return Err(Failure::invalid("stop", problem));
    }
    let bias: BTreeMap<u32, f32> =
        fields.take("logit_bias", "a map from token ids to numbers")?.unwrap_or_default();
    if bias.values().any(|amount| amount.abs() > 100.0) {
        return Err(Failure::invalid("logit_bias", "must have amounts from -100 to 100"));
    }
    Ok(GenerateOptions {
        temperature: fields.number("temperature", 0.0..=2.0)?,
        top_k: fields.count("top_k", ANY_COUNT)?,
        top_p: fields.number("top_p", 0.0..=1.0)?,
        min_p: fields.number("min_p", 0.0..=1.0)?,
        repeat_penalty: fields.number("repetition_penalty", 0.001..=1000.0)?,
        presence_penalty: fields.number("presence_penalty", -2.0..=2.0)?.unwrap_or(0.0),
        frequency_penalty: fields.number("frequency_penalty", -2.0..=2.0)?.unwrap_or(0.0),
        logit_bias: bias.into_iter().collect(),
        seed: seed.transpose()?,
        stop,
        ..GenerateOptions::default()
    })
}

fn message(at: usize, value: Value) -> Result<Message, Failure> {
    let mut fields = Fields::nested(&format!("messages[{at}]"), value)?;
    let role = match &*fields.require::<String>("role", "a string")? {
        "system" | "developer" => "system",
        "user" => "user",
        "assistant" => "assistant",
        other => {
            let problem =
                format!("is `{other:.40}`; only system, developer, user and assistant are implemented");
            return Err(Failure::invalid(&fields.name("role"), problem));
        }
    };
    let path = fields.name("content");
    let content = fields.value("content");
    let name = fields.take("name", "a string")?;
    // Clients send an answer back as they got it.
    fields.pass_over_if("tool_calls", &json!([]));
    fields.pass_over(&["annotations"]);
    fields.finish()?;
    let content = match content {
        Some(Value::String(text)) => text,
        Some(Value::Array(parts)) => {
            let texts =
                parts.into_iter().enumerate().map(|(at, part)| text_part(&format!("{path}[{at}]"), part));
            texts.collect::<Result<_, _>>()?
        }
        _ => return Err(Failure::invalid(&path, "must be a string or a list of text parts")),
    };
    Ok(Message { role: role.into(), content, name })
}

fn text_part(name: &str, part: Value) -> Result<String, Failure> {
    let mut fields = Fields::nested(name, part)?;
    let kind: String = fields.require("type", "a string")?;
    if kind != "text" {
        return Err(Failure::invalid(
            &fields.name("type"),
            format!("is `{kind:.40}`; only text is implemented"),
        ));
    }
    let text = fields.require("text", "a string")?;
    fields.pass_over(&["prompt_cache_breakpoint"]);
    fields.finish().map(|()| text)
}
