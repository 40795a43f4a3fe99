//! A checkpoint's special tokens, chat template and sampling defaults.

use serde_json::{Value, json};

use crate::format::{Sampling, Tokens};
use crate::text::Json;
use crate::{Result, Tokenizer};

/// `configs` give ids and `tokenizer_files` give text. In each, an earlier file wins.
pub(super) fn tokens(
    tokenizer: &Tokenizer,
    configs: [&Json; 2],
    tokenizer_files: [&Json; 3],
) -> Result<Tokens> {
    let mut tokens = Tokens::default();
    for file in tokenizer_files.into_iter().rev() {
        for key in
            ["bos_token", "eos_token", "unk_token", "pad_token", "sep_token", "cls_token", "mask_token"]
        {
            // A token is its text, or an object that has it as `content`.
            if let Some(text) = file.get(key).and_then(|token| token.get("content").unwrap_or(token).as_str())
            {
                tokens.special.insert(key.into(), text.into());
            }
        }
        tokens.chat_template = file.get("chat_template").and_then(default_template).or(tokens.chat_template);
    }
    let ids = |key: &str| -> Result<Vec<u32>> {
        Ok(configs[0].ids(key)?.or(configs[1].ids(key)?).unwrap_or_default())
    };
    let named = |key: &str| tokens.special.get(key).and_then(|text| tokenizer.id(text));
    let (bos, mut eos) = (ids("bos_token_id")?.first().copied().or(named("bos_token")), ids("eos_token_id")?);
    if eos.is_empty() {
        eos.extend(named("eos_token"));
    }
    Ok(Tokens { bos, eos, ..tokens })
}

/// A template is a string, or a list of named ones.
fn default_template(value: &Value) -> Option<String> {
    let named = value.as_array().and_then(|list| list.iter().find(|entry| entry["name"] == "default"));
    named.map_or(value, |entry| &entry["template"]).as_str().map(Into::into)
}

/// What `transformers` would do with this `generation_config.json`.
pub(super) fn sampling(file: &Json) -> Result<Sampling> {
    file.refuse_unless(&[
        ("num_beams", json!(1)),
        ("no_repeat_ngram_size", json!(0)),
        ("min_length", json!(0)),
        ("min_new_tokens", json!(0)),
        ("penalty_alpha", json!(0)),
        ("typical_p", json!(1)),
        ("epsilon_cutoff", json!(0)),
        ("eta_cutoff", json!(0)),
        ("bad_words_ids", json!([])),
        ("suppress_tokens", json!([])),
        ("begin_suppress_tokens", json!([])),
        ("sequence_bias", json!([])),
        ("stop_strings", json!([])),
        ("forced_bos_token_id", Value::Null),
        ("forced_eos_token_id", Value::Null),
    ])?;
    let number = |key: &str, default: f32| {
        Ok::<_, crate::Error>(file.number(key)?.map_or(default, |value| value as f32))
    };
    let mut sampling = Sampling { repeat_penalty: number("repetition_penalty", 1.0)?, ..Sampling::default() };
    if file.flag("do_sample")? == Some(true) {
        sampling.temperature = number("temperature", 1.0)?;
        // Other engines write -1 for "no limit".
        sampling.top_k = if number("top_k", 0.0)? < 0.0 { 0 } else { file.size("top_k")?.unwrap_or(50) };
        sampling.top_p = number("top_p", 1.0)?;
        sampling.min_p = number("min_p", 0.0)?;
    }
    sampling.check().map_err(|problem| file.invalid(problem))?;
    Ok(sampling)
}
