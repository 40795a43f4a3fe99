//! What a tensor is to its model. Its name in a `.fairy` file follows from that, and nothing follows from a name.

/// Each role, with its name in a file.
macro_rules! roles {
    ($($(#[$doc:meta])* $role:ident $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Role {
            $($(#[$doc])* $role,)*
        }

        impl Role {
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$role => $name,)*
                }
            }
        }
    };
}

roles! {
    Embedding "embedding",
    Positions "positions",
    TokenTypes "token_types",
    FinalNorm "norm",
    Head "head",
    FirstDense "first_dense",
    SecondDense "second_dense",

    MixerNorm "attention_norm",
    MixerOutputNorm "attention_output_norm",
    MlpNorm "mlp_norm",
    MlpOutputNorm "mlp_output_norm",
    OutputScale "output_scale",

    Q "q",
    K "k",
    V "v",
    Qkv "qkv",
    AttentionGate "attention_gate",
    QNorm "q_norm",
    KNorm "k_norm",
    Sinks "sinks",
    AttentionSubNorm "attention_sub_norm",
    Output "output",

    DeltaQkv "delta_qkv",
    DeltaGate "delta_gate",
    DeltaBeta "delta_beta",
    DeltaAlpha "delta_alpha",
    DeltaConvolution "delta_convolution",
    DeltaRates "delta_rates",
    DeltaNorm "delta_norm",
    DeltaOutput "delta_output",

    ConvolutionInput "convolution_input",
    Convolution "convolution",
    ConvolutionOutput "convolution_output",

    Gate "gate",
    Up "up",
    MlpSubNorm "mlp_sub_norm",
    Down "down",

    Router "router",
    RouterNorm "router_norm",
    SelectionBias "selection_bias",
    ExpertScales "expert_scales",
    ExpertsNorm "experts_norm",
    ExpertGate "gate",
    ExpertUp "up",
    ExpertDown "down",
    ExpertsOutputNorm "experts_output_norm",
    SharedRouter "shared_router",
    SharedGate "shared_gate",
    SharedUp "shared_up",
    SharedDown "shared_down",
    SharedOutputNorm "shared_output_norm",

    /// The blocks' own inputs, side by side.
    OwnTable "own_inputs",
    /// From a token's embedding to the other half of a block's own input.
    OwnProjection "own_projection",
    OwnNorm "own_norm",
    OwnGate "own_gate",
    OwnOutput "own_output",
    OwnOutputNorm "own_output_norm",

    DraftEmbeddingNorm "draft_embedding_norm",
    DraftStateNorm "draft_state_norm",
    DraftInput "draft_input",
    DraftNorm "draft_norm",
    DraftOutput "draft_output",
}

/// One layer, norm or table of a model.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Id {
    pub role: Role,
    pub block: Option<usize>,
    pub expert: Option<usize>,
}

impl Id {
    /// One that lies in no block.
    pub fn outer(role: Role) -> Self {
        Self { role, block: None, expert: None }
    }

    /// Such as `norm`, `blocks.3.q` or `blocks.3.experts.17.up`.
    pub fn name(self) -> String {
        self.name_with(self.expert)
    }

    /// The same with `*` for the number of an expert. A block's experts are treated alike, under that name.
    pub fn common_name(self) -> String {
        self.name_with(self.expert.map(|_| '*'))
    }

    fn name_with(self, expert: Option<impl std::fmt::Display>) -> String {
        let role = self.role.name();
        match (self.block, expert) {
            (None, _) => role.into(),
            (Some(block), None) => format!("blocks.{block}.{role}"),
            (Some(block), Some(expert)) => format!("blocks.{block}.experts.{expert}.{role}"),
        }
    }
}
