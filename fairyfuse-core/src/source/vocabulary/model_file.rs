//! A `tokenizer.model`: the fields of SentencePiece's protocol buffer that decide a text's ids.

use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use prost::Message;

use super::{Piece, PieceKind, SentencePiece, Vocabulary};
use crate::error::{Error, Result};
use crate::format::container::impostor;
use crate::text::Json;

const MOST_BYTES: usize = 8 << 20;

#[derive(Message)]
struct Model {
    #[prost(message, repeated, tag = "1")]
    pieces: Vec<ScoredPiece>,
    #[prost(message, required, tag = "2")]
    trainer: Trainer,
    #[prost(message, required, tag = "3")]
    normalizer: Normalizer,
}

#[derive(Message)]
struct ScoredPiece {
    #[prost(string, required, tag = "1")]
    text: String,
    #[prost(float, required, tag = "2")]
    score: f32,
    #[prost(int32, required, tag = "3", default = "1")]
    kind: i32,
}

#[derive(Message)]
struct Trainer {
    /// 1 is unigram, and 2 is BPE.
    #[prost(int32, required, tag = "3", default = "1")]
    model_type: i32,
    #[prost(bool, required, tag = "24")]
    treat_whitespace_as_suffix: bool,
    #[prost(int32, required, tag = "41", default = "1")]
    bos_id: i32,
    #[prost(int32, required, tag = "42", default = "2")]
    eos_id: i32,
}

#[derive(Message)]
struct Normalizer {
    #[prost(bytes = "vec", required, tag = "2")]
    precompiled_charsmap: Vec<u8>,
    #[prost(bool, required, tag = "3", default = "true")]
    add_dummy_prefix: bool,
    #[prost(bool, required, tag = "4", default = "true")]
    remove_extra_whitespaces: bool,
}

/// The text of a `tokenizer.json` that does the same. `config` is the `tokenizer_config.json`, and
/// `added` the `added_tokens.json`.
pub(crate) fn json(path: &Path, bytes: &[u8], config: &Json, added: &Json) -> Result<String> {
    let invalid = |problem: &str| Error::invalid_file(path, problem);
    if bytes.len() > MOST_BYTES {
        return Err(invalid(&format!("it has {} bytes, and the limit is {MOST_BYTES}", bytes.len())));
    }
    let foreign =
        || {
            invalid(impostor(bytes).unwrap_or(
                "it is truncated, or not a SentencePiece model; get it again, or get tokenizer.json",
            ))
        };
    let Model { pieces, trainer, normalizer } =
        Model::decode(bytes).ok().filter(|model| !model.pieces.is_empty()).ok_or_else(foreign)?;
    if !matches!(trainer.model_type, 1 | 2) || trainer.treat_whitespace_as_suffix {
        return Err(Error::unsupported(
            path,
            "only BPE and unigram models that put spaces before words are implemented",
        ));
    }
    let mut pieces: Vec<_> = pieces
        .into_iter()
        .map(|piece| Piece { text: piece.text, score: piece.score, kind: PieceKind::of(piece.kind) })
        .collect();
    add_tokens(&mut pieces, config, added)?;

    let around = |key: &str, default: bool, id: i32| {
        config.flag(key).map(|flag| u32::try_from(id).ok().filter(|_| flag.unwrap_or(default)))
    };
    let vocabulary = Vocabulary {
        strips_after_special: false,
        pieces,
        bos: around("add_bos_token", true, trainer.bos_id)?,
        eos: around("add_eos_token", false, trainer.eos_id)?,
    };
    let settings = SentencePiece {
        unigram: trainer.model_type == 1,
        prefix_space: config.flag("add_prefix_space")?.unwrap_or(normalizer.add_dummy_prefix),
        prefix_only_first: config.flag("legacy")? == Some(false),
        collapse_spaces: normalizer.remove_extra_whitespaces,
        replacements: Some(normalizer.precompiled_charsmap)
            .filter(|table| !table.is_empty())
            .map(|table| BASE64_STANDARD.encode(table)),
    };
    settings.json(&vocabulary).map_err(|problem| invalid(&problem))
}

/// Appends the tokens that were added after training, such as those of a chat format.
fn add_tokens(pieces: &mut Vec<Piece>, config: &Json, added: &Json) -> Result<()> {
    let mut tokens = std::collections::BTreeMap::new();
    for text in added.fields.keys() {
        tokens.extend(added.size(text)?.map(|id| (id, (text.clone(), false))));
    }
    for (id, token) in config.object("added_tokens_decoder")?.unwrap_or_default().fields {
        tokens.extend(
            id.parse()
                .ok()
                .zip(token["content"].as_str())
                .map(|(id, text)| (id, (text.into(), token["special"] == true))),
        );
    }
    for (id, (text, special)) in tokens {
        let piece = Piece {
            text,
            score: 0.0,
            kind: if special { PieceKind::Control } else { PieceKind::UserDefined },
        };
        match id.cmp(&pieces.len()) {
            std::cmp::Ordering::Less if pieces[id].kind == PieceKind::Unknown => {}
            std::cmp::Ordering::Less => pieces[id] = piece,
            std::cmp::Ordering::Equal => pieces.push(piece),
            std::cmp::Ordering::Greater => {
                return Err(config
                    .invalid(format!("the added token {id} leaves a gap after the vocabulary"))
                    .into());
            }
        }
    }
    Ok(())
}
