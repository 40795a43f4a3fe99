//! What a checkpoint says about writing text with it.

pub(super) mod sampling;
pub(super) mod special_tokens;
