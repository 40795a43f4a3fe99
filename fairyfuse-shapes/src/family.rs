//! Each model family's sizes: the keys of `config.json` that give them, and what `transformers` assumes
//! where a key is missing.

/// A `config.json`. The macro and the library each read one in their own way, with their own errors.
pub trait Settings {
    /// What is reported for a value that is not a size.
    type Error;

    /// Whether the key is there, even as `null`.
    fn has(&self, key: &str) -> bool;

    /// The whole number under `key`, or `None` if it is missing or `null`.
    fn size(&self, key: &str) -> Result<Option<usize>, Self::Error>;
}

/// The sizes of one model.
#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    /// Rows of the embedding.
    pub vocabulary: usize,
    /// The width of the residual stream.
    pub hidden: usize,
    /// The width inside the MLP, or inside a shared expert.
    pub intermediate: usize,
    /// Transformer blocks.
    pub blocks: usize,
    /// Query heads.
    pub heads: usize,
    /// Key and value heads.
    pub kv_heads: usize,
    /// The size of a head, unless it is an even share of the hidden size.
    pub head_dim: Option<usize>,
    /// The most positions.
    pub context: usize,
    /// Whether Q, K and V are one matrix.
    pub fused_qkv: bool,
    /// In a family that has DeltaNet.
    pub delta_net: Option<DeltaNetSizes>,
    /// The width inside each expert, in a family that has experts.
    pub expert_intermediate: Option<usize>,
}

/// The heads of Gated DeltaNet.
#[derive(Clone, Copy, Debug)]
pub struct DeltaNetSizes {
    /// Heads of Q and of K.
    pub key_heads: usize,
    /// Heads of V.
    pub value_heads: usize,
    /// The size of a head of Q or K.
    pub key_dim: usize,
    /// The size of a head of V.
    pub value_dim: usize,
}

impl Sizes {
    /// The outputs and inputs of a block's matrices. A size may repeat.
    pub fn block_matrices(&self) -> Vec<[usize; 2]> {
        let head_dim = self.head_dim.or(self.hidden.checked_div(self.heads)).unwrap_or(0);
        let queries = self.heads.saturating_mul(head_dim);
        let keys = self.kv_heads.saturating_mul(head_dim);
        let mut matrices = if self.fused_qkv {
            vec![[queries.saturating_add(keys.saturating_mul(2)), self.hidden]]
        } else {
            vec![[queries, self.hidden], [keys, self.hidden]]
        };
        matrices.push([self.hidden, queries]);
        if let Some(DeltaNetSizes { key_heads, value_heads, key_dim, value_dim }) = self.delta_net {
            let values = value_heads.saturating_mul(value_dim);
            let channels = key_heads.saturating_mul(key_dim).saturating_mul(2).saturating_add(values);
            matrices.extend([[channels, self.hidden], [values, self.hidden], [self.hidden, values]]);
        }
        for intermediate in [self.intermediate].into_iter().chain(self.expert_intermediate) {
            matrices.extend([[intermediate, self.hidden], [self.hidden, intermediate]]);
        }
        matrices
    }

    /// The outputs and inputs of the head.
    pub fn head_matrix(&self) -> [usize; 2] {
        [self.vocabulary, self.hidden]
    }
}

/// How a family names its sizes.
#[derive(Clone, Copy)]
enum Keys {
    Llama,
    /// Those of LLaMA, and those of DeltaNet.
    Qwen35,
    Gpt2,
}

/// A model family, as far as its sizes go.
#[derive(Clone, Copy)]
pub struct Family {
    /// Its `model_type`.
    pub model_type: &'static str,
    /// The classes of `transformers` that generate text with it.
    pub architectures: &'static [&'static str],
    keys: Keys,
    vocabulary: usize,
    hidden: usize,
    blocks: usize,
    heads: usize,
    context: usize,
    /// `None` is four times the hidden size.
    intermediate: Option<usize>,
    /// `None` is one for each query head.
    kv_heads: Option<usize>,
    head_dim: Option<usize>,
    /// `None` in a family without experts.
    expert_intermediate: Option<usize>,
}

/// LLaMA 2 and 3.
pub const LLAMA: Family = Family {
    model_type: "llama",
    architectures: &["LlamaForCausalLM", "LLaMAForCausalLM", "LlamaModel"],
    keys: Keys::Llama,
    vocabulary: 32000,
    hidden: 4096,
    blocks: 32,
    heads: 32,
    context: 2048,
    intermediate: Some(11008),
    kv_heads: None,
    head_dim: None,
    expert_intermediate: None,
};

/// Mistral.
pub const MISTRAL: Family = Family {
    model_type: "mistral",
    architectures: &["MistralForCausalLM", "MistralModel"],
    context: 131_072,
    intermediate: Some(14336),
    kv_heads: Some(8),
    ..LLAMA
};

/// Qwen2 and Qwen2.5.
pub const QWEN2: Family = Family {
    model_type: "qwen2",
    architectures: &["Qwen2ForCausalLM", "Qwen2Model"],
    vocabulary: 151_936,
    context: 32768,
    intermediate: Some(22016),
    kv_heads: Some(32),
    ..LLAMA
};

/// Qwen3.
pub const QWEN3: Family = Family {
    model_type: "qwen3",
    architectures: &["Qwen3ForCausalLM", "Qwen3Model"],
    head_dim: Some(128),
    ..QWEN2
};

/// Qwen3 with a mixture of experts.
pub const QWEN3_MOE: Family = Family {
    model_type: "qwen3_moe",
    architectures: &["Qwen3MoeForCausalLM", "Qwen3MoeModel"],
    hidden: 2048,
    blocks: 24,
    intermediate: Some(6144),
    kv_heads: Some(4),
    expert_intermediate: Some(768),
    ..QWEN2
};

/// Qwen3.5, and the Bonsai models that are built on it.
pub const QWEN3_5: Family = Family {
    model_type: "qwen3_5",
    architectures: &[
        "Qwen3_5ForConditionalGeneration",
        "Qwen3_5ForCausalLM",
        "Qwen3_5Model",
        "Qwen3_5TextModel",
    ],
    keys: Keys::Qwen35,
    vocabulary: 248_320,
    heads: 16,
    intermediate: Some(12288),
    kv_heads: Some(4),
    head_dim: Some(256),
    ..QWEN2
};

/// Its language model, saved alone.
pub const QWEN3_5_TEXT: Family = Family { model_type: "qwen3_5_text", ..QWEN3_5 };

/// Qwen3.5 with a mixture of experts.
pub const QWEN3_5_MOE: Family = Family {
    model_type: "qwen3_5_moe",
    architectures: &[
        "Qwen3_5MoeForConditionalGeneration",
        "Qwen3_5MoeForCausalLM",
        "Qwen3_5MoeModel",
        "Qwen3_5MoeTextModel",
    ],
    hidden: 2048,
    blocks: 40,
    intermediate: Some(512),
    kv_heads: Some(2),
    expert_intermediate: Some(512),
    ..QWEN3_5
};

/// Its language model, saved alone.
pub const QWEN3_5_MOE_TEXT: Family = Family { model_type: "qwen3_5_moe_text", ..QWEN3_5_MOE };

/// BitNet b1.58.
pub const BITNET: Family = Family {
    model_type: "bitnet",
    architectures: &["BitNetForCausalLM", "BitNetModel"],
    vocabulary: 128_256,
    hidden: 2560,
    blocks: 30,
    heads: 20,
    intermediate: Some(6912),
    kv_heads: Some(5),
    ..LLAMA
};

/// GPT-2.
pub const GPT2: Family = Family {
    model_type: "gpt2",
    architectures: &["GPT2LMHeadModel", "GPT2Model"],
    keys: Keys::Gpt2,
    vocabulary: 50257,
    hidden: 768,
    blocks: 12,
    heads: 12,
    context: 1024,
    intermediate: None,
    kv_heads: None,
    head_dim: None,
    expert_intermediate: None,
};

/// Every family.
pub const FAMILIES: [Family; 11] = [
    LLAMA,
    MISTRAL,
    QWEN2,
    QWEN3,
    QWEN3_MOE,
    QWEN3_5,
    QWEN3_5_TEXT,
    QWEN3_5_MOE,
    QWEN3_5_MOE_TEXT,
    BITNET,
    GPT2,
];

/// The key under which a model with a vision tower has the settings of its language model.
pub const TEXT_CONFIG: &str = "text_config";

impl Family {
    /// The sizes that `settings` give to a model of this family.
    pub fn sizes<S: Settings>(&self, settings: &S) -> Result<Sizes, S::Error> {
        match self.keys {
            Keys::Llama => self.llama_sizes(settings),
            Keys::Qwen35 => self.qwen35_sizes(settings),
            Keys::Gpt2 => self.gpt2_sizes(settings),
        }
    }

    fn llama_sizes<S: Settings>(&self, settings: &S) -> Result<Sizes, S::Error> {
        let hidden = settings.size("hidden_size")?.unwrap_or(self.hidden);
        let heads = settings.size("num_attention_heads")?.unwrap_or(self.heads);
        // Here `null` turns the family's default off.
        let kv_heads = if settings.has("num_key_value_heads") {
            settings.size("num_key_value_heads")?
        } else {
            self.kv_heads
        };
        Ok(Sizes {
            vocabulary: settings.size("vocab_size")?.unwrap_or(self.vocabulary),
            hidden,
            intermediate: self.intermediate(settings.size("intermediate_size")?, hidden),
            blocks: settings.size("num_hidden_layers")?.unwrap_or(self.blocks),
            heads,
            kv_heads: kv_heads.unwrap_or(heads),
            head_dim: settings.size("head_dim")?.or(self.head_dim),
            context: settings.size("max_position_embeddings")?.unwrap_or(self.context),
            fused_qkv: false,
            delta_net: None,
            expert_intermediate: match self.expert_intermediate {
                Some(default) => Some(settings.size("moe_intermediate_size")?.unwrap_or(default)),
                None => None,
            },
        })
    }

    fn qwen35_sizes<S: Settings>(&self, settings: &S) -> Result<Sizes, S::Error> {
        let mut sizes = self.llama_sizes(settings)?;
        if self.expert_intermediate.is_some() {
            sizes.intermediate =
                self.intermediate(settings.size("shared_expert_intermediate_size")?, sizes.hidden);
        }
        sizes.delta_net = Some(DeltaNetSizes {
            key_heads: settings.size("linear_num_key_heads")?.unwrap_or(16),
            value_heads: settings.size("linear_num_value_heads")?.unwrap_or(32),
            key_dim: settings.size("linear_key_head_dim")?.unwrap_or(128),
            value_dim: settings.size("linear_value_head_dim")?.unwrap_or(128),
        });
        Ok(sizes)
    }

    fn gpt2_sizes<S: Settings>(&self, settings: &S) -> Result<Sizes, S::Error> {
        // Each size also goes by the name that other families use, which wins.
        let size = |key: &str, alias: &str| Ok(settings.size(alias)?.or(settings.size(key)?));
        let hidden = size("n_embd", "hidden_size")?.unwrap_or(self.hidden);
        let heads = size("n_head", "num_attention_heads")?.unwrap_or(self.heads);
        Ok(Sizes {
            vocabulary: settings.size("vocab_size")?.unwrap_or(self.vocabulary),
            hidden,
            intermediate: self.intermediate(settings.size("n_inner")?, hidden),
            blocks: size("n_layer", "num_hidden_layers")?.unwrap_or(self.blocks),
            heads,
            kv_heads: heads,
            head_dim: None,
            context: size("n_positions", "max_position_embeddings")?.unwrap_or(self.context),
            fused_qkv: true,
            delta_net: None,
            expert_intermediate: None,
        })
    }

    fn intermediate(&self, given: Option<usize>, hidden: usize) -> usize {
        given.or(self.intermediate).unwrap_or(hidden.saturating_mul(4))
    }
}
