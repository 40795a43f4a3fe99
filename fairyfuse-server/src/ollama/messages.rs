//! The fields `messages` and `tools`.

use fairyfuse::chat::{Message, Role, Tool, ToolCall};
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::fields::Fields;
use crate::request::{Request, media_note};

const ROLES: [(&str, Role); 4] =
    [("system", Role::System), ("user", Role::User), ("assistant", Role::Assistant), ("tool", Role::Tool)];

/// Without messages, the request gets no prompt.
pub(super) fn read(fields: &mut Fields, request: &mut Request) -> Result<(), Failure> {
    let (mut messages, mut lacks_media) = (Vec::new(), false);
    let mut given = fields.objects("messages")?.into_iter().peekable();
    while let Some(fields) = given.next() {
        // In any message but the last, an error would fail every later turn too.
        let images = fields.refuse("images", "this model reads only text, so leave them out");
        let has_images = images.is_err();
        if given.peek().is_none() {
            images?;
        }
        let mut message = message(fields)?;
        if has_images {
            (message.content, lacks_media) =
                (format!("{}\n{}", message.content, media_note("An image")), true);
        }
        messages.push(message);
    }
    give_ids(&mut messages);
    if let Some(last) = messages.last() {
        request.options.continue_final_message = last.role == Role::Assistant && last.tool_calls.is_empty();
        request.set_conversation(messages, lacks_media);
    }
    for mut tool in fields.objects("tools")? {
        let function = Tool::new(tool.require_object("function")?.rest());
        let unsound = |error| Failure::invalid(&tool.name("function"), format!("is unsound: {error}"));
        request.options.tools.push(function.map_err(unsound)?);
    }
    request.settle_tools(|_| Ok(()))
}

/// A template sees only what is read here, so a message's other fields are accepted.
fn message(mut fields: Fields) -> Result<Message, Failure> {
    let text =
        |fields: &mut Fields, key: &str| Ok(fields.take::<String>(key, "a string")?.unwrap_or_default());
    let mut message = Message::new(fields.require_choice("role", &ROLES)?, text(&mut fields, "content")?);
    message.reasoning = text(&mut fields, "thinking")?;
    for mut call in fields.objects("tool_calls")? {
        let mut function = call.require_object("function")?;
        let arguments = match function.value("arguments").unwrap_or(json!({})) {
            Value::String(text) => text,
            object => object.to_string(),
        };
        message.tool_calls.push(ToolCall::new(
            text(&mut call, "id")?,
            function.require::<String>("name", "a string")?,
            arguments,
        ));
    }
    if message.role == Role::Tool {
        message.name = fields.take("tool_name", "a string")?;
        message.tool_call_id = fields.take::<String>("tool_call_id", "a string")?.filter(|id| !id.is_empty());
    }
    Ok(message)
}

/// Some templates match results to calls by their ids, which most of Ollama's clients leave out. A result then answers the
/// first open call of its tool.
fn give_ids(messages: &mut [Message]) {
    let (mut open, mut numbers) = (Vec::new(), 0..);
    for message in messages {
        if message.role == Role::Tool {
            let answers = |(id, name): &(String, String)| match &message.tool_call_id {
                Some(own) => own == id,
                None => message.name.as_ref().is_none_or(|own| own == name),
            };
            let answered = open.iter().position(answers).map(|at| open.remove(at).0);
            message.tool_call_id.get_or_insert(answered.unwrap_or_default());
            continue;
        }
        for (call, number) in
            message.tool_calls.iter_mut().filter(|call| call.id.is_empty()).zip(&mut numbers)
        {
            call.id = format!("call_{number}");
        }
        open = message.tool_calls.iter().map(|call| (call.id.clone(), call.name.clone())).collect();
    }
}
