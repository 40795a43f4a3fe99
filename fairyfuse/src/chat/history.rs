//! Puts messages into the shape that a template expects.

use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::dialect::{CALL_CLOSE, CALL_OPEN, CallForm, Dialect};
use super::{Message, Role, Tool, ToolCall};

/// Mistral's templates take only ids of this many letters and digits.
const MISTRAL_ID_BYTES: usize = 9;

/// The conversation in the shapes to try, the most faithful first. Some templates refuse a second system message,
/// and some refuse any.
pub(super) fn shapes(dialect: Dialect, messages: &[Message], tools: &[Tool]) -> Vec<Value> {
    let describes_tools = !dialect.knows_tools && !tools.is_empty();
    let messages = match dialect.calls {
        _ if !dialect.knows_tools => with_tools_as_text(messages, tools),
        CallForm::Bare => messages.iter().flat_map(one_for_each_call).collect(),
        _ => messages.to_vec(),
    };
    let systems = messages.iter().take_while(|message| message.role == Role::System).count();
    let mut shapes = vec![messages.clone()];
    if systems > 1 {
        shapes.push(joined(&messages, systems));
    }
    if describes_tools && messages.get(systems).is_some_and(|next| next.role == Role::User) {
        shapes.push(joined(&messages, systems + 1));
    }
    shapes.iter().map(|shape| shape.iter().map(|message| to_json(dialect, message)).collect()).collect()
}

/// Makes one message of the first `count`, with the role of the last of them.
fn joined(messages: &[Message], count: usize) -> Vec<Message> {
    let texts: Vec<_> = messages[..count].iter().map(|message| &*message.content).collect();
    let mut messages = messages[count - 1..].to_vec();
    messages[0].content = texts.join("\n\n");
    messages
}

/// A field that is not used is absent, since templates test for that.
fn to_json(dialect: Dialect, message: &Message) -> Value {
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
    json!({"name": call.name, "arguments": crate::text::parse_json(text).unwrap_or_else(|_| json!(text))})
}

fn mistral_id(id: &str) -> String {
    if id.len() == MISTRAL_ID_BYTES && id.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
        return id.into();
    }
    format!("{:016x}", xxh3_64(id.as_bytes()))[..MISTRAL_ID_BYTES].into()
}

/// LLaMA 3's template refuses a message with several calls.
fn one_for_each_call(message: &Message) -> Vec<Message> {
    let with = |call: &ToolCall| Message { tool_calls: vec![call.clone()], ..Message::new(message.role, "") };
    if message.tool_calls.len() > 1 {
        message.tool_calls.iter().map(with).collect()
    } else {
        vec![message.clone()]
    }
}

/// For a template that knows no tools: they are described in the system message, calls become the assistant's text,
/// and results the user's.
fn with_tools_as_text(messages: &[Message], tools: &[Tool]) -> Vec<Message> {
    let mut plain: Vec<Message> = Vec::new();
    let role_at = |at: usize| messages.get(at).map(|message| message.role);
    for (at, message) in messages.iter().enumerate() {
        let mut own = Message { tool_calls: Vec::new(), tool_call_id: None, ..message.clone() };
        for call in &message.tool_calls {
            let gap = if own.content.is_empty() { "" } else { "\n" };
            own.content += &format!("{gap}{CALL_OPEN}\n{}\n{CALL_CLOSE}", spaced(&function(call)));
        }
        if message.role == Role::Tool {
            own = Message::new(Role::User, format!("The function returned:\n{}", message.content));
            // Without this, a small model often makes the same call again.
            if !matches!(role_at(at + 1), Some(Role::Tool | Role::User)) {
                own.content += "\n\nNow answer me with this result.";
            }
        }
        // Many templates want the user and the assistant by turns.
        let follows_result = at.checked_sub(1).and_then(role_at) == Some(Role::Tool);
        match plain.last_mut().filter(|_| follows_result && own.role == Role::User) {
            Some(results) => results.content += &format!("\n\n{}", own.content),
            None => plain.push(own),
        }
    }
    if !tools.is_empty() {
        match plain.first_mut().filter(|first| first.role == Role::System) {
            Some(system) => system.content += &format!("\n\n{}", description(tools)),
            None => plain.insert(0, Message::new(Role::System, description(tools))),
        }
    }
    plain
}

fn description(tools: &[Tool]) -> String {
    let list: Vec<_> = tools.iter().map(|tool| spaced(&tool.definition())).collect();
    format!(
        "You are a helpful assistant with these tools:\n<tools>\n{}\n</tools>\n\n\
         To use a tool, write:\n\
         {CALL_OPEN}\n{{\"name\": \"function name\", \"arguments\": {{\"argument name\": \"value\"}}}}\n{CALL_CLOSE}\n\
         Use a tool only when the request needs it. Otherwise answer in plain words.",
        list.join("\n")
    )
}

/// JSON on one line, with the spaces that Python writes and that models are used to.
fn spaced(value: &Value) -> String {
    let list = |items: Vec<String>| items.join(", ");
    match value {
        Value::Array(items) => format!("[{}]", list(items.iter().map(spaced).collect())),
        Value::Object(members) => {
            format!(
                "{{{}}}",
                list(members.iter().map(|(key, it)| format!("{}: {}", json!(key), spaced(it))).collect())
            )
        }
        scalar => scalar.to_string(),
    }
}
