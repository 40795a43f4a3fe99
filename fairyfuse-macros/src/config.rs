//! Derives the shapes of a model's packed layers from its `config.json`.

use std::path::Path;

use fairyfuse_families::python_json::quote_non_finite;
use fairyfuse_families::{Family, Json};

use crate::validate::Shape;

/// The stages of the head under `fit`, whatever the other layers have.
const FIT_HEAD_STAGES: usize = 7;

#[derive(Clone, Copy, PartialEq)]
pub enum Method {
    PhaseQuant,
    Fit,
}

pub fn shapes(path: &Path, method: Method, stages: usize) -> Result<Vec<Shape>, String> {
    let bytes = std::fs::read(path)
        .map_err(|cause| format!("cannot read it ({cause}); the path is relative to Cargo.toml"))?;
    let fields = serde_json::from_str(&quote_non_finite(&text(&bytes)))
        .map_err(|cause| format!("it is not a JSON object ({cause})"))?;
    let config = Family::read_sizes(Json { path: path.into(), fields }).map_err(|refusal| refusal.problem)?;
    let head_stages = if method == Method::Fit { FIT_HEAD_STAGES } else { stages };
    let all = config.matrices().filter(|matrix| !matrix.stays_dense).map(|matrix| {
        ([matrix.outputs, matrix.inputs], if matrix.id.block.is_some() { stages } else { head_stages })
    });
    // PhaseQuant leaves a matrix with an odd dimension dense.
    let packed =
        all.filter(|([outputs, inputs], _)| method == Method::Fit || (outputs % 2 == 0 && inputs % 2 == 0));
    let mut shapes = Vec::new();
    for shape in packed.map(|([outputs, inputs], stages)| Shape { outputs, inputs, stages }) {
        if !shapes.contains(&shape) {
            shapes.push(shape);
        }
    }
    Ok(shapes)
}

/// All that matters here is ASCII, so dropping every other byte undoes a byte-order mark, UTF-16 and UTF-32.
fn text(bytes: &[u8]) -> String {
    bytes.iter().filter(|byte| matches!(byte, 1..=127)).map(|&byte| char::from(byte)).collect()
}
