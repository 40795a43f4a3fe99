//! Messages, in the form of chat completions and as the items of a response.
//!
//! A template sees only the fields that are read here. So any other is accepted, unless it carries content.

use fairyfuse::chat::{Message, Role, ToolCall};
use serde_json::Value;

use super::Failure;
use super::fields::Fields;

const ROLES: [(&str, Role); 5] = [
    ("system", Role::System),
    ("developer", Role::System),
    ("user", Role::User),
    ("assistant", Role::Assistant),
    ("tool", Role::Tool),
];
/// The types of part that are text, each with the field that holds it.
const TEXT_PARTS: [(&str, &str); 6] = [
    ("text", "text"),
    ("input_text", "text"),
    ("output_text", "text"),
    ("reasoning_text", "text"),
    ("summary_text", "text"),
    ("refusal", "refusal"),
];

/// The field `messages`.
pub(super) fn of_chat(fields: &mut Fields) -> Result<Vec<Message>, Failure> {
    list(fields, "messages")?.into_iter().map(message).collect()
}

/// The fields `instructions` and `input`.
pub(super) fn of_response(fields: &mut Fields) -> Result<Vec<Message>, Failure> {
    let instructions = fields.take::<String>("instructions", "a string")?.filter(|text| !text.is_empty());
    let mut messages = Vec::from_iter(instructions.map(|text| Message::new(Role::System, text)));
    if fields.peek("input").is_some_and(Value::is_string) {
        messages.push(Message::new(Role::User, text(fields, "input")?));
        return Ok(messages);
    }
    for item in list(fields, "input")? {
        let next = item_message(item)?;
        // One turn of the assistant is several items: its reasoning, its text and its calls.
        match messages.last_mut().filter(|last| last.role == Role::Assistant && next.role == Role::Assistant)
        {
            Some(turn) => {
                add_line(&mut turn.reasoning, &next.reasoning);
                add_line(&mut turn.content, &next.content);
                turn.tool_calls.extend(next.tool_calls);
            }
            None => messages.push(next),
        }
    }
    Ok(messages)
}

fn list(fields: &mut Fields, key: &str) -> Result<Vec<Fields>, Failure> {
    if fields.peek(key).is_none() {
        return Err(fields.missing(key, "a list of messages"));
    }
    let list = fields.objects(key)?;
    if list.is_empty() { Err(Failure::invalid(key, "is empty; give at least one message")) } else { Ok(list) }
}

fn message(mut fields: Fields) -> Result<Message, Failure> {
    let role = fields.require_choice("role", &ROLES)?;
    fields.refuse("function_call", "use `tool_calls`")?;
    for key in ["audio", "images", "prefix", "partial"] {
        fields.refuse(key, "leave it out")?;
    }
    let may_be_silent = matches!(role, Role::Assistant | Role::Tool);
    let content = if may_be_silent && fields.peek("content").is_none() {
        fields.take("refusal", "a string")?.unwrap_or_default()
    } else {
        text(&mut fields, "content")?
    };
    let mut message = Message::new(role, content);
    message.name = fields.take("name", "a string")?;
    let reasoning =
        ["reasoning_content", "reasoning"].into_iter().filter_map(|key| fields.peek(key)?.as_str());
    message.reasoning = reasoning.max_by_key(|text| text.len()).unwrap_or_default().into();
    for mut call in fields.objects("tool_calls")? {
        call.choice("type", &[("function", ())])?;
        let id = call.take("id", "a string")?.unwrap_or_default();
        message.tool_calls.push(tool_call(id, &mut call.require_object("function")?)?);
    }
    if role == Role::Tool {
        message.tool_call_id = Some(fields.take("tool_call_id", "a string")?.unwrap_or_default());
    }
    Ok(message)
}

fn item_message(mut item: Fields) -> Result<Message, Failure> {
    #[derive(Clone)]
    enum Kind {
        Message,
        Reasoning,
        Call,
        Result,
    }
    let kinds = [
        ("message", Kind::Message),
        ("reasoning", Kind::Reasoning),
        ("function_call", Kind::Call),
        ("function_call_output", Kind::Result),
    ];
    let mut turn = Message::new(Role::Assistant, "");
    match item.choice("type", &kinds)?.unwrap_or(Kind::Message) {
        Kind::Message => return message(item),
        Kind::Result => {
            let id: String = item.require("call_id", "a string")?;
            return Ok(Message::tool_result(id, text(&mut item, "output")?));
        }
        Kind::Call => turn.tool_calls.push(tool_call(item.require("call_id", "a string")?, &mut item)?),
        Kind::Reasoning => {
            let has_parts =
                |key: &&str| item.peek(key).and_then(Value::as_array).is_some_and(|it| !it.is_empty());
            if let Some(key) = ["content", "summary"].into_iter().find(has_parts) {
                turn.reasoning = text(&mut item, key)?;
            }
        }
    }
    Ok(turn)
}

/// Some clients send the arguments as an object.
fn tool_call(id: String, function: &mut Fields) -> Result<ToolCall, Failure> {
    let arguments = match function.value("arguments") {
        Some(Value::String(text)) => text,
        other => other.map(|value| value.to_string()).unwrap_or_default(),
    };
    Ok(ToolCall::new(id, function.require::<String>("name", "a string")?, arguments))
}

/// A string, or text parts, which are joined with line feeds.
fn text(fields: &mut Fields, key: &str) -> Result<String, Failure> {
    if !fields.peek(key).is_some_and(Value::is_array) {
        return fields.require(key, "a string or a list of text parts");
    }
    let texts = fields.objects(key)?.into_iter().map(|mut part| {
        let key = part.require_choice("type", &TEXT_PARTS)?;
        part.require::<String>(key, "a string")
    });
    Ok(texts.collect::<Result<Vec<_>, _>>()?.join("\n"))
}

fn add_line(text: &mut String, line: &str) {
    if !text.is_empty() && !line.is_empty() {
        text.push('\n');
    }
    *text += line;
}
