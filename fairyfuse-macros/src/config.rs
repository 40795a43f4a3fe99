//! Derives the shapes of a model's packed layers from its `config.json`.
//!
//! The engine reads that file too, and far more strictly. A test holds the two against each other for
//! every family and both methods.

use std::path::Path;

use serde_json::{Map, Value};

use crate::validate::Shape;

/// The stages of the head under `fit`, whatever the other layers have.
const FIT_HEAD_STAGES: usize = 7;

#[derive(Clone, Copy, PartialEq)]
pub enum Method {
    PhaseQuant,
    Fit,
}

struct Config(Map<String, Value>);

/// May repeat a shape.
pub fn shapes(path: &Path, method: Method, stages: usize) -> Result<Vec<Shape>, String> {
    let bytes = std::fs::read(path)
        .map_err(|cause| format!("cannot read it ({cause}); the path is relative to Cargo.toml"))?;
    let config = Config(
        serde_json::from_str(&text(&bytes)).map_err(|cause| format!("it is not a JSON object ({cause})"))?,
    );
    let (layers, head) = config.matrices()?;
    let head_stages = if method == Method::Fit { FIT_HEAD_STAGES } else { stages };
    let all = layers.into_iter().map(|size| (size, stages)).chain([(head, head_stages)]);
    // PhaseQuant leaves a matrix with an odd dimension dense.
    let packed =
        all.filter(|([outputs, inputs], _)| method == Method::Fit || (outputs % 2 == 0 && inputs % 2 == 0));
    Ok(packed.map(|([outputs, inputs], stages)| Shape { outputs, inputs, stages }).collect())
}

/// All that matters here is ASCII, so dropping every other byte undoes a byte-order mark, UTF-16 and UTF-32.
fn text(bytes: &[u8]) -> String {
    bytes.iter().filter(|byte| matches!(byte, 1..=127)).map(|&byte| char::from(byte)).collect()
}

impl Config {
    /// The outputs and inputs of a block's matrices, and of the head.
    fn matrices(&self) -> Result<(Vec<[usize; 2]>, [usize; 2]), String> {
        let class = self.0.get("architectures").and_then(|classes| classes[0].as_str());
        let by_class =
            class.map(|class| class.to_lowercase().replace("forcausallm", "").replace("lmheadmodel", ""));
        match self.0.get("model_type").and_then(Value::as_str).or(by_class.as_deref()) {
            Some("gpt2") => self.gpt2(),
            Some("llama") => self.llama(32000, 11008, None, None),
            Some("mistral") => self.llama(32000, 14336, Some(8), None),
            Some("qwen2") => self.llama(151_936, 22016, Some(32), None),
            Some("qwen3") => self.llama(151_936, 22016, Some(32), Some(128)),
            Some(other) => Err(format!(
                "its `model_type` is `{other}`, which FairyFuse does not run; list `shapes` instead"
            )),
            None => Err("it has no `model_type`, so it is not a checkpoint's config.json".into()),
        }
    }

    fn gpt2(&self) -> Result<(Vec<[usize; 2]>, [usize; 2]), String> {
        let hidden = self.size("hidden_size")?.or(self.size("n_embd")?).unwrap_or(768);
        let inner = self.size("n_inner")?.unwrap_or(4 * hidden);
        let layers = vec![[3 * hidden, hidden], [hidden, hidden], [inner, hidden], [hidden, inner]];
        Ok((layers, [self.size("vocab_size")?.unwrap_or(50257), hidden]))
    }

    /// The arguments are what `transformers` assumes for the family.
    fn llama(
        &self,
        vocabulary: usize,
        inner: usize,
        kv_heads: Option<usize>,
        head_dim: Option<usize>,
    ) -> Result<(Vec<[usize; 2]>, [usize; 2]), String> {
        let (hidden, heads) =
            (self.size("hidden_size")?.unwrap_or(4096), self.size("num_attention_heads")?.unwrap_or(32));
        let kv_heads = if self.0.contains_key("num_key_value_heads") {
            self.size("num_key_value_heads")?
        } else {
            kv_heads
        };
        let (head_dim, inner) = (
            self.size("head_dim")?.or(head_dim).unwrap_or(hidden / heads),
            self.size("intermediate_size")?.unwrap_or(inner),
        );
        let (q, kv) = (heads * head_dim, kv_heads.unwrap_or(heads) * head_dim);
        let layers = vec![[q, hidden], [kv, hidden], [hidden, q], [inner, hidden], [hidden, inner]];
        Ok((layers, [self.size("vocab_size")?.unwrap_or(vocabulary), hidden]))
    }

    fn size(&self, key: &str) -> Result<Option<usize>, String> {
        let Some(value) = self.0.get(key).filter(|value| !value.is_null()) else { return Ok(None) };
        let size = value.as_f64().filter(|&size| size >= 1.0 && f64::from(size as u32) == size);
        size.map(|size| Some(size as usize))
            .ok_or_else(|| format!("its `{key}` is {value}, and must be a positive whole number"))
    }
}
