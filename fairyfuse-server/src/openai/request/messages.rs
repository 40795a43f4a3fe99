//! Messages, in the form of chat completions and as the items of a response.
//!
//! A template sees only the fields that are read here. So any other is accepted, unless it carries content.

use fairyfuse::chat::{Message, Role, ToolCall};
use serde_json::Value;

use super::toolbox::custom_arguments;
use super::{Failure, Fields, tools};
use crate::request::media_note;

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
/// The types of part that are something else.
const MEDIA_PARTS: [(&str, &str); 7] = [
    ("image", "An image"),
    ("image_url", "An image"),
    ("input_image", "An image"),
    ("input_audio", "A recording"),
    ("file", "A file"),
    ("input_file", "A file"),
    ("encrypted_content", "Encrypted content"),
];

#[derive(Default)]
pub(super) struct History {
    pub messages: Vec<Message>,
    /// Whether the last message says that it is to be continued.
    pub is_unfinished: bool,
    /// Whether a note has taken the place of some part.
    pub lacks_media: bool,
    /// Those that items of the input offer.
    pub tools: Vec<Fields>,
    /// Whether the message that is being read is the last. Only there is a user's image an error: anywhere else it would
    /// fail every later turn too.
    is_at_last: bool,
}

/// The field `messages`.
pub(super) fn of_chat(fields: &mut Fields) -> Result<History, Failure> {
    History::default().read(fields, "messages", |history, fields| {
        let message = history.message(fields)?;
        history.messages.push(message);
        Ok(())
    })
}

/// The fields `instructions` and `input`.
pub(super) fn of_response(fields: &mut Fields) -> Result<History, Failure> {
    let instructions = fields.take::<String>("instructions", "a string")?.filter(|text| !text.is_empty());
    let mut history = History::default();
    history.messages.extend(instructions.map(|text| Message::new(Role::System, text)));
    if fields.peek("input").is_some_and(Value::is_string) {
        history.messages.push(Message::new(Role::User, fields.require::<String>("input", "a string")?));
        return Ok(history);
    }
    history.read(fields, "input", History::add_item)
}

impl History {
    fn read(
        mut self,
        fields: &mut Fields,
        key: &str,
        add: fn(&mut Self, Fields) -> Result<(), Failure>,
    ) -> Result<Self, Failure> {
        if fields.peek(key).is_none() {
            return Err(fields.missing(key, "a list of messages"));
        }
        let list = fields.objects(key)?;
        let last = list
            .len()
            .checked_sub(1)
            .ok_or_else(|| Failure::invalid(key, "is empty; give at least one message"))?;
        for (at, entry) in list.into_iter().enumerate() {
            self.is_at_last = at == last;
            add(&mut self, entry)?;
        }
        Ok(self)
    }

    fn message(&mut self, mut fields: Fields) -> Result<Message, Failure> {
        let role = fields.require_choice("role", &ROLES)?;
        fields.refuse("function_call", "use `tool_calls`")?;
        for key in ["audio", "images"] {
            if self.is_at_last {
                fields.refuse(key, "leave it out")?;
            }
            self.lacks_media |= fields.refuse(key, "").is_err();
        }
        self.is_unfinished = (fields.flag("prefix")? || fields.flag("partial")?) && self.is_at_last;
        let content = match role {
            Role::Tool => self.result(&mut fields, "content")?,
            Role::Assistant if fields.peek("content").is_none() => {
                fields.take("refusal", "a string")?.unwrap_or_default()
            }
            _ => self.text(&mut fields, "content", !self.is_at_last)?,
        };
        let mut message = Message::new(role, content);
        message.name = fields.take("name", "a string")?;
        let reasoning =
            ["reasoning_content", "reasoning"].into_iter().filter_map(|key| fields.peek(key)?.as_str());
        message.reasoning = reasoning.max_by_key(|text| text.len()).unwrap_or_default().into();
        for mut call in fields.objects("tool_calls")? {
            let id = call.take("id", "a string")?.unwrap_or_default();
            let (mut function, is_custom) = tools::function(call)?;
            message.tool_calls.push(tool_call(id, &mut function, is_custom)?);
        }
        if role == Role::Tool {
            message.tool_call_id = Some(fields.take("tool_call_id", "a string")?.unwrap_or_default());
        }
        Ok(message)
    }

    fn add_item(&mut self, item: Fields) -> Result<(), Failure> {
        let Some(next) = self.item_message(item)? else { return Ok(()) };
        // One turn of the assistant is several items: its reasoning, its text and its calls.
        match self
            .messages
            .last_mut()
            .filter(|last| last.role == Role::Assistant && next.role == Role::Assistant)
        {
            Some(turn) => {
                add_line(&mut turn.reasoning, &next.reasoning);
                add_line(&mut turn.content, &next.content);
                turn.tool_calls.extend(next.tool_calls);
            }
            None => self.messages.push(next),
        }
        Ok(())
    }

    fn item_message(&mut self, mut item: Fields) -> Result<Option<Message>, Failure> {
        let kind = item.take::<String>("type", "a string")?.unwrap_or("message".into());
        let mut turn = Message::new(Role::Assistant, "");
        match &*kind {
            "message" => turn = self.message(item)?,
            "function_call" | "custom_tool_call" => {
                let id = item.require("call_id", "a string")?;
                turn.tool_calls.push(tool_call(id, &mut item, kind == "custom_tool_call")?);
            }
            "function_call_output" | "custom_tool_call_output" => {
                let id: String = item.require("call_id", "a string")?;
                turn = Message::tool_result(id, self.result(&mut item, "output")?);
            }
            "reasoning" => {
                let has_parts =
                    |key: &&str| item.peek(key).and_then(Value::as_array).is_some_and(|it| !it.is_empty());
                if let Some(key) = ["content", "summary"].into_iter().find(has_parts) {
                    turn.reasoning = self.text(&mut item, key, true)?;
                }
            }
            "additional_tools" => {
                self.tools.extend(item.objects("tools")?);
                return Ok(None);
            }
            // What a hosted tool did, in a conversation that began elsewhere.
            _ if kind.ends_with("_call") || kind.ends_with("_output") => {
                let role = if kind.ends_with("_call") { Role::Assistant } else { Role::User };
                item.pass_over(&["id", "status"]);
                turn = Message::new(role, format!("[{kind}: {}]", item.rest()));
            }
            _ => {
                let problem = format!(
                    "is `{kind:.40}`, which this server does not implement; send the item's text as a message"
                );
                return Err(Failure::invalid(&item.name("type"), problem));
            }
        }
        Ok(Some(turn))
    }

    /// What a tool returned, which may be any JSON.
    fn result(&mut self, fields: &mut Fields, key: &str) -> Result<String, Failure> {
        let is_part =
            |part: &Value| TEXT_PARTS.iter().chain(&MEDIA_PARTS).any(|(kind, _)| part["type"] == *kind);
        match fields.peek(key) {
            Some(Value::Array(parts)) if parts.iter().all(is_part) => self.text(fields, key, true),
            _ => Ok(as_text(fields.value(key))),
        }
    }

    /// A string, or text parts, which are joined with line feeds. Other parts become notes, if they `may`.
    fn text(&mut self, fields: &mut Fields, key: &str, may: bool) -> Result<String, Failure> {
        if !fields.peek(key).is_some_and(Value::is_array) {
            return fields.require(key, "a string or a list of text parts");
        }
        let texts = fields.objects(key)?.into_iter().map(|mut part| {
            if let Some((_, what)) =
                MEDIA_PARTS.iter().find(|(kind, _)| may && part.pass_over_if("type", &Value::from(*kind)))
            {
                self.lacks_media = true;
                return Ok(media_note(what));
            }
            let key = part.require_choice("type", &TEXT_PARTS)?;
            part.require::<String>(key, "a string")
        });
        Ok(texts.collect::<Result<Vec<_>, _>>()?.join("\n"))
    }
}

fn tool_call(id: String, function: &mut Fields, is_custom: bool) -> Result<ToolCall, Failure> {
    let arguments = match is_custom {
        true => custom_arguments(&as_text(function.value("input"))),
        false => as_text(function.value("arguments")),
    };
    Ok(ToolCall::new(id, tools::name(function)?, arguments))
}

/// Some clients send an object where the API has its JSON in a string.
fn as_text(value: Option<Value>) -> String {
    match value {
        Some(Value::String(text)) => text,
        other => other.map(|value| value.to_string()).unwrap_or_default(),
    }
}

fn add_line(text: &mut String, line: &str) {
    if !text.is_empty() && !line.is_empty() {
        text.push('\n');
    }
    *text += line;
}
