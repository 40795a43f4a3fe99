//! The kinds of tool that are no plain function. A model knows only functions, so each is shown to it as one, and its
//! calls are turned back.

use fairyfuse::chat::ToolCall;
use fairyfuse::text::parse_json;
use serde_json::{Value, json};

use crate::answer::CallNews;

/// The one parameter of a `custom` tool, which takes free text.
const INPUT: &str = "input";

/// The tools of a request that are in a namespace, or are `custom`.
#[derive(Default)]
pub(crate) struct Toolbox(Vec<Origin>);

struct Origin {
    namespace: Option<String>,
    name: String,
    is_custom: bool,
}

/// A call, as the client knows its tool.
pub(crate) struct Call {
    pub id: String,
    pub namespace: Option<String>,
    pub name: String,
    pub is_custom: bool,
    /// The arguments, or the input of a custom tool.
    pub text: String,
    /// The bytes of that which were sent before.
    pub sent: usize,
}

impl Toolbox {
    pub(super) fn add(&mut self, namespace: Option<&str>, name: &str, is_custom: bool) {
        if is_custom || namespace.is_some() {
            self.0.push(Origin { namespace: namespace.map(Into::into), name: name.into(), is_custom });
        }
    }

    /// A custom tool's input is known only when its call is whole.
    pub fn for_client(&self, news: &CallNews) -> Option<Call> {
        let ToolCall { id, name, arguments, .. } = news.call.clone();
        let origin = self.0.iter().find(|it| flat_name(it.namespace.as_deref(), &it.name) == name);
        let is_custom = origin.is_some_and(|origin| origin.is_custom);
        (news.is_whole || !is_custom).then(|| Call {
            sent: if is_custom { 0 } else { news.sent },
            id,
            namespace: origin.and_then(|origin| origin.namespace.clone()),
            name: origin.map_or(name, |origin| origin.name.clone()),
            is_custom,
            text: is_custom.then(|| input_of(&arguments)).flatten().unwrap_or(arguments),
        })
    }
}

/// The name by which the model knows a tool.
pub(super) fn flat_name(namespace: Option<&str>, name: &str) -> String {
    namespace.map_or(name.into(), |namespace| format!("{}__{name}", namespace.trim_end_matches('_')))
}

/// The parameters of a custom tool, whose input should fit a `grammar` if it has one.
pub(super) fn custom_parameters(grammar: Option<&str>) -> Value {
    let rule = grammar.map(|grammar| format!(" It must fit this grammar:\n{grammar}")).unwrap_or_default();
    let input = json!({"type": "string", "description": format!("The whole input, as plain text.{rule}")});
    json!({"type": "object", "properties": {INPUT: input}, "required": [INPUT]})
}

pub(super) fn custom_arguments(input: &str) -> String {
    json!({INPUT: input}).to_string()
}

/// A model may give its one argument another name.
fn input_of(arguments: &str) -> Option<String> {
    let arguments = parse_json(arguments).ok()?;
    let members = arguments.as_object()?;
    members.get(INPUT).or(members.values().next().filter(|_| members.len() == 1))?.as_str().map(Into::into)
}
