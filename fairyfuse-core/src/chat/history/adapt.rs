//! Ways to make a conversation fit a template that is stricter than the API. None loses any text.

use serde_json::json;

use super::{has_sound_arguments, plain_tools};
use crate::chat::{Message, Role};

/// Stands where a template wants a turn that was not taken.
const NO_MESSAGE: &str = "(no message)";

type Adaptation = fn(Vec<Message>) -> Vec<Message>;

/// Each adds to those before it. The mildest come first.
pub(super) const ALL: [Adaptation; 7] = [
    join_first_systems,
    wrap_unsound_arguments,
    tell_later_systems_as_user,
    join_runs,
    add_missing_turns,
    tell_system_as_user,
    |messages| add_missing_turns(join_runs(plain_tools::rewrite(&messages, &[]))),
];

fn join_first_systems(mut messages: Vec<Message>) -> Vec<Message> {
    let later =
        messages.split_off(messages.iter().take_while(|message| message.role == Role::System).count());
    [join_runs(messages), later].concat()
}

/// Templates go through the members of the arguments, which a call that was cut short does not have.
fn wrap_unsound_arguments(mut messages: Vec<Message>) -> Vec<Message> {
    let calls = messages.iter_mut().flat_map(|message| &mut message.tool_calls);
    for call in calls.filter(|call| !has_sound_arguments(call)) {
        call.arguments = json!({"invalid_json": call.arguments}).to_string();
    }
    messages
}

/// Each stays in its place, so that the cache still serves, but not between a call and its results.
fn tell_later_systems_as_user(messages: Vec<Message>) -> Vec<Message> {
    let (mut adapted, mut waiting) = (Vec::<Message>::new(), Vec::new());
    for message in messages {
        if message.role == Role::System && !adapted.is_empty() {
            waiting.push(Message::new(Role::User, format!("System message:\n{}", message.content)));
            continue;
        }
        if message.role != Role::Tool {
            adapted.append(&mut waiting);
        }
        adapted.push(message);
    }
    [adapted, waiting].concat()
}

/// Makes one message of several in a row that have one role.
fn join_runs(messages: Vec<Message>) -> Vec<Message> {
    let mut joined = Vec::<Message>::new();
    for message in messages {
        let can_take = |last: &&mut Message| {
            last.role == message.role && last.role != Role::Tool && last.tool_calls.is_empty()
        };
        let Some(last) = joined.last_mut().filter(can_take) else {
            joined.push(message);
            continue;
        };
        for (text, more) in [(&mut last.content, message.content), (&mut last.reasoning, message.reasoning)] {
            *text += if text.is_empty() || more.is_empty() { "" } else { "\n\n" };
            *text += &more;
        }
        last.tool_calls = message.tool_calls;
    }
    joined
}

/// Has the user speak first, and the assistant say something before the user speaks again.
fn add_missing_turns(messages: Vec<Message>) -> Vec<Message> {
    let mut adapted = Vec::<Message>::new();
    let mut due = Role::User;
    for mut message in messages {
        let is_answer = message.role == Role::Assistant && message.tool_calls.is_empty();
        if message.role != Role::System && (message.role == Role::User) != (due == Role::User) {
            adapted.push(Message::new(due, NO_MESSAGE));
        }
        if is_answer && message.content.trim().is_empty() {
            message.content = NO_MESSAGE.into();
        }
        due = match message.role {
            Role::System => due,
            _ if is_answer => Role::User,
            _ => Role::Assistant,
        };
        adapted.push(message);
    }
    if adapted.iter().all(|message| message.role == Role::System) && !adapted.is_empty() {
        adapted.push(Message::new(Role::User, NO_MESSAGE));
    }
    adapted
}

fn tell_system_as_user(mut messages: Vec<Message>) -> Vec<Message> {
    messages
        .iter_mut()
        .filter(|message| message.role == Role::System)
        .for_each(|message| message.role = Role::User);
    join_runs(messages)
}
