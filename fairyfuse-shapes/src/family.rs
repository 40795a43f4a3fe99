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
    /// The width inside the MLP.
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
        matrices.push([self.intermediate, self.hidden]);
        matrices.push([self.hidden, self.intermediate]);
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
};

/// Every family.
pub const FAMILIES: [Family; 6] = [LLAMA, MISTRAL, QWEN2, QWEN3, BITNET, GPT2];

impl Family {
    /// The sizes that `settings` give to a model of this family.
    pub fn sizes<S: Settings>(&self, settings: &S) -> Result<Sizes, S::Error> {
        match self.keys {
            Keys::Llama => self.llama_sizes(settings),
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
        })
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
        })
    }

    fn intermediate(&self, given: Option<usize>, hidden: usize) -> usize {
        given.or(self.intermediate).unwrap_or(hidden.saturating_mul(4))
    }
}
