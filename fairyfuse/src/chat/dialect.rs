//! How a model writes its calls and its reasoning, as its template shows.

use crate::text::markers::{CALL_OPEN, MISTRAL_ARGUMENTS, MISTRAL_CALLS, MISTRAL_THINK, PYTHON_TAG, THINK};

pub(super) const FUNCTION_OPEN: &str = "<function=";
pub(super) const FUNCTION_CLOSE: &str = "</function>";
pub(super) const PARAMETER_OPEN: &str = "<parameter=";
pub(super) const PARAMETER_CLOSE: &str = "</parameter>";

/// The text of a call of `f` with `x = 1`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum CallForm {
    /// `<tool_call>{"name": "f", "arguments": {"x": 1}}</tool_call>`, in Qwen2.5 and Qwen3.
    TaggedJson,
    /// `<tool_call><function=f><parameter=x>1</parameter></function></tool_call>`, in Qwen3.5.
    TaggedXml,
    /// `{"name": "f", "parameters": {"x": 1}}` as the whole reply, in LLaMA 3.
    Bare,
    /// `[TOOL_CALLS][{"name": "f", "arguments": {"x": 1}}]`, in Mistral's earlier models.
    MistralList,
    /// `[TOOL_CALLS]f[ARGS]{"x": 1}`, in its later ones. Some put `[CALL_ID]` and an id after the name.
    MistralNamed,
}

impl CallForm {
    pub const ALL: [Self; 5] =
        [Self::TaggedJson, Self::TaggedXml, Self::Bare, Self::MistralList, Self::MistralNamed];

    pub fn is_tagged(self) -> bool {
        matches!(self, Self::TaggedJson | Self::TaggedXml)
    }

    /// What starts a call. A bare one may go without.
    pub fn marker(self) -> &'static str {
        match self {
            Self::TaggedJson | Self::TaggedXml => CALL_OPEN,
            Self::Bare => PYTHON_TAG,
            Self::MistralList | Self::MistralNamed => MISTRAL_CALLS,
        }
    }
}

/// What stands before and after a model's reasoning.
#[derive(Clone, Copy, Debug)]
pub(super) struct ThoughtMarkers {
    pub open: &'static str,
    pub close: &'static str,
}

impl ThoughtMarkers {
    pub const USUAL: Self = Self { open: THINK[0], close: THINK[1] };
    pub const MISTRAL: Self = Self { open: MISTRAL_THINK[0], close: MISTRAL_THINK[1] };
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Dialect {
    pub calls: CallForm,
    /// Whether the template writes tools, calls and results in that form. If not, they reach it as plain text.
    pub knows_tools: bool,
    pub thought: ThoughtMarkers,
    /// Whether the template speaks of reasoning at all.
    pub thinks: bool,
}

impl Dialect {
    pub fn of(template: &str) -> Self {
        let has = |words: &[&str]| words.iter().all(|word| template.contains(word));
        let calls = if !has(&["tools", "tool_calls"]) {
            None
        } else if has(&[CALL_OPEN, FUNCTION_OPEN, PARAMETER_OPEN]) {
            Some(CallForm::TaggedXml)
        } else if has(&[CALL_OPEN]) && (has(&[r#""arguments""#]) || has(&[r#"\"arguments\""#])) {
            Some(CallForm::TaggedJson)
        } else if has(&[MISTRAL_CALLS]) {
            Some(if has(&[MISTRAL_ARGUMENTS]) { CallForm::MistralNamed } else { CallForm::MistralList })
        } else {
            has(&["ipython", r#""parameters": "#]).then_some(CallForm::Bare)
        };
        let thought = if has(&[ThoughtMarkers::MISTRAL.open]) {
            ThoughtMarkers::MISTRAL
        } else {
            ThoughtMarkers::USUAL
        };
        Self {
            calls: calls.unwrap_or(CallForm::TaggedJson),
            knows_tools: calls.is_some(),
            thought,
            thinks: has(&[thought.open]) || has(&[thought.close]),
        }
    }
}
