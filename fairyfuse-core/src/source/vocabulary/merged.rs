//! The tokenizer that `transformers` makes of all of a checkpoint's files, as one `tokenizer.json`.

use std::collections::{BTreeMap, HashMap};

use fairyfuse_families::{Family, TokenizerClass};
use serde_json::{Value, json};

use super::class::Class;
use crate::error::Result;
use crate::source::settings::special_tokens::{NAMED, text_of};
use crate::text::Json;

/// Lists of special tokens, under their old name and their new one.
const LISTS: [&str; 2] = ["additional_special_tokens", "extra_special_tokens"];

/// The files beside a `tokenizer.json`. One that a checkpoint lacks is empty.
pub(in crate::source) struct TokenizerFiles<'a> {
    /// `config.json`.
    pub model: &'a Json,
    /// `tokenizer_config.json`.
    pub config: &'a Json,
    /// `special_tokens_map.json`.
    pub special: &'a Json,
    /// `added_tokens.json`.
    pub added: &'a Json,
}

impl TokenizerFiles<'_> {
    /// Changes `tokenizer`, which must be sound, as these files say for a model of `family`.
    pub fn apply(&self, tokenizer: &mut Value, family: &Family, notices: &mut Vec<String>) -> Result<()> {
        let stated = self.config.text("tokenizer_class")?.or(self.model.text("tokenizer_class")?);
        let class = family.tokenizer_class(stated).unwrap_or_else(|name| {
            notices.push(format!(
                "warning: the `tokenizer_class` {name:.60} is not implemented, so the tokenizer's file is used as it is"
            ));
            TokenizerClass::Plain
        });
        let class = Class(if Class(class).suits(tokenizer) { class } else { TokenizerClass::Plain });
        class.rebuild(tokenizer, self.config)?;
        if self.config.flag("split_special_tokens")? == Some(true) {
            notices.push(
                "warning: `split_special_tokens` is not implemented, so special tokens stay whole".into(),
            );
        }

        let mut added = AddedTokens::take_from(tokenizer);
        let numbered = self.config.object("added_tokens_decoder")?;
        // Where the config lists the added tokens, the two older files no longer count.
        let older = numbered.is_none().then_some(self.special);
        let named = self.named_tokens(older, class);
        if let Some(numbered) = numbered {
            let by_id: BTreeMap<u32, _> =
                numbered.fields.iter().filter_map(|(id, token)| Some((id.parse().ok()?, token))).collect();
            for token in by_id.into_values() {
                added.replace(token, token["special"] == true);
            }
        } else {
            let mut by_id: Vec<_> = self.added.fields.iter().collect();
            by_id.sort_by_key(|(_, id)| id.as_u64());
            for (text, _) in by_id {
                added.add(&json!(text), named.iter().any(|token| text_of(token) == Some(text)));
            }
        }
        named.iter().for_each(|token| added.add(token, true));
        tokenizer["added_tokens"] = added.numbered(&tokenizer["model"]["vocab"]);
        Ok(())
    }

    /// Every token that the config, or the `older` file that overrules it, calls special.
    fn named_tokens(&self, older: Option<&Json>, class: Class) -> Vec<Value> {
        let mut keys = BTreeMap::from_iter(self.config.fields.clone());
        keys.extend(older.into_iter().flat_map(|file| file.fields.clone()));
        let mut tokens = Vec::new();
        for key in NAMED {
            tokens.extend(keys.remove(key).or(class.default_token(key).map(Value::from)));
        }
        tokens.extend(keys.iter().filter(|(key, _)| key.ends_with("_token")).map(|(_, token)| token.clone()));
        for key in LISTS {
            match keys.remove(key) {
                Some(Value::Array(list)) => tokens.extend(list),
                Some(Value::Object(by_name)) => tokens.extend(by_name.into_iter().map(|(_, token)| token)),
                _ => {}
            }
        }
        tokens
    }
}

/// The tokens that are matched whole.
struct AddedTokens {
    tokens: Vec<Value>,
    /// By its text, the index of each token.
    indices: HashMap<String, usize>,
}

impl AddedTokens {
    fn take_from(tokenizer: &mut Value) -> Self {
        let tokens: Vec<Value> = serde_json::from_value(tokenizer["added_tokens"].take()).unwrap_or_default();
        let indices =
            tokens.iter().enumerate().filter_map(|(at, token)| Some((text_of(token)?.into(), at))).collect();
        Self { tokens, indices }
    }

    /// As in the `tokenizers` crate, a token that `vocabulary` lacks gets the next free id, whatever a file says.
    fn numbered(mut self, vocabulary: &Value) -> Value {
        let ids: HashMap<&str, u64> = match vocabulary {
            Value::Object(ids) => ids.iter().filter_map(|(text, id)| Some((&**text, id.as_u64()?))).collect(),
            scored => scored
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(|piece| piece[0].as_str())
                .zip(0..)
                .collect(),
        };
        let mut free = ids.len() as u64..;
        for token in &mut self.tokens {
            token["id"] =
                text_of(token).and_then(|text| ids.get(text).copied()).or_else(|| free.next()).into();
        }
        self.tokens.into()
    }

    /// Leaves a token that is there already as it is.
    fn add(&mut self, token: &Value, special: bool) {
        if !text_of(token).is_some_and(|text| self.indices.contains_key(text)) {
            self.replace(token, special);
        }
    }

    fn replace(&mut self, token: &Value, special: bool) {
        let Some(text) = text_of(token).filter(|text| !text.is_empty()) else { return };
        let at = *self.indices.entry(text.into()).or_insert_with(|| {
            self.tokens.push(json!({"content": text}));
            self.tokens.len() - 1
        });
        let entry = &mut self.tokens[at];
        entry["special"] = special.into();
        entry["normalized"] = token["normalized"].as_bool().unwrap_or(!special).into();
        for flag in ["single_word", "lstrip", "rstrip"] {
            entry[flag] = (token[flag] == true).into();
        }
    }
}
