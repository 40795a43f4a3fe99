//! Earlier calls as a model writes them, for a template that does not.

use serde_json::{Value, json};

use super::function;
use crate::chat::Message;
use crate::chat::dialect::{CallForm, Notation};
use crate::text::markers::{CALL_CLOSE, CALL_OPEN, LIST_OF_CALLS, PYTHON_CALLS};

/// The same message, with its calls at the end of its text.
pub(super) fn with_calls_as_text(form: CallForm, message: &Message) -> Message {
    let mut own = Message { tool_calls: Vec::new(), ..message.clone() };
    if message.tool_calls.is_empty() {
        return own;
    }
    let calls = message.tool_calls.iter().map(function);
    own.content += if own.content.is_empty() { "" } else { "\n" };
    own.content += &match form {
        CallForm::List => [LIST_OF_CALLS[0], &spaced(&calls.collect())].concat(),
        CallForm::Python => {
            format!("{}[{}]{}", PYTHON_CALLS[0], list(calls.map(|call| python_call(&call))), PYTHON_CALLS[1])
        }
        _ => {
            let tagged = calls.map(|call| format!("{CALL_OPEN}\n{}\n{CALL_CLOSE}", spaced(&call)));
            tagged.collect::<Vec<_>>().join("\n")
        }
    };
    own
}

fn python_call(call: &Value) -> String {
    let arguments = match &call["arguments"] {
        Value::Object(members) if members.keys().all(|key| Notation::is_key(key)) => {
            list(members.iter().map(|(key, value)| format!("{key}={}", python(value))))
        }
        other => format!("**{}", python(other)),
    };
    format!("{}({arguments})", call["name"].as_str().unwrap_or_default())
}

fn python(value: &Value) -> String {
    nested(value, &|scalar| match scalar {
        Value::Null => "None".into(),
        Value::Bool(true) => "True".into(),
        Value::Bool(false) => "False".into(),
        other => other.to_string(),
    })
}

/// JSON on one line, with the spaces that Python writes and that models are used to.
pub(super) fn spaced(value: &Value) -> String {
    nested(value, &Value::to_string)
}

fn nested(value: &Value, scalar: &dyn Fn(&Value) -> String) -> String {
    match value {
        Value::Array(items) => format!("[{}]", list(items.iter().map(|item| nested(item, scalar)))),
        Value::Object(members) => {
            let members = members.iter().map(|(key, it)| format!("{}: {}", json!(key), nested(it, scalar)));
            format!("{{{}}}", list(members))
        }
        other => scalar(other),
    }
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}
