//! Runs language models on a CPU, with multiplication-free kernels that are generated for their shapes.
//!
//! ```no_run
//! use fairyfuse::{ConvertOptions, GenerateOptions, LoadOptions, Model};
//!
//! let path = fairyfuse::prepare("openai-community/gpt2", &ConvertOptions::default(), |_| ())?;
//! let model = Model::load(path, &LoadOptions::default())?;
//! let prompt = model.tokenizer().encode("Once upon a time")?;
//! for piece in model.context().generate(&prompt, &GenerateOptions::default())? {
//!     print!("{}", piece?.text);
//! }
//! # Ok::<(), fairyfuse::Error>(())
//! ```
//!
//! | To | Use |
//! | --- | --- |
//! | turn a checkpoint into a `.fairy` file | [`convert`], or [`prepare`] for a cached one |
//! | generate text | [`Model`], [`Context::generate`] |
//! | hold a reply to a JSON schema | `Schema`, with the `schema` feature |
//! | talk, with tools and reasoning | the `chat` module, with the `chat` feature |
//! | embed texts, or rerank them | [`Encoder`] |
//! | write many replies in one pass | [`batch`] |
//! | read logits, rewind or cancel | [`Context`] |
//! | compile kernels for a model's shapes | [`kernels!`], [`Model::load_with`] |
//! | use one layer on its own | [`PackedMatrix`] or [`PlaneMatrix`], [`Layer`], [`FixedLayer`] |
//!
//! The library never prints and never exits.

#[doc(inline)]
pub use fairyfuse_core::*;
