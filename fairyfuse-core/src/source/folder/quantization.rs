//! A checkpoint's `quantization_config`: BitNet's ternary weights, MXFP4 for experts, FP8, GPTQ and AWQ.

use std::path::Path;

use fairyfuse_families::{Family, Placement};
use safetensors::Dtype;
use serde_json::json;

use crate::error::{Error, Result};
use crate::format::{Config, MatrixSpec};
use crate::source::encoding::Encoding;
use crate::source::weights::grouped::Packing;
use crate::text::Json;

/// The name of the scale in the layer that has this `tensor`.
pub(super) fn scale_of(tensor: &str) -> String {
    format!("{}.weight_scale", layer_of(tensor))
}

pub(super) fn layer_of(tensor: &str) -> &str {
    tensor.rsplit_once('.').map_or(tensor, |(layer, _)| layer)
}

/// Either has the factors of its values, whatever the name suggests.
pub(super) fn fp8_scales_of(weight: &str) -> [String; 2] {
    [format!("{weight}_scale_inv"), format!("{weight}_scale")]
}

/// What follows the name of a layer whose codes are packed into words.
pub(super) struct GroupedNames {
    pub codes: &'static str,
    pub scales: &'static str,
    pub zeros: &'static str,
    pub groups: &'static str,
}

impl GroupedNames {
    pub fn of(packing: Packing) -> Self {
        match packing {
            Packing::Gptq { .. } | Packing::Awq => {
                Self { codes: "qweight", scales: "scales", zeros: "qzeros", groups: "g_idx" }
            }
            Packing::Compressed => Self {
                codes: "weight_packed",
                scales: "weight_scale",
                zeros: "weight_zero_point",
                groups: "weight_g_idx",
            },
        }
    }
}

/// How the stored weights of a linear layer become those that it computes with.
#[derive(Clone)]
pub(super) enum Quantization {
    None,
    /// Where the family has a place for exponents.
    Mxfp4,
    /// In the layers that have words of codes in place of their weights.
    Grouped(Packing),
    /// In the layers whose weights have such a type.
    Fp8 {
        /// The rows and columns that share a scale, unless its tensor's shape tells.
        block: Option<[usize; 2]>,
    },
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
        match &*method {
            "MXFP4" => Ok(Self::Mxfp4),
            "BITNET" => Self::bitnet(&settings),
            "GPTQ" => Self::gptq(&settings),
            "AWQ" => Self::awq(&settings),
            "FP8" | "FBGEMM_FP8" => Self::fp8(&settings, "weight_block_size"),
            "COMPRESSED-TENSORS" => Self::compressed(&settings),
            _ => Err(model.unsupported(format!(
                "the checkpoint is already quantised ({method}); convert the original, in BF16, F16 or F32"
            )).into()),
        }
    }

    fn gptq(settings: &Json) -> Result<Self> {
        check_bits(settings, "bits")?;
        settings.refuse_unless(&[("pack_dtype", json!("int32")), ("is_marlin_format", json!(false))])?;
        let key = if settings.get("checkpoint_format").is_some() { "checkpoint_format" } else { "format" };
        let zero_offset = match settings.text(key)?.unwrap_or("gptq") {
            "gptq" => 1,
            "gptq_v2" => 0,
            other => return Err(only(settings, key, other, "`gptq` and `gptq_v2`")),
        };
        Ok(Self::Grouped(Packing::Gptq { zero_offset }))
    }

    fn awq(settings: &Json) -> Result<Self> {
        settings.refuse_unless(&[("bits", json!(4))])?;
        for key in ["version", "format"] {
            if let Some(other) = settings.text(key)?.filter(|name| !name.eq_ignore_ascii_case("gemm")) {
                return Err(only(settings, key, other, "checkpoints for `gemm`"));
            }
        }
        if let Some(other @ "llm-awq") = settings.text("backend")? {
            return Err(only(settings, "backend", other, "checkpoints of `autoawq`"));
        }
        Ok(Self::Grouped(Packing::Awq))
    }

    fn fp8(settings: &Json, key: &str) -> Result<Self> {
        match settings.numbers(key)?.as_deref() {
            None => Ok(Self::Fp8 { block: None }),
            Some(&[rows, columns]) if rows >= 1.0 && columns >= 1.0 => {
                Ok(Self::Fp8 { block: Some([rows as usize, columns as usize]) })
            }
            Some(_) => {
                Err(settings.invalid(format!("`{key}` must be a number of rows and one of columns")).into())
            }
        }
    }

    fn compressed(settings: &Json) -> Result<Self> {
        settings.refuse_unless(&[("transform_config", json!({}))])?;
        if let Some(sparsity) = settings.object("sparsity_config")? {
            sparsity.refuse_unless(&[("format", json!("dense"))])?;
        }
        let groups = settings.object("config_groups")?.unwrap_or_default();
        let mut weights = Vec::new();
        for name in groups.fields.keys() {
            weights.extend(groups.object(name)?.unwrap_or_default().object("weights")?);
        }
        match (settings.text("format")?.unwrap_or("dense"), &weights[..]) {
            ("pack-quantized", _) => {
                weights.iter().try_for_each(|group| check_bits(group, "num_bits"))?;
                Ok(Self::Grouped(Packing::Compressed))
            }
            ("float-quantized" | "naive-quantized", [group]) if group.text("type")? == Some("float") => {
                group.refuse_unless(&[("num_bits", json!(8)), ("symmetric", json!(true))])?;
                Self::fp8(group, "block_structure")
            }
            (other, _) => Err(only(settings, "format", other, "`pack-quantized` and one group of FP8")),
        }
    }

    fn bitnet(settings: &Json) -> Result<Self> {
        settings.refuse_unless(&[("use_rms_norm", json!(false))])?;
        let class = settings.text("linear_class")?.unwrap_or("bitlinear");
        match (class, settings.text("quantization_mode")?.unwrap_or("offline")) {
            ("bitlinear", "offline" | "online") => Ok(Self::Divided),
            ("autobitlinear", "offline") => Ok(Self::Multiplied),
            ("autobitlinear", "online") => Ok(Self::Latent { skipped: skipped_layers(settings)? }),
            (class, mode) => Err(settings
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
            Self::None | Self::Grouped(_) | Self::Fp8 { .. } => return Ok(()),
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

    /// The encoding of the tensor `name` in the file at `path`, if a weight can have its type.
    pub fn encoding(&self, path: &Path, name: &str, dtype: Dtype, placement: &Placement) -> Result<Encoding> {
        let quantised = match self {
            Self::Fp8 { .. } => Encoding::of_fp8(dtype),
            _ if self.has_scales() && dtype == Dtype::U8 && placement.shape.len() == 2 => {
                Some(Encoding::FOUR_TRITS)
            }
            _ => None,
        };
        Encoding::of_dtype(dtype).or(quantised).ok_or_else(|| {
            let problem = format!(
                "tensor {name} is {dtype}, perhaps already quantised; convert a BF16, F16 or F32 checkpoint"
            );
            Error::unsupported(path, problem)
        })
    }

    /// The name of the words that may take the place of a matrix's `weight`.
    pub fn codes_of(&self, weight: &str) -> Option<String> {
        let Self::Grouped(packing) = self else { return None };
        Some(format!("{}.{}", weight.strip_suffix(".weight")?, GroupedNames::of(*packing).codes))
    }

    /// The names of all that may be stored for a matrix's `weight`, beside that itself.
    pub fn companions(&self, weight: &str) -> Vec<String> {
        match *self {
            Self::Divided | Self::Multiplied => vec![scale_of(weight)],
            Self::Fp8 { .. } => fp8_scales_of(weight).into(),
            Self::Grouped(packing) => {
                let GroupedNames { codes, scales, zeros, groups } = GroupedNames::of(packing);
                // Old versions of GPTQ saved a bias of zeros for a layer that has none.
                let spare = if packing == Packing::Compressed { "weight_shape" } else { "bias" };
                [codes, scales, zeros, groups, spare].map(|end| format!("{}.{end}", layer_of(weight))).into()
            }
            Self::None | Self::Mxfp4 | Self::Latent { .. } => Vec::new(),
        }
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

fn check_bits(settings: &Json, key: &str) -> Result<()> {
    match settings.size(key)? {
        None | Some(2 | 4 | 8) => Ok(()),
        Some(bits) => Err(only(settings, key, &bits.to_string(), "2, 4 and 8")),
    }
}

fn only(settings: &Json, key: &str, value: &str, implemented: &str) -> Error {
    let problem = format!(
        "the quantisation's `{key}` is `{value:.60}`, and only {implemented} are implemented; convert the original"
    );
    settings.unsupported(problem).into()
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
