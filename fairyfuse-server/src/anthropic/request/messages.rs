//! The fields `system` and `messages`, whose content is a string or a list of blocks.
//!
//! A template sees only what is read here, so a block's other fields, such as `cache_control`, are accepted.

use fairyfuse::chat::{Message, Role, ToolCall};
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::fields::Fields;
use crate::request::media_note;

const ROLES: [(&str, Role); 3] =
    [("user", Role::User), ("assistant", Role::Assistant), ("system", Role::System)];
/// Claude Code opens its system prompt with such a block. It differs in each request, so no prefix could be reused.
const BILLING: &str = "x-anthropic-billing-header:";

#[derive(Default)]
pub(super) struct History {
    pub messages: Vec<Message>,
    /// Whether a note has taken the place of some part.
    pub lacks_media: bool,
}

pub(super) fn read(fields: &mut Fields) -> Result<History, Failure> {
    let mut history = History::default();
    let mut system = blocks(fields, "system")?
        .into_iter()
        .map(|block| history.text(block))
        .collect::<Result<Vec<_>, _>>()?;
    system.retain(|text| !text.is_empty() && !text.starts_with(BILLING));
    history.messages.extend((!system.is_empty()).then(|| Message::new(Role::System, system.join("\n"))));

    let messages = fields.objects("messages")?;
    let last =
        messages.len().checked_sub(1).ok_or_else(|| fields.missing("messages", "at least one message"))?;
    for (at, message) in messages.into_iter().enumerate() {
        history.add(message, at == last)?;
    }
    Ok(history)
}

/// A string stands for one block of text.
fn blocks(fields: &mut Fields, key: &str) -> Result<Vec<Fields>, Failure> {
    if !fields.peek(key).is_some_and(Value::is_string) {
        return fields.objects(key);
    }
    let block = json!({"type": "text", "text": fields.value(key)});
    Ok(vec![Fields::nested(&fields.name(key), block)?])
}

impl History {
    /// The results of tools become messages of their own, before the rest of the user's.
    fn add(&mut self, mut fields: Fields, is_last: bool) -> Result<(), Failure> {
        let mut message = Message::new(fields.require_choice("role", &ROLES)?, "");
        if fields.peek("content").is_none() {
            return Err(fields.missing("content", "a string or a list of blocks"));
        }
        let (mut texts, mut has_results) = (Vec::new(), false);
        for mut block in blocks(&mut fields, "content")? {
            match block.peek("type").and_then(Value::as_str) {
                Some("thinking") => message.reasoning += &block.require::<String>("thinking", "a string")?,
                Some("redacted_thinking") => {}
                Some("tool_use") => {
                    let [id, name] = ["id", "name"].map(|key| block.require::<String>(key, "a string"));
                    let input = block.value("input").unwrap_or(json!({}));
                    message.tool_calls.push(ToolCall::new(id?, name?, input.to_string()));
                }
                Some("tool_result") => {
                    let result = self.result(block)?;
                    self.messages.push(result);
                    has_results = true;
                }
                // In any earlier message, an error would fail every later turn too.
                Some("image") if is_last => {
                    return Err(Failure::unsupported(
                        &block.name("type"),
                        "is an image, and this model reads only text; leave it out",
                    ));
                }
                _ => texts.push(self.text(block)?),
            }
        }
        message.content = texts.join("\n");
        if !has_results || !message.content.is_empty() {
            self.push(message);
        }
        Ok(())
    }

    /// Messages of one role in a row are one turn.
    fn push(&mut self, message: Message) {
        let Some(turn) = self.messages.last_mut().filter(|last| last.role == message.role) else {
            return self.messages.push(message);
        };
        turn.content += if turn.content.is_empty() || message.content.is_empty() { "" } else { "\n" };
        turn.content += &message.content;
        turn.reasoning += &message.reasoning;
        turn.tool_calls.extend(message.tool_calls);
    }

    fn result(&mut self, mut block: Fields) -> Result<Message, Failure> {
        let id: String = block.require("tool_use_id", "a string")?;
        let texts = blocks(&mut block, "content")?
            .into_iter()
            .map(|part| self.text(part))
            .collect::<Result<Vec<_>, _>>()?;
        let start = if block.flag("is_error")? { "Error: " } else { "" };
        Ok(Message::tool_result(id, format!("{start}{}", texts.join("\n"))))
    }

    /// A block as the model reads it.
    fn text(&mut self, mut block: Fields) -> Result<String, Failure> {
        let kind: String = block.require("type", "a string")?;
        match &*kind {
            "text" => block.require("text", "a string"),
            "document" if block.peek("source").is_some_and(|source| source["type"] == "text") => {
                block.require_object("source")?.require("data", "a string")
            }
            "image" | "document" => {
                self.lacks_media = true;
                Ok(media_note(if kind == "image" { "An image" } else { "A file" }))
            }
            // What one of Anthropic's own tools did, in a conversation that began elsewhere.
            _ if ["_use", "_result", "_reference"].iter().any(|end| kind.ends_with(end)) => {
                block.pass_over(&["id", "tool_use_id", "cache_control"]);
                Ok(format!("[{kind}: {}]", block.rest()))
            }
            _ => Err(Failure::invalid(
                &block.name("type"),
                format!("is `{kind:.40}`, which this server does not implement; send it as text"),
            )),
        }
    }
}
