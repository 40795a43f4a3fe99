//! SentencePiece, whose pieces have scores and no list of merges.

use std::cmp::Reverse;
use std::collections::HashSet;

use serde_json::{Value, json};

use super::{PieceKind, Vocabulary};

const SPACE: &str = "▁";
/// SentencePiece's own limit, which keeps the search for merges linear in the vocabulary.
const LONGEST_PIECE: usize = 512;

#[derive(Default)]
pub(in crate::source) struct SentencePiece {
    pub unigram: bool,
    /// Whether a text gets a space before it.
    pub prefix_space: bool,
    /// Whether only its start does, and not what follows a special token as well.
    pub prefix_only_first: bool,
    pub collapse_spaces: bool,
    /// A table of character replacements, in Base64.
    pub replacements: Option<String>,
}

impl SentencePiece {
    pub fn json(&self, vocabulary: &Vocabulary) -> Result<String, String> {
        let mut normalizers = Vec::new();
        let mut pre_tokenizer = Value::Null;
        normalizers.extend(
            self.replacements
                .iter()
                .map(|table| json!({"type": "Precompiled", "precompiled_charsmap": table})),
        );
        if self.collapse_spaces {
            normalizers.extend([
                replace(json!({"Regex": r"\A +| +\z"}), ""),
                replace(json!({"Regex": " {2,}"}), " "),
            ]);
        }
        if self.prefix_space && self.prefix_only_first {
            pre_tokenizer = metaspace("first");
        } else if self.prefix_space {
            normalizers.push(json!({"type": "Prepend", "prepend": SPACE}));
        }
        normalizers.push(mark_spaces());

        let pieces = &vocabulary.pieces;
        let unknown = pieces.iter().position(|piece| piece.kind == PieceKind::Unknown);
        let byte_fallback = pieces.iter().any(|piece| piece.kind == PieceKind::Byte);
        let model = if self.unigram {
            let scored: Vec<_> = pieces.iter().map(|piece| json!([piece.text, piece.score])).collect();
            json!({"type": "Unigram", "vocab": scored, "unk_id": unknown, "byte_fallback": byte_fallback})
        } else {
            let unknown = unknown.map(|id| &pieces[id].text);
            json!({"type": "BPE", "vocab": vocabulary.ids(), "merges": merges(vocabulary), "unk_token": unknown, "fuse_unk": true, "byte_fallback": byte_fallback})
        };
        vocabulary.finish(json!({
            "normalizer": {"type": "Sequence", "normalizers": normalizers},
            "pre_tokenizer": pre_tokenizer,
            "model": model,
            "decoder": decoder(self.prefix_space),
        }))
    }
}

/// For a vocabulary of that kind that comes with its `merges`, each as two pieces with a space between them.
pub(in crate::source) fn with_merges(vocabulary: &Vocabulary, merges: &[String]) -> Result<String, String> {
    let pairs: Option<Vec<_>> = merges.iter().map(|merge| merge.split_once(' ')).collect();
    let pairs = pairs.ok_or("a merge of its tokenizer has only one piece")?;
    let unknown =
        vocabulary.pieces.iter().find(|piece| piece.kind == PieceKind::Unknown).map(|piece| &piece.text);
    vocabulary.finish(json!({
        "normalizer": mark_spaces(),
        "model": {"type": "BPE", "vocab": vocabulary.ids(), "merges": pairs, "unk_token": unknown, "fuse_unk": true, "byte_fallback": true},
        "decoder": decoder(false),
    }))
}

pub(super) fn mark_spaces() -> Value {
    replace(json!({"String": " "}), SPACE)
}

fn replace(pattern: Value, content: &str) -> Value {
    json!({"type": "Replace", "pattern": pattern, "content": content})
}

/// Marks spaces, and puts one before the `first` part of a text, or `always` or `never` before any.
pub(super) fn metaspace(scheme: &str) -> Value {
    json!({"type": "Metaspace", "replacement": SPACE, "prepend_scheme": scheme, "split": false})
}

pub(super) fn decoder(prefix_space: bool) -> Value {
    let mut steps = vec![
        replace(json!({"String": SPACE}), " "),
        json!({"type": "ByteFallback"}),
        json!({"type": "Fuse"}),
    ];
    steps.extend(prefix_space.then(|| json!({"type": "Strip", "content": " ", "start": 1, "stop": 0})));
    json!({"type": "Sequence", "decoders": steps})
}

/// Every way to join two pieces into a third, the best score first.
///
/// Among equal scores, such as those of runs of spaces, SentencePiece takes the leftmost pair. That pair
/// has the longest left half, because it has been growing.
fn merges(vocabulary: &Vocabulary) -> Vec<(&str, &str)> {
    let normal = || {
        vocabulary
            .pieces
            .iter()
            .filter(|piece| piece.kind == PieceKind::Normal && piece.text.len() <= LONGEST_PIECE)
    };
    let known: HashSet<_> = normal().map(|piece| &*piece.text).collect();
    let mut merges = Vec::new();
    for piece in normal() {
        let halves = piece.text.char_indices().skip(1).map(|(at, _)| piece.text.split_at(at));
        merges.extend(
            halves
                .filter(|(left, right)| known.contains(left) && known.contains(right))
                .map(|halves| (piece.score, halves)),
        );
    }
    let lengths = |(left, right): (&str, &str)| Reverse((left.len(), right.len()));
    merges.sort_by(|a, b| b.0.total_cmp(&a.0).then(lengths(a.1).cmp(&lengths(b.1))));
    merges.into_iter().map(|(_, halves)| halves).collect()
}
