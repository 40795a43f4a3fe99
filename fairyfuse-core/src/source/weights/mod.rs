//! A checkpoint's tensors, whatever kind of file they lie in.

pub(super) mod encoded;
pub(super) mod folds;
pub(super) mod grouped;
pub(super) mod low_rank;
pub(super) mod scaled;
pub(super) mod stored;
pub(super) mod tensor;
pub(super) mod unused;
