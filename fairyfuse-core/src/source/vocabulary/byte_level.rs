//! Byte-level BPE, as in GPT-2. GGUF gives its way of splitting text only as a name.

use serde_json::{Value, json};

use super::Vocabulary;

const CONTRACTIONS: &str = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)";
const CONTRACTIONS_AND_WORDS: &str = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+";
const SPACES: &str = r"\s*[\r\n]+|\s+(?!\S)|\s+";
const LLAMA3: [&str; 5] = ["llama-bpe", "llama3", "llama-v3", "falcon3", "lfm2"];

/// Whether a text starts with BOS, where the file does not say.
pub(in crate::source) fn adds_bos(splitting: &str) -> bool {
    LLAMA3.contains(&splitting) || splitting == "tekken"
}

/// Turns each byte into a character. If it `splits`, it first cuts the text as GPT-2 does.
pub(super) fn bytes(prefix_space: bool, splits: bool) -> Value {
    json!({"type": "ByteLevel", "add_prefix_space": prefix_space, "trim_offsets": false, "use_regex": splits})
}

pub(super) fn decoder() -> Value {
    bytes(false, true)
}

/// Cuts a text into words, runs of digits, runs of signs, and spaces.
fn split(words: &str, digits: &str, after_signs: &str) -> Value {
    isolate(&format!(r"{words}|{digits}| ?[^\s\p{{L}}\p{{N}}]+[\r\n{after_signs}]*|{SPACES}"))
}

fn isolate(pattern: &str) -> Value {
    json!({"type": "Split", "pattern": {"Regex": pattern}, "behavior": "Isolated", "invert": false})
}

pub(super) fn qwen2_split() -> Value {
    split(CONTRACTIONS_AND_WORDS, r"\p{N}", "")
}

/// As Qwen2's, but a combining mark belongs to its word.
pub(super) fn qwen35_split() -> Value {
    let words = r"[^\r\n\p{L}\p{N}]?[\p{L}\p{M}]+";
    let signs = r" ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*";
    isolate(&format!(r"{CONTRACTIONS}|{words}|\p{{N}}|{signs}|{SPACES}"))
}

/// Words that end where a capital follows a small letter. Each may have an `ending`.
fn cased_words(ending: &str) -> String {
    let lead = r"[^\r\n\p{L}\p{N}]?";
    let upper = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]";
    let lower = r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]";
    format!("{lead}{upper}*{lower}+{ending}|{lead}{upper}+{lower}*{ending}")
}

pub(in crate::source) fn json(
    vocabulary: &Vocabulary,
    merges: &[String],
    splitting: &str,
) -> Result<String, String> {
    let mut normalizer = Value::Null;
    let mut ignore_merges = false;
    let steps = match splitting {
        "gpt-2" => vec![bytes(false, true)],
        "olmo" | "mpt" => {
            normalizer = json!({"type": "NFC"});
            vec![bytes(false, true)]
        }
        "smollm" | "refact" | "starcoder" => {
            vec![json!({"type": "Digits", "individual_digits": true}), bytes(false, true)]
        }
        "qwen2" | "deepseek-r1-qwen" => {
            normalizer = json!({"type": "NFC"});
            vec![qwen2_split(), bytes(false, false)]
        }
        // llama.cpp's test vectors for it keep a letter and its combining mark apart, so there is no NFC.
        "qwen35" => vec![qwen35_split(), bytes(false, false)],
        _ if LLAMA3.contains(&splitting) || ["dbrx", "smaug-bpe"].contains(&splitting) => {
            ignore_merges = splitting != "dbrx";
            vec![split(CONTRACTIONS_AND_WORDS, r"\p{N}{1,3}", ""), bytes(false, false)]
        }
        "tekken" => {
            ignore_merges = true;
            vec![split(&cased_words(""), r"\p{N}", "/"), bytes(false, false)]
        }
        "gpt-4o" => {
            ignore_merges = true;
            vec![split(&cased_words(&format!("{CONTRACTIONS}?")), r"\p{N}{1,3}", "/"), bytes(false, false)]
        }
        _ => {
            return Err(format!(
                "`tokenizer.ggml.pre` is `{splitting}`, and only gpt-2, olmo, smollm, refact, starcoder, qwen2, qwen35, \
                 llama-bpe, falcon3, lfm2, dbrx, smaug-bpe, gpt-4o and tekken are implemented; \
                 convert the model's safetensors checkpoint instead"
            ));
        }
    };
    vocabulary.finish(json!({
        "normalizer": normalizer,
        "pre_tokenizer": {"type": "Sequence", "pretokenizers": steps},
        "model": {"type": "BPE", "vocab": vocabulary.ids(), "merges": merges, "ignore_merges": ignore_merges},
        "decoder": decoder(),
    }))
}
