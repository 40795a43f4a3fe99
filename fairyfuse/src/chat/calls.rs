//! Reads the calls in a model's text.

use std::hash::{BuildHasher, RandomState};

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::dialect::{CALL_CLOSE, CallForm, MISTRAL_ARGUMENTS, MISTRAL_ID};
use super::parameters::{self, Parameter, Spelling};
use super::{Tool, ToolCall};

/// How a bare call starts, without its white space.
const BARE_STARTS: [&str; 2] = [r#"{"name""#, r#"{"type":"function","name""#];

/// The calls at the start of `text`, and what follows them. There are none while they are incomplete or unsound.
/// Only the `last` text of a reply may lack a closing tag.
pub(super) fn parse<'t>(
    form: CallForm,
    tools: &[Tool],
    text: &'t str,
    last: bool,
) -> Option<(Vec<ToolCall>, &'t str)> {
    let mut cursor = Cursor(text);
    let is_marked = cursor.take(form.marker()).is_some();
    let calls = match form {
        CallForm::TaggedJson | CallForm::TaggedXml => {
            let calls = match cursor.take("<function=") {
                Some(()) => vec![xml_call(&mut cursor, tools)?],
                None => json_calls(&mut cursor)?,
            };
            cursor.take(CALL_CLOSE).or((last && cursor.0.trim().is_empty()).then_some(()))?;
            calls
        }
        CallForm::Bare => {
            cursor.take(";");
            let call: JsonCall<'_> = cursor.json()?;
            // An answer may be JSON too.
            let is_call = call.arguments.is_some() && tools.iter().any(|tool| tool.name() == call.name);
            vec![call.checked().filter(|_| is_marked || is_call)?]
        }
        CallForm::MistralList | CallForm::MistralNamed if cursor.0.trim_start().starts_with(['[', '{']) => {
            json_calls(&mut cursor)?
        }
        CallForm::MistralList | CallForm::MistralNamed => {
            let head = cursor.until(MISTRAL_ARGUMENTS)?;
            let name = head.split(MISTRAL_ID).next()?.trim().into();
            vec![JsonCall { name, arguments: Some(cursor.json()?) }.checked()?]
        }
    };
    Some((calls, cursor.0))
}

/// Whether `text` starts with a call. It is `None` while that is still open.
pub(super) fn starts_call(form: CallForm, text: &str) -> Option<bool> {
    let mut starts = vec![form.marker()];
    let mut text = text.trim_start();
    if form == CallForm::Bare {
        starts.extend(BARE_STARTS);
        text = text.strip_prefix(';').unwrap_or(text);
    }
    let longest = starts.iter().map(|start| start.len()).max().unwrap_or(0);
    let dense: String = text.chars().filter(|character| !character.is_whitespace()).take(longest).collect();
    if starts.iter().any(|start| dense.starts_with(start)) {
        return Some(true);
    }
    (!starts.iter().any(|start| start.starts_with(&dense))).then_some(false)
}

/// The text that is still to be read. White space between its parts does not count.
struct Cursor<'t>(&'t str);

impl<'t> Cursor<'t> {
    fn take(&mut self, literal: &str) -> Option<()> {
        self.0 = self.0.trim_start().strip_prefix(literal)?;
        Some(())
    }

    fn until(&mut self, end: &str) -> Option<&'t str> {
        let (before, after) = self.0.split_once(end)?;
        self.0 = after;
        Some(before)
    }

    fn json<T: Deserialize<'t>>(&mut self) -> Option<T> {
        let mut values = serde_json::Deserializer::from_str(self.0).into_iter();
        let value = values.next()?.ok()?;
        self.0 = &self.0[values.byte_offset()..];
        Some(value)
    }
}

/// The arguments stay as they were written, so that no number is rounded.
#[derive(Deserialize)]
struct JsonCall<'t> {
    name: String,
    #[serde(borrow, alias = "parameters")]
    arguments: Option<&'t RawValue>,
}

impl JsonCall<'_> {
    fn checked(self) -> Option<ToolCall> {
        let written = self.arguments.map_or("{}", RawValue::get);
        // Some models put the object in a string, as OpenAI's API does.
        let arguments = serde_json::from_str::<String>(written).unwrap_or_else(|_| written.into());
        let is_object =
            serde_json::from_str::<&RawValue>(&arguments).is_ok_and(|it| it.get().starts_with('{'));
        (is_object && !self.name.is_empty()).then(|| new_call(self.name, arguments))
    }
}

/// One call, or a list of them.
fn json_calls(cursor: &mut Cursor<'_>) -> Option<Vec<ToolCall>> {
    let calls: Vec<JsonCall<'_>> =
        if cursor.0.trim_start().starts_with('[') { cursor.json()? } else { vec![cursor.json()?] };
    calls.into_iter().map(JsonCall::checked).collect::<Option<Vec<_>>>().filter(|calls| !calls.is_empty())
}

/// What follows `<function=`.
fn xml_call(cursor: &mut Cursor<'_>, tools: &[Tool]) -> Option<ToolCall> {
    let name = Some(cursor.until(">")?.trim()).filter(|name| !name.is_empty())?;
    let schema = tools.iter().find(|tool| tool.name() == name).map_or(&Value::Null, Tool::parameters);
    let mut members = Vec::new();
    while cursor.take("<parameter=").is_some() {
        let key = cursor.until(">")?;
        let parameter = Parameter::new(schema, key);
        members.push(format!("{}: {}", json!(key), parameter.read(xml_value(cursor, parameter)?)));
    }
    cursor.take("</function>")?;
    Some(new_call(name.into(), format!("{{{}}}", members.join(", "))))
}

/// The text of a value, less the line feeds that set it off from its tags.
fn xml_value<'t>(cursor: &mut Cursor<'t>, parameter: Parameter<'_>) -> Option<&'t str> {
    // A string in JSON may have the closing tag in it.
    let mut ahead = Cursor(cursor.0);
    if matches!(parameter.spelling(), Spelling::Json)
        && let Some(value) = ahead.json::<&RawValue>()
        && ahead.take(parameters::CLOSE).is_some()
    {
        *cursor = ahead;
        return Some(value.get());
    }
    let text = cursor.until(parameters::CLOSE)?;
    let text = text.strip_prefix('\n').unwrap_or(text);
    Some(text.strip_suffix('\n').unwrap_or(text))
}

fn new_call(name: String, arguments: String) -> ToolCall {
    ToolCall { id: format!("call_{:016x}", RandomState::new().hash_one(())), name, arguments }
}
