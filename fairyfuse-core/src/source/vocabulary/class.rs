//! The classes of `transformers` that keep only the vocabulary of a `tokenizer.json`, and build the rest anew.

use fairyfuse_families::TokenizerClass::{self, Bert, Gemma, Gpt2, Llama, Plain, Qwen2, Qwen35};
use serde_json::{Value, json};

use super::{byte_level, sentencepiece, word_piece};
use crate::error::Result;
use crate::text::Json;

#[derive(Clone, Copy)]
pub(super) struct Class(pub TokenizerClass);

impl Class {
    /// Whether its pieces are characters, with bytes only to fall back on.
    fn is_sentencepiece(self) -> bool {
        matches!(self.0, Llama | Gemma)
    }

    /// Whether it is made for this kind of vocabulary. On another it would give noise, so the file wins.
    pub fn suits(self, tokenizer: &Value) -> bool {
        if self.0 == Bert {
            return tokenizer["normalizer"]["type"] == "BertNormalizer";
        }
        let is_byte_level = ["pre_tokenizer", "decoder"]
            .iter()
            .any(|part| tokenizer[part].to_string().contains("\"ByteLevel\""));
        tokenizer["model"]["merges"].is_array() && is_byte_level != self.is_sentencepiece()
    }

    /// The token that it takes for `key`, such as `eos_token`, where no file names one.
    pub fn default_token(self, key: &str) -> Option<&'static str> {
        match (self.0, key) {
            (Llama | Gemma, "unk_token") => Some("<unk>"),
            (Llama, "bos_token") => Some("<s>"),
            (Llama, "eos_token") => Some("</s>"),
            (Gemma, "bos_token") => Some("<bos>"),
            (Gemma, "eos_token") => Some("<eos>"),
            (Gemma, "pad_token") => Some("<pad>"),
            (Gemma, "mask_token") => Some("<mask>"),
            (Gpt2, "unk_token" | "bos_token" | "eos_token")
            | (Qwen2 | Qwen35, "unk_token" | "eos_token" | "pad_token") => Some("<|endoftext|>"),
            _ => None,
        }
    }

    /// Replaces all but the vocabulary, the added tokens and the tokens around a text.
    pub fn rebuild(self, tokenizer: &mut Value, config: &Json) -> Result<()> {
        let prefix_space = config.flag("add_prefix_space")?;
        let parts = match self.0 {
            Plain => return Ok(()),
            Bert => {
                let [lowercase, chinese, strips] =
                    ["do_lower_case", "tokenize_chinese_chars", "strip_accents"].map(|key| config.flag(key));
                tokenizer["normalizer"] =
                    word_piece::normalizer(lowercase?.unwrap_or(true), strips?, chinese?.unwrap_or(true));
                return Ok(());
            }
            Llama => {
                let scheme = match (prefix_space, config.flag("legacy")?) {
                    (Some(false), _) => "never",
                    (_, Some(true)) => "always",
                    _ => "first",
                };
                [Value::Null, sentencepiece::metaspace(scheme), sentencepiece::decoder(scheme != "never")]
            }
            Gemma => [sentencepiece::mark_spaces(), Value::Null, sentencepiece::decoder(false)],
            Gpt2 => [Value::Null, byte_level::bytes(prefix_space == Some(true), true), byte_level::decoder()],
            Qwen2 | Qwen35 => {
                let split =
                    if self.0 == Qwen2 { byte_level::qwen2_split() } else { byte_level::qwen35_split() };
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
        let mut model = json!({"type": "BPE", "fuse_unk": self.is_sentencepiece(), "byte_fallback": self.is_sentencepiece()});
        for key in ["vocab", "merges"] {
            model[key] = tokenizer["model"][key].take();
        }
        tokenizer["model"] = model;
        Ok(())
    }
}
