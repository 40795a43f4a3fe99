//! A checkpoint's `quantization_config`. Only BitNet's is implemented, whose weights are ternary.

use serde_json::json;

use crate::error::Result;
use crate::text::Json;

/// What follows a layer's name in that of its scale.
pub(super) const SCALE: &str = "weight_scale";

/// How the stored weights of a linear layer become those that it computes with.
#[derive(Clone)]
pub(super) enum Quantization {
    None,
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
        if method != "BITNET" {
            return Err(model.unsupported(format!(
                "the checkpoint is already quantised ({method}); convert the original, in BF16, F16 or F32"
            )));
        }
        settings.refuse_unless(&[("use_rms_norm", json!(false))])?;
        let class = settings.text("linear_class")?.unwrap_or("bitlinear");
        match (class, settings.text("quantization_mode")?.unwrap_or("offline")) {
            ("bitlinear", "offline" | "online") => Ok(Self::Divided),
            ("autobitlinear", "offline") => Ok(Self::Multiplied),
            ("autobitlinear", "online") => Ok(Self::Latent { skipped: skipped_layers(&settings)? }),
            (class, mode) => Err(model.unsupported(format!(
                "`linear_class` is `{class}` and `quantization_mode` is `{mode}`; only `bitlinear` and \
                 `autobitlinear` are implemented, `offline` or `online`"
            ))),
        }
    }

    /// Whether a layer may have a [`SCALE`].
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
        )));
    }
    Ok(names.into_iter().map(Into::into).collect())
}
