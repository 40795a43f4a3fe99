//! The parts that follow from a [`Config`], in the order in which a token meets them.

use super::*;

/// The parts of one block. Loading one asks for them by their roles.
pub struct BlockSpec<'a> {
    config: &'a Config,
    index: usize,
    pub(super) parts: Vec<Part>,
}

impl Config {
    pub fn embedding(&self) -> MatrixSpec {
        MatrixSpec::new(Id::outer(Role::Embedding), self.vocabulary, self.hidden)
    }

    pub fn position_table(&self) -> Option<MatrixSpec> {
        self.learned_positions.then(|| MatrixSpec::new(Id::outer(Role::Positions), self.context, self.hidden))
    }

    pub fn own_table(&self) -> Option<MatrixSpec> {
        let inputs = self.own_inputs?;
        Some(MatrixSpec::new(Id::outer(Role::OwnTable), inputs.rows, self.blocks.len() * inputs.width))
    }

    pub fn block(&self, index: usize) -> BlockSpec<'_> {
        let mut spec = BlockSpec { config: self, index, parts: Vec::new() };
        spec.add_block(self.block_config(index));
        spec
    }

    pub fn final_norm(&self) -> NormSpec {
        NormSpec { id: Id::outer(Role::FinalNorm), width: self.hidden, kind: self.norm }
    }

    /// An encoder has none.
    pub fn head(&self) -> ProjectionSpec {
        ProjectionSpec::of(MatrixSpec::new(Id::outer(Role::Head), self.vocabulary, self.hidden))
    }

    pub fn parts(&self) -> impl Iterator<Item = Part> {
        let tables = [Some(self.embedding()), self.position_table(), self.own_table()];
        let blocks = (0..self.blocks.len()).flat_map(|index| self.block(index).parts);
        let first = tables.into_iter().flatten().map(Part::Table).chain(self.type_table().map(Part::Floats));
        let head = self.pooling.is_none().then(|| Part::Head(self.head()));
        let last = self
            .final_norm()
            .parts()
            .chain(head)
            .chain(self.dense_layers().into_iter().map(Part::Projection));
        first.chain(blocks).chain(self.drafting_parts()).chain(last)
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

    /// What a checkpoint may have for the blocks that borrow their keys and values, and nothing reads.
    pub fn spare_tensors(&self) -> impl Iterator<Item = TensorSpec> {
        let borrowing = (0..self.blocks.len()).filter(|&index| self.blocks[index].lender().is_some());
        borrowing.flat_map(|index| {
            [Role::K, Role::V, Role::KNorm]
                .map(|role| TensorSpec::weight(Id { role, block: Some(index), expert: None }, &[0]))
        })
    }

    /// Every projection, the head last.
    pub fn projections(&self) -> impl Iterator<Item = ProjectionSpec> {
        self.parts().filter_map(|part| match part {
            Part::Projection(projection) | Part::Head(projection) => Some(projection),
            Part::Table(_) | Part::Floats(_) => None,
        })
    }

    /// The same without the head.
    pub fn projections_of_blocks(&self) -> impl Iterator<Item = ProjectionSpec> {
        self.parts()
            .filter_map(|part| if let Part::Projection(projection) = part { Some(projection) } else { None })
    }

    /// The matrices of every linear layer, the head last.
    pub fn matrices(&self) -> impl Iterator<Item = MatrixSpec> {
        self.projections().flat_map(|projection| projection.matrices)
    }

    /// The weights of all of those.
    pub fn weights(&self) -> usize {
        self.matrices().map(|matrix| matrix.weights()).sum()
    }
}

impl BlockSpec<'_> {
    /// The values that have this `role`, if the block has any: its weights, or else its `bias`.
    pub fn floats(&self, role: Role, bias: bool) -> Option<&TensorSpec> {
        self.parts.iter().find_map(|part| match part {
            Part::Floats(spec) if spec.id.role == role && spec.is_bias == bias => Some(spec),
            _ => None,
        })
    }

    /// The projections that have a matrix of this `role`.
    pub fn projections(&self, role: Role) -> impl Iterator<Item = &ProjectionSpec> {
        self.parts.iter().filter_map(move |part| match part {
            Part::Projection(spec) if spec.matrices.iter().any(|it| it.id.role == role) => Some(spec),
            _ => None,
        })
    }

    fn add_block(&mut self, block: &BlockConfig) {
        let hidden = self.config.hidden;
        self.add_norms(true, &[Role::MixerNorm], hidden);
        match &block.mixer {
            MixerConfig::Attention(attention) => self.add_attention(attention),
            MixerConfig::DeltaNet(delta_net) => self.add_delta_net(delta_net),
            MixerConfig::Convolution(convolution) => self.add_convolution(convolution),
        }
        self.add_norms(block.output_norms, &[Role::MixerOutputNorm], hidden);
        self.add_norms(true, &[Role::MlpNorm], hidden);
        match &block.feed_forward {
            FeedForwardConfig::Mlp(mlp) => self.add_mlp(mlp, [Role::Gate, Role::Up, Role::Down]),
            FeedForwardConfig::Experts(experts) => self.add_experts(experts),
        }
        self.add_norms(block.output_norms, &[Role::MlpOutputNorm], hidden);
        if let Some(OwnInputsConfig { width, .. }) = self.config.own_inputs {
            self.add_matrix(Role::OwnProjection, width, hidden, false);
            self.add_norms(true, &[Role::OwnNorm], width);
            self.add_matrix(Role::OwnGate, width, hidden, false);
            self.add_matrix(Role::OwnOutput, hidden, width, false);
            self.add_norms(true, &[Role::OwnOutputNorm], hidden);
        }
        self.add_floats(block.output_scale, Role::OutputScale, &[1]);
    }

    /// Its first projection has Q, then any K and V, and then any gate.
    fn add_attention(&mut self, attention: &AttentionConfig) {
        let (hidden, q, kv) = (self.config.hidden, attention.q_width(), attention.kv_width());
        let (inputs, head_norms): (_, &[_]) = match attention.keys {
            Keys::Own => (vec![(Role::Q, q), (Role::K, kv), (Role::V, kv)], &[Role::QNorm, Role::KNorm]),
            Keys::Fused => (vec![(Role::Qkv, q + 2 * kv)], &[Role::QNorm, Role::KNorm]),
            Keys::AreValues => (vec![(Role::Q, q), (Role::K, kv)], &[Role::QNorm, Role::KNorm]),
            Keys::Borrowed(_) | Keys::Lent => (vec![(Role::Q, q)], &[Role::QNorm]),
        };
        let input = |(role, outputs)| self.matrix(role, outputs, hidden, attention.input_bias);
        let gate = attention.gate.map(|gate| match gate {
            Gate::PerValue => input((Role::AttentionGate, q)),
            Gate::PerHead => self.small_matrix(Role::AttentionGate, attention.heads, false),
        });
        self.add_projection(Role::Qkv, inputs.into_iter().map(input).chain(gate).collect());
        self.add_norms(attention.qk_norms, head_norms, attention.head_dim);
        self.add_floats(attention.sinks, Role::Sinks, &[attention.heads]);
        self.add_norms(attention.sub_norm, &[Role::AttentionSubNorm], q);
        self.add_matrix(Role::Output, hidden, q, attention.output_bias);
    }

    fn add_delta_net(&mut self, sizes: &DeltaNetConfig) {
        let hidden = self.config.hidden;
        let matrices = vec![
            self.matrix(Role::DeltaQkv, sizes.channels(), hidden, false),
            self.matrix(Role::DeltaGate, sizes.values(), hidden, false),
            self.small_matrix(Role::DeltaBeta, sizes.value_heads, false),
            self.small_matrix(Role::DeltaAlpha, sizes.value_heads, true),
        ];
        self.add_projection(Role::DeltaQkv, matrices);
        self.add_floats(true, Role::DeltaConvolution, &[sizes.channels(), sizes.taps]);
        self.add_floats(true, Role::DeltaRates, &[sizes.value_heads]);
        self.add_floats(true, Role::DeltaNorm, &[sizes.value_dim]);
        self.add_matrix(Role::DeltaOutput, hidden, sizes.values(), false);
    }

    fn add_convolution(&mut self, &ConvolutionConfig { taps, bias }: &ConvolutionConfig) {
        let hidden = self.config.hidden;
        self.add_matrix(Role::ConvolutionInput, 3 * hidden, hidden, bias);
        self.add_floats(true, Role::Convolution, &[hidden, taps]);
        self.parts.extend(bias.then_some(Part::Floats(TensorSpec::bias(self.id(Role::Convolution), hidden))));
        self.add_matrix(Role::ConvolutionOutput, hidden, hidden, bias);
    }

    fn add_mlp(&mut self, mlp: &MlpConfig, [gate, up, down]: [Role; 3]) {
        let hidden = self.config.hidden;
        let inputs = mlp.gated.then_some(gate).into_iter().chain([up]);
        self.add_projection(
            up,
            inputs.map(|role| self.matrix(role, mlp.intermediate, hidden, mlp.bias)).collect(),
        );
        self.add_norms(mlp.sub_norm, &[Role::MlpSubNorm], mlp.intermediate);
        self.add_matrix(down, hidden, mlp.intermediate, mlp.bias);
    }

    /// The router has a score for each expert, and then any for the shared one. One projection has the gate and up of
    /// one expert after the other.
    fn add_experts(&mut self, experts: &ExpertsConfig) {
        let ExpertsConfig { count, expert: MlpConfig { intermediate, bias, .. }, router, .. } = *experts;
        let (hidden, block) = (self.config.hidden, Some(self.index));
        let is_gated = experts.sharing() == Some(Sharing::Gated);
        let shared_router = is_gated.then(|| self.small_matrix(Role::SharedRouter, 1, false));
        let routers = [self.small_matrix(Role::Router, count, router.bias)].into_iter().chain(shared_router);
        self.add_projection(Role::Router, routers.collect());
        self.add_floats(router.selection_bias, Role::SelectionBias, &[count]);
        self.add_floats(router.expert_scales, Role::ExpertScales, &[count]);
        let norms = [Role::RouterNorm, Role::ExpertsNorm, Role::SharedOutputNorm, Role::ExpertsOutputNorm];
        self.add_norms(experts.sharing() == Some(Sharing::NormedApart), &norms, hidden);
        if let Some((shared, _)) = &experts.shared {
            self.add_mlp(shared, [Role::SharedGate, Role::SharedUp, Role::SharedDown]);
        }

        let matrix = |role, expert, outputs, inputs| MatrixSpec {
            bias,
            ..MatrixSpec::new(Id { role, block, expert: Some(expert) }, outputs, inputs)
        };
        let ups = |expert| {
            [Role::ExpertGate, Role::ExpertUp].map(|role| matrix(role, expert, intermediate, hidden))
        };
        let name = format!("blocks.{}.experts.up", self.index);
        self.parts
            .push(Part::Projection(ProjectionSpec { name, matrices: (0..count).flat_map(ups).collect() }));
        let down = |expert| ProjectionSpec::of(matrix(Role::ExpertDown, expert, hidden, intermediate));
        self.parts.extend((0..count).map(down).map(Part::Projection));
    }

    fn id(&self, role: Role) -> Id {
        Id { role, block: Some(self.index), expert: None }
    }

    fn matrix(&self, role: Role, outputs: usize, inputs: usize, bias: bool) -> MatrixSpec {
        MatrixSpec { bias, ..MatrixSpec::new(self.id(role), outputs, inputs) }
    }

    /// A matrix that takes the block's input, and stays dense.
    fn small_matrix(&self, role: Role, outputs: usize, bias: bool) -> MatrixSpec {
        MatrixSpec { stays_dense: true, ..self.matrix(role, outputs, self.config.hidden, bias) }
    }

    /// Its input has the name of `role`.
    fn add_projection(&mut self, role: Role, matrices: Vec<MatrixSpec>) {
        self.parts.push(Part::Projection(ProjectionSpec { name: self.id(role).name(), matrices }));
    }

    fn add_matrix(&mut self, role: Role, outputs: usize, inputs: usize, bias: bool) {
        self.add_projection(role, vec![self.matrix(role, outputs, inputs, bias)]);
    }

    fn add_floats(&mut self, has_them: bool, role: Role, shape: &[usize]) {
        self.parts.extend(has_them.then_some(Part::Floats(TensorSpec::weight(self.id(role), shape))));
    }

    fn add_norms(&mut self, has_them: bool, roles: &[Role], width: usize) {
        for &role in roles.iter().filter(|_| has_them) {
            self.parts.extend(NormSpec { id: self.id(role), width, kind: self.config.norm }.parts());
        }
    }
}
