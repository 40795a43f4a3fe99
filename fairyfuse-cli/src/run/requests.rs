//! The lines of a batch's file.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use fairyfuse::chat::{ChatOptions, Message, Role};
use fairyfuse::text::parse_json;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use crate::reply::Replying;
use crate::sampling::{unchecked_formats, warn_of_unchecked};

/// What an answer says of its request.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Label {
    /// From 1.
    pub line: usize,
    #[serde(default, skip_serializing_if = "Value::is_null")]
    id: Value,
    /// Of the line's text.
    hash: String,
}

pub struct Request {
    pub label: Label,
    pub messages: Vec<Message>,
    pub options: ChatOptions,
}

/// Reads every line, so that a fault in the last is found before the long work. The `flags` give the defaults.
pub fn read(path: &Path, flags: &Replying) -> Result<Vec<Request>> {
    let (defaults, system, text) = (flags.options()?, flags.system(), flags.files().read(path)?);
    let lines = (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty());
    let request = |(number, line)| {
        Request::parse(number, line, defaults.clone(), system.clone())
            .map_err(|error| anyhow!("{}, line {number}: {error}", path.display()))
    };
    let requests: Vec<_> = lines.map(request).collect::<Result<_>>()?;
    let formats: BTreeSet<_> =
        requests.iter().flat_map(|request| unchecked_formats(&request.options.generate)).collect();
    for format in formats.into_iter().filter(|format| !unchecked_formats(&defaults.generate).contains(format))
    {
        warn_of_unchecked(format);
    }
    Ok(requests)
}

impl Request {
    fn parse(line: usize, text: &str, mut options: ChatOptions, mut system: Option<Message>) -> Result<Self> {
        const FORM: &str = r#"give one JSON value on each line, such as {"prompt": "Hi"}"#;
        let json = parse_json(text).map_err(|problem| anyhow!("it is not JSON ({problem}); {FORM}"))?;
        let mut json = if json.is_string() { json!({"prompt": json}) } else { json };
        // A table's empty cell is exported as null.
        if let Some(fields) = json.as_object_mut() {
            fields.retain(|_, value| !value.is_null());
        }
        let fields = json
            .as_object()
            .filter(|fields| fields.contains_key("prompt") != fields.contains_key("messages"));
        let Some(fields) = fields else { bail!("it needs either a `prompt` or `messages`; {FORM}") };

        let mut messages = Vec::new();
        for (name, value) in fields {
            let said_by = |role| {
                value
                    .as_str()
                    .map(|text| Message::new(role, text))
                    .ok_or(anyhow!("`{name}` must be a string"))
            };
            match name.as_str() {
                "id" => {}
                "prompt" => messages = vec![said_by(Role::User)?],
                "messages" => messages = Message::list_from_json(value)?,
                "system" => system = Some(said_by(Role::System)?),
                _ => options.set(name, value)?,
            }
        }
        options.check()?;
        match messages.first().map(|first| first.role) {
            None => bail!("`messages` is empty; give at least one"),
            Some(Role::System) if fields.contains_key("system") => {
                bail!("it has two system prompts; leave one out")
            }
            Some(Role::System) => {}
            Some(_) => drop(messages.splice(..0, system)),
        }
        let label =
            Label { line, id: json["id"].clone(), hash: format!("{:016x}", xxh3_64(text.trim().as_bytes())) };
        Ok(Self { label, messages, options })
    }
}
