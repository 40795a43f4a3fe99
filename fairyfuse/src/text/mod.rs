//! Text on its way in and out: files, JSON and tokens.

#![forbid(unsafe_code)]

mod contained;
mod file;
mod json;
mod tokenizer;

pub use contained::hide_contained_panics;
pub use file::{Decoding, MOST_TEXT_BYTES, decode_text, read_text};
pub(crate) use json::{Json, check_counts};
pub use tokenizer::Tokenizer;
