//! Byte-level BPE, as in GPT-2. GGUF gives its way of splitting text only as a name.

use serde_json::{Value, json};

use super::Vocabulary;

const CONTRACTIONS_AND_WORDS: &str = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+";
const SPACES: &str = r"\s*[\r\n]+|\s+(?!\S)|\s+";
const LLAMA3: [&str; 3] = ["llama-bpe", "llama3", "llama-v3"];

/// Whether a text starts with BOS, where the file does not say.
pub(in crate::source) fn adds_bos(splitting: &str) -> bool {
    LLAMA3.contains(&splitting) || splitting == "tekken"
}

pub(in crate::source) fn json(
    vocabulary: &Vocabulary,
    merges: &[String],
    splitting: &str,
) -> Result<String, String> {
    let bytes = |use_regex: bool| json!({"type": "ByteLevel", "add_prefix_space": false, "trim_offsets": false, "use_regex": use_regex});
    let split = |words: &str, digits: &str, after_signs: &str| {
        let pattern = format!(r"{words}|{digits}| ?[^\s\p{{L}}\p{{N}}]+[\r\n{after_signs}]*|{SPACES}");
        vec![
            json!({"type": "Split", "pattern": {"Regex": pattern}, "behavior": "Isolated", "invert": false}),
            bytes(false),
        ]
    };
    let (mut normalizer, mut ignore_merges) = (Value::Null, false);
    let steps = match splitting {
        "gpt-2" => vec![bytes(true)],
        "smollm" => vec![json!({"type": "Digits", "individual_digits": true}), bytes(true)],
        "qwen2" | "deepseek-r1-qwen" => {
            normalizer = json!({"type": "NFC"});
            split(CONTRACTIONS_AND_WORDS, r"\p{N}", "")
        }
        _ if LLAMA3.contains(&splitting) => {
            ignore_merges = true;
            split(CONTRACTIONS_AND_WORDS, r"\p{N}{1,3}", "")
        }
        "tekken" => {
            ignore_merges = true;
            let (lead, upper, lower) =
                (r"[^\r\n\p{L}\p{N}]?", r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]");
            split(&format!("{lead}{upper}*{lower}+|{lead}{upper}+{lower}*"), r"\p{N}", "/")
        }
        _ => {
            return Err(format!(
                "`tokenizer.ggml.pre` is `{splitting}`, and only gpt-2, smollm, qwen2, llama-bpe and tekken are implemented; \
                 convert the model's safetensors checkpoint instead"
            ));
        }
    };
    vocabulary.finish(json!({
        "normalizer": normalizer,
        "pre_tokenizer": {"type": "Sequence", "pretokenizers": steps},
        "model": {"type": "BPE", "vocab": vocabulary.ids(), "merges": merges, "ignore_merges": ignore_merges},
        "decoder": bytes(true),
    }))
}
