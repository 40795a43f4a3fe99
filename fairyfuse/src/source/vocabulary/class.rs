//! The classes of `transformers` that keep only the vocabulary of a `tokenizer.json`, and build the rest anew.

use serde_json::{Value, json};

use super::{byte_level, sentencepiece};
use crate::error::Result;
use crate::text::Json;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Class {
    /// The file is used as it is.
    Plain,
    Llama,
    Gpt2,
    Qwen2,
    Qwen35,
}

impl Class {
    /// The class that `AutoTokenizer` takes for a model of `family`, or the name of one that is not implemented.
    pub fn of<'a>(family: &str, stated: Option<&'a str>) -> Result<Self, &'a str> {
        match (family, stated.map(|name| name.trim_end_matches("Fast"))) {
            ("mistral", _) => Ok(Self::Plain),
            ("qwen3_5" | "qwen3_5_moe" | "qwen3_5_moe_text", _) | ("qwen3_5_text", None) => Ok(Self::Qwen35),
            ("qwen2", _) => Ok(Self::Qwen2),
            (_, Some("Qwen3_5Tokenizer")) => Ok(Self::Qwen35),
            ("qwen3" | "qwen3_moe", None) | (_, Some("Qwen2Tokenizer")) => Ok(Self::Qwen2),
            ("gpt2", None) | (_, Some("GPT2Tokenizer")) => Ok(Self::Gpt2),
            (_, Some("LlamaTokenizer" | "LLaMATokenizer")) => Ok(Self::Llama),
            (_, None | Some("PreTrainedTokenizer" | "TokenizersBackend")) => Ok(Self::Plain),
            (_, Some(other)) => Err(other),
        }
    }

    /// Whether it is made for this kind of vocabulary. On another it would give noise, so the file wins.
    pub fn suits(self, tokenizer: &Value) -> bool {
        let is_byte_level = ["pre_tokenizer", "decoder"]
            .iter()
            .any(|part| tokenizer[part].to_string().contains("\"ByteLevel\""));
        tokenizer["model"]["merges"].is_array() && is_byte_level == (self != Self::Llama)
    }

    /// The token that it takes for `key`, such as `eos_token`, where no file names one.
    pub fn default_token(self, key: &str) -> Option<&'static str> {
        match (self, key) {
            (Self::Llama, "unk_token") => Some("<unk>"),
            (Self::Llama, "bos_token") => Some("<s>"),
            (Self::Llama, "eos_token") => Some("</s>"),
            (Self::Gpt2, "unk_token" | "bos_token" | "eos_token")
            | (Self::Qwen2 | Self::Qwen35, "unk_token" | "eos_token" | "pad_token") => Some("<|endoftext|>"),
            _ => None,
        }
    }

    /// Replaces all but the vocabulary, the added tokens and the tokens around a text.
    pub fn rebuild(self, tokenizer: &mut Value, config: &Json) -> Result<()> {
        let prefix_space = config.flag("add_prefix_space")?;
        let parts = match self {
            Self::Plain => return Ok(()),
            Self::Llama => {
                let scheme = match (prefix_space, config.flag("legacy")?) {
                    (Some(false), _) => "never",
                    (_, Some(true)) => "always",
                    _ => "first",
                };
                [Value::Null, sentencepiece::metaspace(scheme), sentencepiece::decoder(scheme != "never")]
            }
            Self::Gpt2 => {
                [Value::Null, byte_level::bytes(prefix_space == Some(true), true), byte_level::decoder()]
            }
            Self::Qwen2 | Self::Qwen35 => {
                let split =
                    if self == Self::Qwen2 { byte_level::qwen2_split() } else { byte_level::qwen35_split() };
                let steps = [split, byte_level::bytes(prefix_space == Some(true), false)];
                [
                    json!({"type": "NFC"}),
                    json!({"type": "Sequence", "pretokenizers": steps}),
                    byte_level::decoder(),
                ]
            }
        };
        for (key, part) in ["normalizer", "pre_tokenizer", "decoder"].into_iter().zip(parts) {
            tokenizer[key] = part;
        }
        let mut model =
            json!({"type": "BPE", "fuse_unk": self == Self::Llama, "byte_fallback": self == Self::Llama});
        for key in ["vocab", "merges"] {
            model[key] = tokenizer["model"][key].take();
        }
        tokenizer["model"] = model;
        Ok(())
    }
}
