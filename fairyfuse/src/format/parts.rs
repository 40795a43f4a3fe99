//! The parts that follow from a [`Config`], in the order in which a token meets them.

use super::{
    Config, DeltaNetConfig, ExpertsConfig, MatrixSpec, NormKind, NormSpec, Part, Positions, ProjectionSpec,
    TensorSpec,
};

pub(crate) struct BlockSpec {
    pub mixer_norm: NormSpec,
    pub mixer: MixerSpec,
    pub feed_forward_norm: NormSpec,
    pub feed_forward: FeedForwardSpec,
}

pub(crate) enum MixerSpec {
    Attention(AttentionSpec),
    DeltaNet(DeltaNetSpec),
}

pub(crate) enum FeedForwardSpec {
    Mlp(MlpSpec),
    Experts(ExpertsSpec),
}

pub(crate) struct AttentionSpec {
    /// Q, K and V, and then the gate if there is one.
    pub input: ProjectionSpec,
    pub qk_norms: Option<[NormSpec; 2]>,
    pub sub_norm: Option<NormSpec>,
    pub output: ProjectionSpec,
    pub window: Option<usize>,
}

pub(crate) struct DeltaNetSpec {
    pub sizes: DeltaNetConfig,
    /// Q, K and V as one matrix, the gate, and for each value head its beta and its alpha.
    pub input: ProjectionSpec,
    /// `[channel][tap]`, the earliest position first.
    pub convolution: TensorSpec,
    /// For each value head, the logarithm of its decay per unit of time.
    pub rates: TensorSpec,
    pub norm: NormSpec,
    pub output: ProjectionSpec,
}

pub(crate) struct MlpSpec {
    /// The gate, if there is one, and up.
    pub up: ProjectionSpec,
    pub sub_norm: Option<NormSpec>,
    pub down: ProjectionSpec,
}

pub(crate) struct ExpertsSpec {
    pub sizes: ExpertsConfig,
    /// A score for each expert, and then one for the shared expert if there is one.
    pub router: ProjectionSpec,
    pub shared: Option<MlpSpec>,
    /// The gate and up of one expert after the other.
    pub up: ProjectionSpec,
    pub downs: Vec<ProjectionSpec>,
}

impl Config {
    pub fn embedding(&self) -> MatrixSpec {
        MatrixSpec::new("embedding", self.vocabulary, self.hidden)
    }

    /// Present only with learned positions.
    pub fn position_table(&self) -> MatrixSpec {
        MatrixSpec::new("positions", self.context, self.hidden)
    }

    pub fn block(&self, index: usize) -> BlockSpec {
        let block = Block { config: self, index };
        let delta_net = self.delta_net.as_ref().filter(|delta_net| delta_net.blocks.contains(&index));
        let experts = self.experts.as_ref().filter(|experts| experts.blocks.contains(&index));
        BlockSpec {
            mixer_norm: block.norm("attention_norm", self.hidden),
            mixer: match delta_net {
                Some(sizes) => MixerSpec::DeltaNet(block.delta_net(sizes)),
                None => MixerSpec::Attention(block.attention()),
            },
            feed_forward_norm: block.norm("mlp_norm", self.hidden),
            feed_forward: match experts {
                Some(sizes) => FeedForwardSpec::Experts(block.experts(sizes)),
                None => FeedForwardSpec::Mlp(block.mlp("")),
            },
        }
    }

    pub fn final_norm(&self) -> NormSpec {
        NormSpec { name: "norm".into(), width: self.hidden, kind: self.norm }
    }

    pub fn head(&self) -> ProjectionSpec {
        ProjectionSpec::of(MatrixSpec::new("head", self.vocabulary, self.hidden))
    }

    pub fn parts(&self) -> impl Iterator<Item = Part> {
        let positions = (self.positions == Positions::Learned).then(|| self.position_table());
        let tables = [self.embedding()].into_iter().chain(positions).map(Part::Table);
        let blocks = (0..self.blocks).flat_map(|index| self.block(index).parts());
        tables.chain(blocks).chain(self.final_norm().parts()).chain([Part::Head(self.head())])
    }

    /// Every tensor that a checkpoint of it has, that of a tied head included.
    pub fn tensors(&self) -> impl Iterator<Item = TensorSpec> {
        let of_matrix = |spec: &MatrixSpec| [Some(spec.weight_tensor()), spec.bias_tensor()];
        self.parts().flat_map(move |part| match part {
            Part::Table(spec) => vec![spec.weight_tensor()],
            Part::Floats(spec) => vec![spec],
            Part::Projection(spec) | Part::Head(spec) => {
                spec.matrices.iter().flat_map(of_matrix).flatten().collect()
            }
        })
    }

    /// Every projection, the head last.
    pub fn projections(&self) -> impl Iterator<Item = ProjectionSpec> {
        self.parts().filter_map(|part| match part {
            Part::Projection(projection) | Part::Head(projection) => Some(projection),
            Part::Table(_) | Part::Floats(_) => None,
        })
    }

    /// The matrices of every linear layer, the head last.
    pub fn matrices(&self) -> impl Iterator<Item = MatrixSpec> {
        self.projections().flat_map(|projection| projection.matrices)
    }
}

impl BlockSpec {
    fn parts(self) -> Vec<Part> {
        let mut parts: Vec<_> = self.mixer_norm.parts().collect();
        match self.mixer {
            MixerSpec::Attention(attention) => {
                let norms = attention.qk_norms.iter().flatten().chain(&attention.sub_norm);
                parts.push(Part::Projection(attention.input));
                parts.extend(norms.flat_map(NormSpec::parts));
                parts.push(Part::Projection(attention.output));
            }
            MixerSpec::DeltaNet(delta_net) => {
                parts.push(Part::Projection(delta_net.input));
                parts.extend([delta_net.convolution, delta_net.rates].map(Part::Floats));
                parts.extend(delta_net.norm.parts());
                parts.push(Part::Projection(delta_net.output));
            }
        }
        parts.extend(self.feed_forward_norm.parts());
        match self.feed_forward {
            FeedForwardSpec::Mlp(mlp) => parts.extend(mlp.parts()),
            FeedForwardSpec::Experts(experts) => {
                parts.push(Part::Projection(experts.router));
                parts.extend(experts.shared.into_iter().flat_map(MlpSpec::parts));
                parts.push(Part::Projection(experts.up));
                parts.extend(experts.downs.into_iter().map(Part::Projection));
            }
        }
        parts
    }
}

impl MlpSpec {
    fn parts(self) -> Vec<Part> {
        let mut parts = vec![Part::Projection(self.up)];
        parts.extend(self.sub_norm.iter().flat_map(NormSpec::parts));
        parts.push(Part::Projection(self.down));
        parts
    }
}

/// Names the parts of one block.
struct Block<'a> {
    config: &'a Config,
    index: usize,
}

impl Block<'_> {
    fn name(&self, part: &str) -> String {
        format!("blocks.{}.{part}", self.index)
    }

    fn norm(&self, part: &str, width: usize) -> NormSpec {
        NormSpec { name: self.name(part), width, kind: self.config.norm }
    }

    fn matrix(&self, part: &str, outputs: usize, inputs: usize, bias: bool) -> MatrixSpec {
        MatrixSpec { bias, ..MatrixSpec::new(self.name(part), outputs, inputs) }
    }

    /// A matrix that takes the block's input, and stays dense.
    fn small_matrix(&self, part: &str, outputs: usize, bias: bool) -> MatrixSpec {
        MatrixSpec { stays_dense: true, ..self.matrix(part, outputs, self.config.hidden, bias) }
    }

    fn attention(&self) -> AttentionSpec {
        let config = self.config;
        let (q, kv) = config.attention_widths();
        let mut inputs =
            if config.fused_qkv { vec![("qkv", q + 2 * kv)] } else { vec![("q", q), ("k", kv), ("v", kv)] };
        inputs.extend(config.attention_gate.then_some(("attention_gate", q)));
        let input = |(part, outputs)| self.matrix(part, outputs, config.hidden, config.qkv_bias);
        AttentionSpec {
            input: ProjectionSpec {
                name: self.name("qkv"),
                matrices: inputs.into_iter().map(input).collect(),
            },
            qk_norms: config
                .qk_norm
                .then(|| ["q_norm", "k_norm"].map(|part| self.norm(part, config.head_dim))),
            sub_norm: config.sub_norms.then(|| self.norm("attention_sub_norm", q)),
            output: ProjectionSpec::of(self.matrix("output", config.hidden, q, config.output_bias)),
            window: config.windows.get(self.index).copied().flatten(),
        }
    }

    fn delta_net(&self, sizes: &DeltaNetConfig) -> DeltaNetSpec {
        let hidden = self.config.hidden;
        let matrices = vec![
            self.matrix("delta_qkv", sizes.channels(), hidden, false),
            self.matrix("delta_gate", sizes.values(), hidden, false),
            self.small_matrix("delta_beta", sizes.value_heads, false),
            self.small_matrix("delta_alpha", sizes.value_heads, true),
        ];
        DeltaNetSpec {
            sizes: sizes.clone(),
            input: ProjectionSpec { name: self.name("delta_qkv"), matrices },
            convolution: TensorSpec::new(
                self.name("delta_convolution.weight"),
                &[sizes.channels(), sizes.taps],
            ),
            rates: TensorSpec::new(self.name("delta_rates.weight"), &[sizes.value_heads]),
            norm: NormSpec { kind: NormKind::Rms, ..self.norm("delta_norm", sizes.value_dim) },
            output: ProjectionSpec::of(self.matrix("delta_output", hidden, sizes.values(), false)),
        }
    }

    /// The names of its matrices start with `prefix`.
    fn mlp(&self, prefix: &str) -> MlpSpec {
        let Config { hidden, intermediate, gated, mlp_bias, sub_norms, .. } = *self.config;
        let parts: &[_] = if gated { &["gate", "up"] } else { &["up"] };
        let up = |part| self.matrix(&format!("{prefix}{part}"), intermediate, hidden, mlp_bias);
        MlpSpec {
            up: ProjectionSpec {
                name: self.name(&format!("{prefix}up")),
                matrices: parts.iter().map(up).collect(),
            },
            sub_norm: sub_norms.then(|| self.norm("mlp_sub_norm", intermediate)),
            down: ProjectionSpec::of(self.matrix(&format!("{prefix}down"), hidden, intermediate, mlp_bias)),
        }
    }

    fn experts(&self, sizes: &ExpertsConfig) -> ExpertsSpec {
        let hidden = self.config.hidden;
        let matrix = |expert: usize, part: &str, outputs: usize, inputs: usize| MatrixSpec {
            expert: Some(expert),
            ..self.matrix(&format!("experts.{expert}.{part}"), outputs, inputs, false)
        };
        let ups = |expert| ["gate", "up"].map(|part| matrix(expert, part, sizes.intermediate, hidden));
        let down = |expert| ProjectionSpec::of(matrix(expert, "down", hidden, sizes.intermediate));
        let mut routers = vec![self.small_matrix("router", sizes.count, false)];
        routers.extend(sizes.shared.then(|| self.small_matrix("shared_router", 1, false)));
        ExpertsSpec {
            sizes: sizes.clone(),
            router: ProjectionSpec { name: self.name("router"), matrices: routers },
            shared: sizes.shared.then(|| self.mlp("shared_")),
            up: ProjectionSpec {
                name: self.name("experts.up"),
                matrices: (0..sizes.count).flat_map(ups).collect(),
            },
            downs: (0..sizes.count).map(down).collect(),
        }
    }
}
