//! A checkpoint's special tokens and chat template, and the tokens that end a reply.

use serde_json::Value;

use crate::error::Result;
use crate::format::Tokens;
use crate::text::markers::HARMONY_END;
use crate::text::{Json, Tokenizer};

/// The keys under which a tokenizer's files name its special tokens, in the order in which `transformers` adds them.
pub(crate) const NAMED: [&str; 7] =
    ["bos_token", "eos_token", "unk_token", "sep_token", "pad_token", "cls_token", "mask_token"];

/// The tokens at which llama.cpp ends a reply, whatever a model's EOS ids say. Those from `<|fim_pad|>` on part
/// the files of a code model.
const REPLY_ENDS: [&str; 35] = [
    "</s>",
    "<eos>",
    "[EOS]",
    "<|endoftext|>",
    "<|end_of_text|>",
    "<｜end▁of▁sentence｜>",
    "<|im_end|>",
    "<|ifm|im_end|>",
    "<|eot_id|>",
    "<|eom_id|>",
    "<|eot|>",
    "<EOT>",
    "_<EOT>",
    "[EOT]",
    "<|end|>",
    "<end_of_turn>",
    "<end_of_utterance>",
    "<turn|>",
    "[e~[",
    "<|return|>",
    "<|call|>",
    "<|calls|>",
    "<|flush|>",
    "<|tool_response>",
    "<|fim_pad|>",
    "<fim-pad>",
    "<fim_pad>",
    "<PAD>",
    "[PAD]",
    "<|fim_repo|>",
    "<|repo_name|>",
    "<fim-repo>",
    "<REPO>",
    "<reponame>",
    "<|file_sep|>",
];

/// The tokens that end a reply, among those that a vocabulary `has`.
pub(crate) fn reply_ends(has: impl Fn(&str) -> bool) -> Vec<&'static str> {
    // To Gemma and PLaMo, `</s>` is plain text.
    let has_other_end = ["<end_of_turn>", "<|tool_response>", "<|plamo:eos|>"].into_iter().any(&has);
    let ends = |name: &&str| Some(*name) != message_end(&has) && !(*name == "</s>" && has_other_end);
    REPLY_ENDS.into_iter().filter(ends).filter(|name| has(name)).collect()
}

/// The token that ends a message within a reply, in a vocabulary that `has` such messages. Elsewhere it ends the reply.
pub(crate) fn message_end(has: impl Fn(&str) -> bool) -> Option<&'static str> {
    let has_messages = (has("<|call|>") || has("<|calls|>")) && (has("<|return|>") || has("<|flush|>"));
    has_messages.then_some(HARMONY_END)
}

/// A token is its text, or an object that has it as `content`.
pub(crate) fn text_of(token: &Value) -> Option<&str> {
    token.get("content").unwrap_or(token).as_str()
}

/// `configs` give ids and `tokenizer_files` give text. In each, an earlier file wins.
pub(crate) fn read(
    tokenizer: &Tokenizer,
    configs: [&Json; 2],
    tokenizer_files: [&Json; 3],
) -> Result<Tokens> {
    let mut tokens = Tokens::default();
    for file in tokenizer_files.into_iter().rev() {
        for key in NAMED {
            if let Some(text) = file.get(key).and_then(text_of) {
                tokens.special.insert(key.into(), text.into());
            }
        }
        if let Some(templates) = file.get("chat_template") {
            tokens.tool_template = named_template(templates, "tool_use");
            let default = templates.as_str().map(Into::into).or(named_template(templates, "default"));
            tokens.chat_template = default.or(tokens.tool_template.clone()).or(tokens.chat_template);
        }
    }
    let ids = |key: &str| -> Result<Vec<u32>> {
        Ok(configs[0].ids(key)?.or(configs[1].ids(key)?).unwrap_or_default())
    };
    let named = |key: &str| tokens.special.get(key).and_then(|text| tokenizer.id(text));
    let special_id = |text: &str| tokenizer.id(text).filter(|&id| tokenizer.is_special(id));

    let bos = ids("bos_token_id")?.first().copied().or(named("bos_token"));
    let mut eos = ids("eos_token_id")?;
    eos.extend(named("eos_token"));
    eos.extend(reply_ends(|text| special_id(text).is_some()).into_iter().filter_map(special_id));
    eos.sort_unstable();
    eos.dedup();
    Ok(Tokens { bos, eos, ..tokens })
}

/// Templates may be a list of named ones, or a map from their names.
fn named_template(templates: &Value, name: &str) -> Option<String> {
    let entry = templates.as_array().and_then(|list| list.iter().find(|entry| entry["name"] == name));
    entry.map_or(&templates[name], |entry| &entry["template"]).as_str().map(Into::into)
}
