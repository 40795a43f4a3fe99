//! How a GGUF file of any family says that it is for embeddings.

use crate::description::{DenseConfig, Outcome, Pooling, PoolingConfig};
use crate::{Metadata, Result};

/// The names of the layers after the pooling.
pub(super) const DENSE: [&str; 2] = ["dense_2", "dense_3"];

/// A file does not say whether its vectors are normalised. llama.cpp's are.
pub(super) fn from_gguf(metadata: &Metadata<'_>) -> Result<Option<PoolingConfig>> {
    let mode = match metadata.size("pooling_type")? {
        None => return Ok(None),
        Some(1) => Pooling::Mean,
        Some(2) => Pooling::First,
        Some(3) => Pooling::Last,
        Some(other) => {
            let problem = format!(
                "its `pooling_type` is {other}, and for this family only the mean, the first token and the last are implemented"
            );
            return Err(metadata.unsupported(problem));
        }
    };
    let layer = |name: &&str| {
        metadata.pass_over(&[&format!("{name}_feat_in"), &format!("{name}_feat_out")]);
        let outputs = *metadata.shape(&format!("{name}.weight"))?.first()?;
        Some(DenseConfig { outputs, bias: metadata.shape(&format!("{name}.bias")).is_some(), tanh: false })
    };
    Ok(Some(PoolingConfig {
        dense: DENSE.iter().map_while(layer).collect(),
        ..PoolingConfig::plain(mode, Outcome::UnitVector)
    }))
}
