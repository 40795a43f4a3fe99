//! How a family's text becomes tokens, and how it calls a tool.

use crate::markers::{
    CALL_CLOSE, CALL_OPEN, GEMMA_CALL, HARMONY_CHANNEL, LIST_OF_CALLS, MISTRAL_CALLS, PYTHON_CALLS,
    PYTHON_TAG,
};

/// The classes of `transformers` that keep only the vocabulary of a `tokenizer.json`, and build the rest anew.
#[derive(Clone, Copy, PartialEq)]
pub enum TokenizerClass {
    /// The file is used as it is.
    Plain,
    /// The file is used, but the config says how to normalise.
    Bert,
    Llama,
    Gemma,
    Gpt2,
    Qwen2,
    Qwen35,
}

/// How `AutoTokenizer` picks a class.
#[derive(Clone, Copy)]
pub(crate) enum TokenizerChoice {
    Always(TokenizerClass),
    StatedOr(TokenizerClass),
}

impl TokenizerChoice {
    /// The error is the `stated` name, if that class is not implemented.
    pub fn class(self, stated: Option<&str>) -> Result<TokenizerClass, &str> {
        match (self, stated.map(|name| name.trim_end_matches("Fast"))) {
            (Self::Always(class), _) | (Self::StatedOr(class), None) => Ok(class),
            (_, Some("LlamaTokenizer" | "LLaMATokenizer")) => Ok(TokenizerClass::Llama),
            (_, Some("GemmaTokenizer")) => Ok(TokenizerClass::Gemma),
            (_, Some("GPT2Tokenizer")) => Ok(TokenizerClass::Gpt2),
            (_, Some("Qwen2Tokenizer")) => Ok(TokenizerClass::Qwen2),
            (_, Some("Qwen3_5Tokenizer")) => Ok(TokenizerClass::Qwen35),
            (_, Some("BertTokenizer")) => Ok(TokenizerClass::Bert),
            (
                _,
                Some(
                    "PreTrainedTokenizer" | "TokenizersBackend" | "RobertaTokenizer" | "XLMRobertaTokenizer",
                ),
            ) => Ok(TokenizerClass::Plain),
            (_, Some(other)) => Err(other),
        }
    }
}

/// The text of a call of `f` with `x = 1`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CallForm {
    /// `<tool_call>{"name": "f", "arguments": {"x": 1}}</tool_call>`
    TaggedJson,
    /// `<tool_call><function=f><parameter=x>1</parameter></function></tool_call>`
    TaggedXml,
    /// `{"name": "f", "parameters": {"x": 1}}`, as the whole reply.
    Bare,
    /// `<|tool_call|>[{"name": "f", "arguments": {"x": 1}}]`, which some close with `<|/tool_call|>`.
    List,
    /// `[TOOL_CALLS][{"name": "f", "arguments": {"x": 1}}]`
    MistralList,
    /// `[TOOL_CALLS]f[ARGS]{"x": 1}`. Some put `[CALL_ID]` and an id after the name.
    MistralNamed,
    /// `<|tool_call_start|>[f(x=1)]<|tool_call_end|>`
    Python,
    /// `<|tool_call>call:f{x:1}<tool_call|>`, with `<|"|>` around a string.
    Gemma,
    /// `<|channel|>commentary to=functions.f <|constrain|>json<|message|>{"x": 1}`
    Harmony,
}

impl CallForm {
    pub const ALL: [Self; 9] = [
        Self::TaggedJson,
        Self::TaggedXml,
        Self::Bare,
        Self::List,
        Self::MistralList,
        Self::MistralNamed,
        Self::Python,
        Self::Gemma,
        Self::Harmony,
    ];

    pub fn is_tagged(self) -> bool {
        matches!(self, Self::TaggedJson | Self::TaggedXml)
    }

    /// Whether one marker serves all of a reply's calls, or a reply has only one.
    pub fn has_one_marker(self) -> bool {
        matches!(self, Self::Bare | Self::List | Self::MistralList | Self::Python | Self::Harmony)
    }

    /// What starts a call. A bare one may go without.
    pub fn marker(self) -> &'static str {
        match self {
            Self::TaggedJson | Self::TaggedXml => CALL_OPEN,
            Self::Bare => PYTHON_TAG,
            Self::List => LIST_OF_CALLS[0],
            Self::MistralList | Self::MistralNamed => MISTRAL_CALLS,
            Self::Python => PYTHON_CALLS[0],
            Self::Gemma => GEMMA_CALL[0],
            Self::Harmony => HARMONY_CHANNEL,
        }
    }

    /// What ends a call, if anything does.
    pub fn end(self) -> Option<&'static str> {
        match self {
            Self::TaggedJson | Self::TaggedXml => Some(CALL_CLOSE),
            Self::List => Some(LIST_OF_CALLS[1]),
            Self::Python => Some(PYTHON_CALLS[1]),
            Self::Gemma => Some(GEMMA_CALL[1]),
            Self::Bare | Self::MistralList | Self::MistralNamed | Self::Harmony => None,
        }
    }
}
