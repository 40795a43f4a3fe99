//! How a model writes its calls and its reasoning, as its template shows.

pub(super) use fairyfuse_families::CallForm;

use crate::text::markers::{
    CALL_OPEN, GEMMA_CALL, GEMMA_CHANNEL, HARMONY_CHANNEL, HARMONY_MESSAGE, LIST_OF_CALLS, MISTRAL_ARGUMENTS,
    MISTRAL_CALLS, MISTRAL_THINK, PYTHON_CALLS, THINK,
};

pub(super) const FUNCTION_OPEN: &str = "<function=";
pub(super) const FUNCTION_CLOSE: &str = "</function>";
pub(super) const PARAMETER_OPEN: &str = "<parameter=";
pub(super) const PARAMETER_CLOSE: &str = "</parameter>";
/// What stands before a tool's name, in Gemma's calls and in Harmony's.
pub(super) const GEMMA_LEAD: &str = "call:";
pub(super) const HARMONY_LEAD: &str = "to=functions.";
pub(super) const HARMONY_ANSWER: &str = "<|channel|>final<|message|>";
/// Phi's template writes this after the tools, which it takes from the system message.
const TOOLS_CLOSE: &str = "<|/tool|>";

/// What stands before and after a model's reasoning.
#[derive(Clone, Copy, Debug)]
pub(super) struct ThoughtMarkers {
    pub open: &'static str,
    pub close: &'static str,
}

impl ThoughtMarkers {
    pub const USUAL: Self = Self { open: THINK[0], close: THINK[1] };
    pub const MISTRAL: Self = Self { open: MISTRAL_THINK[0], close: MISTRAL_THINK[1] };
    const GEMMA: Self = Self { open: "<|channel>thought", close: GEMMA_CHANNEL[1] };
    const HARMONY: Self = Self { open: "<|channel|>analysis<|message|>", close: "<|end|><|start|>assistant" };
}

/// How a call is written whose arguments are literals, as a programming language has them.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Notation {
    pub open: &'static str,
    pub assign: &'static str,
    pub close: &'static str,
}

impl Notation {
    pub const GEMMA: Self = Self { open: "{", assign: ":", close: "}" };
    pub const PYTHON: Self = Self { open: "(", assign: "=", close: ")" };

    /// Whether a key that has no quotes may have this `character`.
    pub fn is_in_key(character: char) -> bool {
        !character.is_whitespace() && !r#"{}[]()<>:=,*"'"#.contains(character)
    }

    pub fn is_key(text: &str) -> bool {
        !text.is_empty() && text.chars().all(Self::is_in_key)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Dialect {
    pub calls: CallForm,
    /// Whether the template writes tools and results. If not, they reach it as plain text.
    pub knows_tools: bool,
    /// Whether it also writes earlier calls. If not, they reach it in the text of their message.
    pub shows_calls: bool,
    /// Whether it looks for the tools in the system message.
    pub has_tools_in_system: bool,
    pub thought: ThoughtMarkers,
    /// Whether the template speaks of reasoning at all.
    pub thinks: bool,
}

impl Dialect {
    /// The form of the model's `family` serves for a template that takes tools, and gives no sign of a form.
    pub fn of(template: &str, family: Option<CallForm>) -> Self {
        let has = |word: &str| template.contains(word);
        let shows_calls = has("tool_calls");
        let form = form_in(template).or(family.filter(|_| takes_tools(template) && !shows_calls));
        let thought = match form {
            Some(CallForm::Harmony) => ThoughtMarkers::HARMONY,
            _ if has(ThoughtMarkers::GEMMA.close) => ThoughtMarkers::GEMMA,
            _ if has(ThoughtMarkers::MISTRAL.open) => ThoughtMarkers::MISTRAL,
            _ => ThoughtMarkers::USUAL,
        };
        Self {
            calls: form.unwrap_or(CallForm::TaggedJson),
            knows_tools: form.is_some(),
            shows_calls,
            has_tools_in_system: has(TOOLS_CLOSE),
            thought,
            thinks: has(thought.open) || has(thought.close),
        }
    }

    /// Whether a reply is a row of messages, each in a channel.
    pub fn has_channels(self) -> bool {
        self.calls == CallForm::Harmony
    }
}

/// Some have the word only in their text, or in another variable's name.
fn takes_tools(template: &str) -> bool {
    ["if tools", "or tools", "in tools"].into_iter().any(|words| template.contains(words))
}

fn form_in(template: &str) -> Option<CallForm> {
    let has = |words: &[&str]| words.iter().all(|word| template.contains(word));
    let shows_calls = has(&["tool_calls"]);
    let has_tagged_json = has(&[CALL_OPEN, r#""arguments""#]) || has(&[CALL_OPEN, r#"\"arguments\""#]);
    Some(if has(&[HARMONY_CHANNEL, HARMONY_MESSAGE]) {
        CallForm::Harmony
    } else if !has(&["tools"]) {
        return None;
    } else if shows_calls && has(&[CALL_OPEN, FUNCTION_OPEN, PARAMETER_OPEN]) {
        CallForm::TaggedXml
    } else if has_tagged_json && (shows_calls || takes_tools(template)) {
        CallForm::TaggedJson
    } else if has(&[GEMMA_CALL[0], GEMMA_LEAD]) {
        CallForm::Gemma
    } else if has(&[PYTHON_CALLS[0]]) || has(&["List of tools: "]) {
        CallForm::Python
    } else if has(&[LIST_OF_CALLS[0]]) || has(&[TOOLS_CLOSE]) {
        CallForm::List
    } else if shows_calls && has(&[MISTRAL_CALLS]) {
        if has(&[MISTRAL_ARGUMENTS]) { CallForm::MistralNamed } else { CallForm::MistralList }
    } else if shows_calls && has(&["ipython", r#""parameters": "#]) {
        CallForm::Bare
    } else {
        return None;
    })
}
