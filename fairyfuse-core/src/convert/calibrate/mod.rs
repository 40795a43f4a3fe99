//! What `fit` learns by running sample text through a checkpoint's own weights.

pub(super) mod cache_cost;
mod dense_pass;
mod dense_weights;
mod expert_samples;
pub(super) mod inputs;
pub(super) mod own_text;
mod product;
pub(super) mod sample;
pub(super) mod survey;
