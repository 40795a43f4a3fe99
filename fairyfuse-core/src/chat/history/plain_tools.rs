//! For a template that knows no tools: they are described in the system message, calls become the assistant's text,
//! and results the user's.

use super::written::{spaced, with_calls_as_text};
use crate::chat::dialect::CallForm;
use crate::chat::{Message, Role, Tool};
use crate::text::markers::{CALL_CLOSE, CALL_OPEN};

pub(super) fn rewrite(messages: &[Message], tools: &[Tool]) -> Vec<Message> {
    let mut plain: Vec<Message> = Vec::new();
    let role_at = |at: usize| messages.get(at).map(|message| message.role);
    for (at, message) in messages.iter().enumerate() {
        let mut own = Message { tool_call_id: None, ..with_calls_as_text(CallForm::TaggedJson, message) };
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
