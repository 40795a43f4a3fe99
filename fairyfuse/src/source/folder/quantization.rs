//! A checkpoint's `quantization_config`. BitNet's is implemented, whose weights are ternary, and MXFP4 for experts.

use fairyfuse_families::Family;
use serde_json::json;

use crate::error::Result;
use crate::format::{Config, MatrixSpec};
use crate::text::Json;

/// The name of the scale in the layer that has this `tensor`.
pub(super) fn scale_of(tensor: &str) -> String {
    format!("{}.weight_scale", layer_of(tensor))
}

pub(super) fn layer_of(tensor: &str) -> &str {
    tensor.rsplit_once('.').map_or(tensor, |(layer, _)| layer)
}

/// How the stored weights of a linear layer become those that it computes with.
#[derive(Clone)]
pub(super) enum Quantization {
    None,
    /// Where the family has a place for exponents.
    Mxfp4,
    /// Trits, divided by the layer's scale.
    Divided,
    /// Trits, times the layer's scale, which applies to a bias too.
    Multiplied,
    /// Floats, which are made ternary at each use, in all layers but those that `skipped` names.
    Latent {
        skipped: Vec<String>,
    },
}

impl Quantization {
    pub fn read(model: &Json) -> Result<Self> {
        let Some(settings) = model.object("quantization_config")? else { return Ok(Self::None) };
        let method = settings.text("quant_method")?.unwrap_or("unnamed method").to_uppercase();
        if method == "MXFP4" {
            return Ok(Self::Mxfp4);
        }
        if method != "BITNET" {
            return Err(model.unsupported(format!(
                "the checkpoint is already quantised ({method}); convert the original, in BF16, F16 or F32"
            )).into());
        }
        settings.refuse_unless(&[("use_rms_norm", json!(false))])?;
        let class = settings.text("linear_class")?.unwrap_or("bitlinear");
        match (class, settings.text("quantization_mode")?.unwrap_or("offline")) {
            ("bitlinear", "offline" | "online") => Ok(Self::Divided),
            ("autobitlinear", "offline") => Ok(Self::Multiplied),
            ("autobitlinear", "online") => Ok(Self::Latent { skipped: skipped_layers(&settings)? }),
            (class, mode) => Err(model
                .unsupported(format!(
                    "`linear_class` is `{class}` and `quantization_mode` is `{mode}`; only `bitlinear` and \
                 `autobitlinear` are implemented, `offline` or `online`"
                ))
                .into()),
        }
    }

    /// Refuses it for a model whose weights cannot be stored that way.
    pub fn check(&self, model: &Json, family: &Family, config: &Config) -> Result<()> {
        let placement = |matrix: &MatrixSpec| family.in_safetensors(config, &matrix.weight_tensor());
        let has_exponents = |matrix| placement(&matrix).alternatives().any(|it| it.exponents.is_some());
        let is_alone = |matrix: MatrixSpec| {
            matrix.id.expert.is_none() && placement(&matrix).shape == [matrix.outputs, matrix.inputs]
        };
        let problem = match self {
            Self::None => return Ok(()),
            Self::Mxfp4 if config.matrices().any(has_exponents) => return Ok(()),
            Self::Mxfp4 => format!("MXFP4 is not implemented for {}; convert the original, in BF16, F16 or F32", config.family),
            _ if !config.matrices().all(is_alone) => {
                format!("BitNet's quantisation is not implemented for {}; convert the weights as floats or as GGUF", config.family)
            }
            _ if config.tied && self.is_latent("lm_head") => {
                "a tied head that is made ternary is not implemented; add `lm_head` to `modules_to_not_convert` if it is dense".into()
            }
            _ => return Ok(()),
        };
        Err(model.unsupported(problem).into())
    }

    /// Whether a layer may have a [scale](scale_of).
    pub fn has_scales(&self) -> bool {
        matches!(self, Self::Divided | Self::Multiplied)
    }

    /// Whether the linear layer that the checkpoint calls `layer` is to be made ternary.
    pub fn is_latent(&self, layer: &str) -> bool {
        let Self::Latent { skipped } = self else { return false };
        let is_inside = |module: &str| {
            layer.strip_prefix(module.trim_end_matches('.')).is_some_and(|rest| rest.starts_with('.'))
        };
        !skipped.iter().any(|name| layer.ends_with(name) || is_inside(name))
    }
}

fn skipped_layers(settings: &Json) -> Result<Vec<String>> {
    let names = settings.texts("modules_to_not_convert")?.unwrap_or(vec!["lm_head"]);
    let is_plain = |name: &str| name.chars().all(|c| c.is_ascii_alphanumeric() || "._".contains(c));
    if let Some(pattern) = names.iter().find(|name| !is_plain(name)) {
        return Err(settings.unsupported(format!(
            "`modules_to_not_convert` has the pattern `{pattern}`, and only plain names are implemented; list them"
        )).into());
    }
    Ok(names.into_iter().map(Into::into).collect())
}
