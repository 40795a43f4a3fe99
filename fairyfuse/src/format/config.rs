//! A model's architecture, in terms that every family shares, and the tensors that follow from it.

use fairyfuse_shapes::limits::{MOST_INPUTS, MOST_OUTPUTS};
use serde::{Deserialize, Serialize};

const MOST_BLOCKS: usize = 1024;
const MOST_HEAD_DIM: usize = 1024;
const MOST_CONTEXT: usize = 1 << 24;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    /// The checkpoint's `model_type`. Only people read it.
    pub family: String,
    pub vocabulary: usize,
    pub hidden: usize,
    pub intermediate: usize,
    pub blocks: usize,
    pub heads: usize,
    pub kv_heads: usize,
    pub head_dim: usize,
    pub context: usize,
    pub positions: Positions,
    pub norm: NormKind,
    pub norm_epsilon: f32,
    pub activation: Activation,
    /// Whether the MLP has a gate beside its up projection.
    pub gated: bool,
    /// Whether Q, K and V are one matrix.
    pub fused_qkv: bool,
    /// Whether each head of Q and K is normalised.
    pub qk_norm: bool,
    /// Whether the inputs of the output projection and of `down` are normalised, as in BitNet.
    #[serde(default)]
    pub sub_norms: bool,
    pub qkv_bias: bool,
    pub output_bias: bool,
    pub mlp_bias: bool,
    /// Whether the head's weights are the embedding's.
    pub tied: bool,
    /// For each block, how many positions a token sees, itself included. Empty if none has a limit.
    pub windows: Vec<Option<usize>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Positions {
    Learned,
    Rotary { theta: f64, scaling: Option<RopeScaling> },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum RopeScaling {
    Linear {
        factor: f64,
    },
    Llama3 {
        factor: f64,
        low: f64,
        high: f64,
        original_context: usize,
    },
    /// What each frequency is divided by.
    Divisors(Vec<f64>),
    Yarn(Yarn),
}

/// Stretches the pairs that turn slowly, and leaves the fast ones alone.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Yarn {
    pub factor: f64,
    pub original_context: usize,
    /// A pair that turns this often within the original context is left alone.
    pub fast_turns: f64,
    /// One that turns this rarely is stretched in full.
    pub slow_turns: f64,
    /// Whether the blend between the two starts and ends on a whole pair.
    pub whole_pairs: bool,
    /// What Q and K are multiplied by.
    pub gain: f64,
}

impl Positions {
    /// The positions that YaRN reaches, or zero without it. A config often states only the original context.
    pub fn stretched_context(&self) -> usize {
        match self {
            Self::Rotary { scaling: Some(RopeScaling::Yarn(yarn)), .. } => {
                ((yarn.original_context as f64 * yarn.factor) as usize).min(MOST_CONTEXT)
            }
            _ => 0,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum NormKind {
    Rms,
    /// Takes out the mean, and has a bias.
    Layer,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Activation {
    Silu,
    GeluTanh,
    ReluSquared,
}

#[derive(Clone)]
pub(crate) struct MatrixSpec {
    pub name: String,
    pub outputs: usize,
    pub inputs: usize,
    pub bias: bool,
}

/// Matrices that share an input. Their outputs lie side by side.
#[derive(Clone)]
pub(crate) struct ProjectionSpec {
    pub name: String,
    pub matrices: Vec<MatrixSpec>,
}

#[derive(Clone)]
pub(crate) struct NormSpec {
    pub name: String,
    pub width: usize,
    pub kind: NormKind,
}

pub(crate) struct BlockSpec {
    pub attention_norm: NormSpec,
    pub qkv: ProjectionSpec,
    pub qk_norms: Option<[NormSpec; 2]>,
    pub attention_sub_norm: Option<NormSpec>,
    pub output: ProjectionSpec,
    pub mlp_norm: NormSpec,
    pub up: ProjectionSpec,
    pub mlp_sub_norm: Option<NormSpec>,
    pub down: ProjectionSpec,
}

/// Anything that has weights.
pub(crate) enum Part {
    /// A matrix whose rows are looked up.
    Table(MatrixSpec),
    Norm(NormSpec),
    Projection(ProjectionSpec),
    Head(ProjectionSpec),
}

impl Config {
    /// Says what is wrong, if anything is. Nothing else here may be called before this passes.
    pub fn check(&self) -> Result<(), String> {
        let sizes = [
            ("vocabulary size", self.vocabulary, MOST_OUTPUTS),
            ("hidden size", self.hidden, MOST_INPUTS),
            ("intermediate size", self.intermediate, MOST_INPUTS),
            ("number of layers", self.blocks, MOST_BLOCKS),
            ("number of attention heads", self.heads, MOST_INPUTS),
            ("number of key-value heads", self.kv_heads, self.heads),
            ("head size", self.head_dim, MOST_HEAD_DIM),
            ("width of all heads", self.heads.saturating_mul(self.head_dim), MOST_INPUTS),
            ("context length", self.context, MOST_CONTEXT),
        ];
        let windows = self.windows.iter().flatten().map(|&window| ("sliding window", window, MOST_CONTEXT));
        if let Some((what, found, most)) =
            sizes.into_iter().chain(windows).find(|size| !(1..=size.2).contains(&size.1))
        {
            return Err(format!("the {what} is {found}; it must be from 1 to {most}"));
        }
        if !self.heads.is_multiple_of(self.kv_heads) {
            return Err(format!(
                "{} attention heads cannot share {} key-value heads evenly",
                self.heads, self.kv_heads
            ));
        }
        if !self.windows.is_empty() && self.windows.len() != self.blocks {
            return Err(format!("{} layer types are given for {} layers", self.windows.len(), self.blocks));
        }
        if !(self.norm_epsilon.is_finite() && self.norm_epsilon >= 0.0) {
            return Err(format!(
                "the norm's epsilon is {}; it must be a small positive number",
                self.norm_epsilon
            ));
        }
        match &self.positions {
            Positions::Learned => Ok(()),
            Positions::Rotary { theta, scaling } => self.check_rope(*theta, scaling.as_ref()),
        }
    }

    fn check_rope(&self, theta: f64, scaling: Option<&RopeScaling>) -> Result<(), String> {
        if !self.head_dim.is_multiple_of(2) {
            return Err(format!("the head size is {}; rotary positions need an even one", self.head_dim));
        }
        let sound = match scaling {
            None => true,
            Some(RopeScaling::Divisors(divisors)) => {
                divisors.len() == self.head_dim / 2
                    && divisors.iter().all(|&divisor| divisor > 0.0 && divisor.is_finite())
            }
            Some(&RopeScaling::Linear { factor }) => factor > 0.0,
            Some(&RopeScaling::Llama3 { factor, low, high, .. }) => factor > 0.0 && low > 0.0 && high >= low,
            Some(&RopeScaling::Yarn(Yarn {
                factor, original_context, fast_turns, slow_turns, gain, ..
            })) => {
                let numbers = [factor, original_context as f64, fast_turns, slow_turns, gain];
                numbers.iter().all(|&number| number > 0.0 && number.is_finite()) && theta > 1.0
            }
        };
        if sound && theta > 0.0 {
            return Ok(());
        }
        Err("RoPE's theta and factors must be positive, and its high-frequency factor at least its low one"
            .into())
    }

    /// The widths of Q and of K or V.
    pub fn attention_widths(&self) -> (usize, usize) {
        (self.heads * self.head_dim, self.kv_heads * self.head_dim)
    }

    pub fn embedding(&self) -> MatrixSpec {
        MatrixSpec { name: "embedding".into(), outputs: self.vocabulary, inputs: self.hidden, bias: false }
    }

    /// Present only with learned positions.
    pub fn position_table(&self) -> MatrixSpec {
        MatrixSpec { name: "positions".into(), outputs: self.context, ..self.embedding() }
    }

    pub fn block(&self, index: usize) -> BlockSpec {
        let norm =
            |name: &str, width| NormSpec { name: format!("blocks.{index}.{name}"), width, kind: self.norm };
        let projection = |name: &str, matrices: &[(&str, usize)], inputs, bias| {
            let matrix = |&(name, outputs): &(&str, usize)| MatrixSpec {
                name: format!("blocks.{index}.{name}"),
                outputs,
                inputs,
                bias,
            };
            ProjectionSpec {
                name: format!("blocks.{index}.{name}"),
                matrices: matrices.iter().map(matrix).collect(),
            }
        };
        let (q, kv) = self.attention_widths();
        let qkv: &[_] =
            if self.fused_qkv { &[("qkv", q + 2 * kv)] } else { &[("q", q), ("k", kv), ("v", kv)] };
        let up = [("gate", self.intermediate), ("up", self.intermediate)];
        BlockSpec {
            attention_norm: norm("attention_norm", self.hidden),
            qkv: projection("qkv", qkv, self.hidden, self.qkv_bias),
            qk_norms: self.qk_norm.then(|| ["q_norm", "k_norm"].map(|name| norm(name, self.head_dim))),
            attention_sub_norm: self.sub_norms.then(|| norm("attention_sub_norm", q)),
            output: projection("output", &[("output", self.hidden)], q, self.output_bias),
            mlp_norm: norm("mlp_norm", self.hidden),
            up: projection("up", &up[usize::from(!self.gated)..], self.hidden, self.mlp_bias),
            mlp_sub_norm: self.sub_norms.then(|| norm("mlp_sub_norm", self.intermediate)),
            down: projection("down", &[("down", self.hidden)], self.intermediate, self.mlp_bias),
        }
    }

    pub fn final_norm(&self) -> NormSpec {
        NormSpec { name: "norm".into(), width: self.hidden, kind: self.norm }
    }

    pub fn head(&self) -> ProjectionSpec {
        ProjectionSpec::of(MatrixSpec { name: "head".into(), ..self.embedding() })
    }

    /// Every part, in the order in which a token meets them.
    pub fn parts(&self) -> Vec<Part> {
        let mut parts = vec![Part::Table(self.embedding())];
        parts.extend((self.positions == Positions::Learned).then(|| Part::Table(self.position_table())));
        for block in (0..self.blocks).map(|index| self.block(index)) {
            parts.extend([Part::Norm(block.attention_norm), Part::Projection(block.qkv)]);
            parts.extend(block.qk_norms.into_iter().flatten().map(Part::Norm));
            parts.extend(block.attention_sub_norm.map(Part::Norm));
            parts.extend([Part::Projection(block.output), Part::Norm(block.mlp_norm)]);
            parts.push(Part::Projection(block.up));
            parts.extend(block.mlp_sub_norm.map(Part::Norm));
            parts.push(Part::Projection(block.down));
        }
        parts.extend([Part::Norm(self.final_norm()), Part::Head(self.head())]);
        parts
    }

    /// The name of every tensor that a checkpoint of it has, that of a tied head included.
    pub fn tensor_names(&self) -> Vec<String> {
        let mut names = Vec::new();
        for part in self.parts() {
            match part {
                Part::Table(spec) => names.push(spec.tensor("weight")),
                Part::Norm(spec) => {
                    let (weight, bias) = spec.tensors();
                    names.push(weight);
                    names.extend(bias);
                }
                Part::Projection(projection) | Part::Head(projection) => {
                    for spec in projection.matrices {
                        names.push(spec.tensor("weight"));
                        names.extend(spec.bias.then(|| spec.tensor("bias")));
                    }
                }
            }
        }
        names
    }

    /// The matrices of every linear layer, the head last.
    pub fn matrices(&self) -> impl Iterator<Item = MatrixSpec> {
        self.parts().into_iter().flat_map(|part| match part {
            Part::Projection(projection) | Part::Head(projection) => projection.matrices,
            Part::Table(_) | Part::Norm(_) => Vec::new(),
        })
    }
}

impl MatrixSpec {
    pub fn weights(&self) -> usize {
        self.outputs * self.inputs
    }

    /// The name of one of its tensors.
    pub fn tensor(&self, suffix: &str) -> String {
        format!("{}.{suffix}", self.name)
    }
}

impl ProjectionSpec {
    /// A matrix on its own, whose input has the matrix's name.
    pub fn of(matrix: MatrixSpec) -> Self {
        Self { name: matrix.name.clone(), matrices: vec![matrix] }
    }

    pub fn inputs(&self) -> usize {
        self.matrices[0].inputs
    }

    /// The name of one of its input's tensors.
    pub fn tensor(&self, suffix: &str) -> String {
        format!("{}.{suffix}", self.name)
    }
}

impl NormSpec {
    /// The names of its weight, and of its bias if it has one.
    pub fn tensors(&self) -> (String, Option<String>) {
        (
            format!("{}.weight", self.name),
            (self.kind == NormKind::Layer).then(|| format!("{}.bias", self.name)),
        )
    }
}
