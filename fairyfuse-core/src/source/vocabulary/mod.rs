//! Writes a `tokenizer.json` for the vocabularies that come in other forms, or in several files.

pub(super) mod byte_level;
mod class;
mod merged;
pub(crate) mod model_file;
pub(super) mod sentencepiece;
pub(super) mod word_piece;

pub(super) use merged::TokenizerFiles;
pub(super) use sentencepiece::SentencePiece;
use serde_json::{Map, Value, json};

pub(super) struct Vocabulary {
    /// In the order of their ids.
    pub pieces: Vec<Piece>,
    /// The ids to put before and after every text.
    pub bos: Option<u32>,
    pub eos: Option<u32>,
    /// Whether the tokens that are matched whole take the white space after them, as in Phi-3.
    pub strips_after_special: bool,
}

pub(super) struct Piece {
    pub text: String,
    pub score: f32,
    pub kind: PieceKind,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum PieceKind {
    Normal,
    Unknown,
    Control,
    UserDefined,
    Unused,
    Byte,
}

impl PieceKind {
    /// SentencePiece and GGUF number them alike.
    pub fn of(number: i32) -> Self {
        match number {
            2 => Self::Unknown,
            3 => Self::Control,
            4 => Self::UserDefined,
            5 => Self::Unused,
            6 => Self::Byte,
            _ => Self::Normal,
        }
    }
}

impl Vocabulary {
    /// Of two pieces with one text, the first wins.
    fn ids(&self) -> Map<String, Value> {
        self.pieces.iter().enumerate().rev().map(|(id, piece)| (piece.text.clone(), json!(id))).collect()
    }

    /// Completes `tokenizer` with the tokens that are matched whole, and with those around a text.
    fn finish(&self, mut tokenizer: Value) -> Result<String, String> {
        let whole = self.pieces.iter().enumerate().filter_map(|(id, Piece { text, kind, .. })| {
            let special = matches!(kind, PieceKind::Unknown | PieceKind::Control);
            let strips = self.strips_after_special && !["<unk>", "<s>", "<|endoftext|>"].contains(&&**text);
            let token = || json!({"id": id, "content": text, "special": special, "normalized": false, "single_word": false, "lstrip": false, "rstrip": strips});
            (special || *kind == PieceKind::UserDefined).then(token)
        });
        tokenizer["added_tokens"] = whole.collect();

        let mut template = vec![json!({"Sequence": {"id": "A", "type_id": 0}})];
        let mut special = Map::new();
        for (id, first) in
            [(self.bos, true), (self.eos, false)].into_iter().filter_map(|(id, first)| Some((id?, first)))
        {
            let text = &self
                .pieces
                .get(id as usize)
                .ok_or_else(|| format!("the special token {id} is not in the vocabulary"))?
                .text;
            special.insert(text.clone(), json!({"id": text, "ids": [id], "tokens": [text]}));
            template.insert(
                if first { 0 } else { template.len() },
                json!({"SpecialToken": {"id": text, "type_id": 0}}),
            );
        }
        let pair = self.pair(&template, tokenizer["model"]["type"] == "WordPiece");
        tokenizer["post_processor"] = json!({"type": "TemplateProcessing", "single": template, "pair": pair, "special_tokens": special});
        Ok(tokenizer.to_string())
    }

    /// The template for two texts, from that for a `single` one. BERT gives the second a type of its own, and RoBERTa puts
    /// the end token before it once more.
    fn pair(&self, single: &[Value], is_bert: bool) -> Vec<Value> {
        let Some(end) = self.eos.and(single.last()) else { return single.into() };
        let mut second = vec![json!({"Sequence": {"id": "B", "type_id": u8::from(is_bert)}}), end.clone()];
        if is_bert {
            second[1]["SpecialToken"]["type_id"] = json!(1);
        } else {
            second.insert(0, end.clone());
        }
        [single, &second].concat()
    }
}
