//! The tokenizer and the chat template inside a GGUF file.

use base64::prelude::{BASE64_STANDARD, Engine};
use fairyfuse_families::Family;

use super::Gguf;
use crate::error::Result;
use crate::format::Tokens;
use crate::source::settings::special_tokens::{message_end, reply_ends};
use crate::source::vocabulary::{
    Piece, PieceKind, SentencePiece, Vocabulary, byte_level, sentencepiece, word_piece,
};
use crate::text::Tokenizer;

/// The tokens that end a reply, by the names under which a file may give their ids.
const STATED_ENDS: [&str; 6] = ["eos", "eot", "eom", "fim_pad", "fim_rep", "fim_sep"];

/// Writes what the template of BitNet's checkpoint writes.
const BITNET_TEMPLATE: &str = "{% for message in messages %}{{ message.role | capitalize }}: {{ message.content | trim }}<|eot_id|>\
    {% endfor %}{% if add_generation_prompt %}Assistant: {% endif %}";

fn number(file: &Gguf, key: &str) -> Option<f64> {
    file.number(&format!("tokenizer.ggml.{key}"))
}

fn id(file: &Gguf, name: &str) -> Option<u32> {
    number(file, &format!("{name}_token_id")).filter(|&id| id >= 0.0).map(|id| id as u32)
}

/// The text of a `tokenizer.json` that does the same.
pub(super) fn json(file: &Gguf, family: &Family) -> Result<String> {
    let texts = file
        .texts("tokenizer.ggml.tokens")
        .ok_or_else(|| file.invalid("it has no tokenizer; convert a whole model's file"))?;
    let [scores, kinds] = ["scores", "token_type"]
        .map(|key| file.numbers(&format!("tokenizer.ggml.{key}")).unwrap_or_default());
    // Converters leave some of these as plain text, and llama.cpp makes them special when it loads.
    let ends = reply_ends(|name| texts.iter().any(|text| text == name));
    let piece = |(at, text): (usize, String)| {
        let stated = kinds.get(at).map_or(PieceKind::Normal, |&kind| PieceKind::of(kind as i32));
        let kind = if ends.contains(&text.as_str()) { PieceKind::Control } else { stated };
        Piece { text, score: scores.get(at).map_or(0.0, |&score| score as f32), kind }
    };
    let flag = |key: &str, default: bool| number(file, key).map_or(default, |flag| flag != 0.0);
    let model = file.text("tokenizer.ggml.model").unwrap_or_default();
    let pre = file.text("tokenizer.ggml.pre");
    let pre = pre.filter(|pre| pre != "default").unwrap_or_else(|| family.splitting.into());
    // Gemma 4 needs its BOS token, and its first files say otherwise.
    let adds_bos = model == "gemma4" || flag("add_bos_token", model == "llama" || byte_level::adds_bos(&pre));
    let vocabulary = Vocabulary {
        pieces: texts.into_iter().enumerate().map(piece).collect(),
        bos: id(file, "bos").or((model == "llama").then_some(1)).filter(|_| adds_bos),
        eos: id(file, "eos").filter(|_| flag("add_eos_token", false)),
        strips_after_special: family.strips_after_special && model == "llama",
    };
    let merges = || file.texts("tokenizer.ggml.merges").unwrap_or_default();
    let json = match &*model {
        "llama" => SentencePiece { prefix_space: flag("add_space_prefix", true), ..SentencePiece::default() }
            .json(&vocabulary),
        "gpt2" => byte_level::json(&vocabulary, &merges(), &pre),
        "t5" => {
            let table = file.numbers("tokenizer.ggml.precompiled_charsmap");
            let replacements = table.map(|table| {
                BASE64_STANDARD.encode(Vec::from_iter(table.into_iter().map(|byte| byte as i32 as u8)))
            });
            let (prefix_space, collapse_spaces) =
                (flag("add_space_prefix", true), flag("remove_extra_whitespaces", false));
            SentencePiece {
                unigram: true,
                prefix_space,
                collapse_spaces,
                replacements,
                ..SentencePiece::default()
            }
            .json(&vocabulary)
        }
        "bert" => {
            // GGUF's key is spelt so.
            let [first, last, unknown] = [("cls", 101), ("seperator", 102), ("unknown", 100)]
                .map(|(name, usual)| id(file, name).unwrap_or(usual));
            let strips_accents = number(file, "normalizer.strip_accents").map(|flag| flag != 0.0);
            let normalizer = word_piece::normalizer(flag("normalizer.lowercase", true), strips_accents, true);
            word_piece::json(
                Vocabulary { bos: id(file, "bos").or(Some(first)), eos: Some(last), ..vocabulary },
                unknown,
                &normalizer,
            )
        }
        "gemma4" => sentencepiece::with_merges(&vocabulary, &merges()),
        _ => Err(format!(
            "its tokenizer is of the kind `{model}`, and only `llama`, `gpt2`, `gemma4`, `bert` and `t5` are implemented"
        )),
    };
    json.map_err(|problem| file.unsupported(problem))
}

pub(super) fn tokens(file: &Gguf, tokenizer: &Tokenizer, notices: &mut Vec<String>) -> Tokens {
    let mut eos: Vec<_> = STATED_ENDS.into_iter().filter_map(|name| id(file, name)).collect();
    eos.extend(
        reply_ends(|name| tokenizer.id(name).is_some()).into_iter().filter_map(|name| tokenizer.id(name)),
    );
    let within_a_reply = message_end(|name| tokenizer.id(name).is_some()).and_then(|name| tokenizer.id(name));
    eos.retain(|&id| Some(id) != within_a_reply);
    eos.sort_unstable();
    eos.dedup();
    let names =
        [("bos_token", "bos"), ("eos_token", "eos"), ("unk_token", "unknown"), ("pad_token", "padding")];
    let special = names
        .into_iter()
        .filter_map(|(key, name)| Some((key.into(), tokenizer.name(id(file, name)?)?)))
        .collect();
    let tool_template = file.text("tokenizer.chat_template.tool_use");
    let mut chat_template = file.text("tokenizer.chat_template").or(tool_template.clone());
    if chat_template.as_ref().is_some_and(|template| template.contains("BITNETAssistant:")) {
        chat_template = Some(BITNET_TEMPLATE.into());
        notices.push(
            "the file's chat template is not the one that BitNet was trained on; using its checkpoint's"
                .into(),
        );
    }
    let suppressed = file.numbers("tokenizer.ggml.suppress_tokens").unwrap_or_default();
    let suppressed = suppressed.into_iter().filter(|&id| id >= 0.0).map(|id| id as u32).collect();
    Tokens {
        bos: id(file, "bos"),
        eos,
        suppressed,
        chat_template,
        tool_template,
        special,
        ..Tokens::default()
    }
}
