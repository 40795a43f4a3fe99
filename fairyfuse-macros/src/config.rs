//! Derives the shapes of a model's packed layers from its `config.json`.

use std::path::Path;

use fairyfuse_shapes::family::{FAMILIES, Family, Settings, TEXT_CONFIG};
use fairyfuse_shapes::python_json::quote_non_finite;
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
        serde_json::from_str(&quote_non_finite(&text(&bytes)))
            .map_err(|cause| format!("it is not a JSON object ({cause})"))?,
    );
    let family = config.family()?;
    let sizes = family.sizes(&config.language_model())?;
    let head_stages = if method == Method::Fit { FIT_HEAD_STAGES } else { stages };
    let layers = sizes.block_matrices().into_iter().map(|size| (size, stages));
    let all = layers.chain([(sizes.head_matrix(), head_stages)]);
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
    fn language_model(mut self) -> Self {
        match self.0.remove(TEXT_CONFIG) {
            Some(Value::Object(settings)) => Self(settings),
            _ => self,
        }
    }

    fn family(&self) -> Result<Family, String> {
        let class = self.0.get("architectures").and_then(|classes| classes[0].as_str());
        let by_class = class.map(|class| {
            let known = FAMILIES.into_iter().find(|family| family.architectures.contains(&class));
            let guess = || class.to_lowercase().replace("forcausallm", "").replace("lmheadmodel", "");
            known.map_or_else(guess, |family| family.model_type.into())
        });
        let Some(model_type) = self.0.get("model_type").and_then(Value::as_str).or(by_class.as_deref())
        else {
            return Err("it has no `model_type`, so it is not a checkpoint's config.json".into());
        };
        FAMILIES.into_iter().find(|family| family.model_type == model_type).ok_or_else(|| {
            format!("its `model_type` is `{model_type}`, which FairyFuse does not run; list `shapes` instead")
        })
    }
}

impl Settings for Config {
    type Error = String;

    fn has(&self, key: &str) -> bool {
        self.0.contains_key(key)
    }

    fn size(&self, key: &str) -> Result<Option<usize>, String> {
        let Some(value) = self.0.get(key).filter(|value| !value.is_null()) else { return Ok(None) };
        let size = value.as_f64().filter(|&size| size >= 1.0 && f64::from(size as u32) == size);
        size.map(|size| Some(size as usize))
            .ok_or_else(|| format!("its `{key}` is {value}, and must be a positive whole number"))
    }
}
