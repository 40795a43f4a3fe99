//! BERT's WordPiece.

use serde_json::{Value, json};

use super::{PieceKind, Vocabulary};

/// Unless it is said whether it `strips_accents`, it does if it makes a text `lowercase`.
pub(in crate::source) fn normalizer(
    lowercase: bool,
    strips_accents: Option<bool>,
    splits_chinese: bool,
) -> Value {
    json!({"type": "BertNormalizer", "clean_text": true, "handle_chinese_chars": splits_chinese, "strip_accents": strips_accents, "lowercase": lowercase})
}

/// For a vocabulary as GGUF has it, which marks the pieces that start a word. WordPiece marks the others.
pub(in crate::source) fn json(
    mut vocabulary: Vocabulary,
    unknown: u32,
    normalizer: &Value,
) -> Result<String, String> {
    for piece in vocabulary
        .pieces
        .iter_mut()
        .filter(|piece| !matches!(piece.kind, PieceKind::Control | PieceKind::Unknown))
    {
        piece.text = piece.text.strip_prefix('▁').map_or_else(|| format!("##{}", piece.text), Into::into);
    }
    let unknown =
        vocabulary.pieces.get(unknown as usize).ok_or("its unknown token is not in the vocabulary")?;
    vocabulary.finish(json!({
        "normalizer": normalizer,
        "pre_tokenizer": {"type": "BertPreTokenizer"},
        "model": {"type": "WordPiece", "vocab": vocabulary.ids(), "unk_token": unknown.text, "continuing_subword_prefix": "##", "max_input_chars_per_word": 100},
        "decoder": {"type": "WordPiece", "prefix": "##", "cleanup": true},
    }))
}
