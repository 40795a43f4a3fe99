//! A checkpoint's tensors, whatever kind of file they lie in.

pub(super) mod folds;
pub(super) mod tensor;
pub(super) mod unused;
