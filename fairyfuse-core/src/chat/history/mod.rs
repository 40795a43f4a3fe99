//! Puts messages into the shape that a template expects.

mod adapt;
mod plain_tools;
mod written;

use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::dialect::{CallForm, Dialect};
use super::{Message, Role, Tool, ToolCall};
use crate::text::parse_json;

/// Mistral's templates take only ids of this many letters and digits.
const MISTRAL_ID_BYTES: usize = 9;

/// The conversation in the shapes to try, the most faithful first.
pub(super) fn shapes(
    dialect: Dialect,
    messages: &[Message],
    tools: &[Tool],
) -> impl Iterator<Item = Vec<Message>> {
    let mut first = match dialect.calls {
        _ if !dialect.knows_tools => plain_tools::rewrite(messages, tools),
        CallForm::Bare => messages.iter().flat_map(one_for_each_call).collect(),
        CallForm::Harmony => each_call_before_its_result(messages),
        form if !dialect.shows_calls => {
            messages.iter().map(|it| written::with_calls_as_text(form, it)).collect()
        }
        _ => messages.to_vec(),
    };
    if dialect.has_tools_in_system
        && !tools.is_empty()
        && first.first().is_none_or(|it| it.role != Role::System)
    {
        first.insert(0, Message::new(Role::System, "You are a helpful assistant with some tools."));
    }
    let mut last = first.clone();
    let adapted = adapt::ALL.into_iter().filter_map(move |adapt| {
        let next = adapt(last.clone());
        (std::mem::replace(&mut last, next.clone()) != next).then_some(next)
    });
    [first].into_iter().chain(adapted)
}

/// Whether a template has left out in silence what it did not expect: a system message, or arguments that are no object.
pub(super) fn is_anything_lost(messages: &[Message], rendered: &str) -> bool {
    let systems =
        messages.iter().filter(|message| message.role == Role::System).map(|message| &message.content);
    let calls = messages.iter().flat_map(|message| &message.tool_calls);
    let arguments = calls.filter(|call| !has_sound_arguments(call)).map(|call| &call.arguments);
    // Templates trim and escape a text, and take switches such as `/no_think` out of it.
    systems.chain(arguments).any(|text| {
        let words =
            text.split_inclusive(char::is_whitespace).map(|it| if it.starts_with('/') { "/" } else { it });
        let text: String = words.collect();
        let phrases = text.split(|it: char| !it.is_alphanumeric() && it != ' ').map(str::trim);
        !rendered.contains(phrases.max_by_key(|phrase| phrase.len()).unwrap_or_default())
    })
}

fn has_sound_arguments(call: &ToolCall) -> bool {
    function(call)["arguments"].is_object()
}

/// The value of a template's `messages`.
pub(super) fn to_json(dialect: Dialect, messages: &[Message], tools: &[Tool]) -> Value {
    let mut all: Vec<_> = messages.iter().map(|message| message_to_json(dialect, message)).collect();
    if let Some(system) = all.first_mut().filter(|_| dialect.has_tools_in_system && !tools.is_empty()) {
        system["tools"] = json!(written::spaced(&tools.iter().map(|tool| tool.function.clone()).collect()));
    }
    all.into()
}

/// The value of its `tools`. Harmony's template fails on one that has no description.
pub(super) fn tools_to_json(dialect: Dialect, tools: &[Tool]) -> Value {
    let shown = |tool: &Tool| {
        let mut definition = tool.definition();
        if dialect.has_channels() && tool.function.get("description").is_none() {
            definition["function"]["description"] = json!("");
        }
        definition
    };
    tools.iter().map(shown).collect()
}

/// A field that is not used is absent, since templates test for that.
fn message_to_json(dialect: Dialect, message: &Message) -> Value {
    let id = |id: &str| {
        json!(if matches!(dialect.calls, CallForm::MistralList | CallForm::MistralNamed) {
            mistral_id(id)
        } else {
            id.into()
        })
    };
    let call = |call: &ToolCall| json!({"id": id(&call.id), "type": "function", "function": function(call)});
    let mut object = json!({"role": message.role, "content": message.content});
    if let Some(name) = &message.name {
        object["name"] = json!(name);
    }
    if !message.reasoning.is_empty() {
        object["reasoning_content"] = json!(message.reasoning);
        if matches!(dialect.calls, CallForm::Harmony | CallForm::Python) {
            object["thinking"] = json!(message.reasoning);
        }
    }
    if !message.tool_calls.is_empty() {
        object["tool_calls"] = message.tool_calls.iter().map(call).collect();
    }
    if let Some(answered) = &message.tool_call_id {
        object["tool_call_id"] = id(answered);
    }
    object
}

/// Templates expect the arguments as an object. Those that are no JSON stay a string.
fn function(call: &ToolCall) -> Value {
    let text = if call.arguments.trim().is_empty() { "{}" } else { &call.arguments };
    json!({"name": call.name, "arguments": parse_json(text).unwrap_or_else(|_| json!(text))})
}

fn mistral_id(id: &str) -> String {
    if id.len() == MISTRAL_ID_BYTES && id.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
        return id.into();
    }
    format!("{:016x}", xxh3_64(id.as_bytes()))[..MISTRAL_ID_BYTES].into()
}

/// LLaMA 3's template refuses a message with several calls.
fn one_for_each_call(message: &Message) -> Vec<Message> {
    let with = |(at, call): (usize, &ToolCall)| {
        let rest = if at == 0 { message.clone() } else { Message::new(message.role, "") };
        Message { tool_calls: vec![call.clone()], ..rest }
    };
    if message.tool_calls.len() > 1 {
        message.tool_calls.iter().enumerate().map(with).collect()
    } else {
        vec![message.clone()]
    }
}

/// Harmony's template shows only a message's first call, and takes a result for that of the latest. Beside a call, it has
/// room for reasoning or for text.
fn each_call_before_its_result(messages: &[Message]) -> Vec<Message> {
    let mut ordered = Vec::new();
    for run in messages.chunk_by(|_, next| next.role == Role::Tool) {
        let (mut first, mut results) = (run[0].clone(), run[1..].to_vec());
        if !first.tool_calls.is_empty() && !first.reasoning.is_empty() && !first.content.is_empty() {
            first.reasoning += &format!("\n\n{}", std::mem::take(&mut first.content));
        }
        for message in one_for_each_call(&first) {
            let id = message.tool_calls.first().map(|call| call.id.clone());
            ordered.push(message);
            let own =
                results.iter().position(|result| result.tool_call_id.is_none() || result.tool_call_id == id);
            ordered.extend(own.map(|at| results.remove(at)));
        }
        ordered.append(&mut results);
    }
    ordered
}
