//! The largest layer.

/// The most real outputs of a layer.
pub const MOST_OUTPUTS: usize = 1 << 20;
/// The most real inputs of a layer.
pub const MOST_INPUTS: usize = 1 << 17;
/// The most stages or planes of a layer. Each is one bit per weight.
pub const MOST_STAGES: usize = 8;
