//! The largest layer.

/// The most real outputs of a layer.
pub const MOST_OUTPUTS: usize = 1 << 20;
/// The most real inputs of a layer.
pub const MOST_INPUTS: usize = 1 << 17;
/// The most stages or planes of a layer. Each is one bit per weight.
pub const MOST_STAGES: usize = 8;
/// The most bytes of a model file's header, which lists several tensors for each expert.
pub const MOST_MODEL_HEADER_BYTES: u64 = 128 << 20;
