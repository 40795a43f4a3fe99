//! Reads text and JSON as people save them, as the commands do.
//!
//! ```
//! # use fairyfuse_core as fairyfuse;
//! use fairyfuse::text::{Decoding, decode_text};
//!
//! let from_notepad = b"\xFF\xFEa\0\r\0\n\0";
//! assert_eq!(decode_text(from_notepad, &Decoding::Detect).as_deref(), Ok("a\n"));
//! ```

#![forbid(unsafe_code)]

mod contained;
mod file;
mod json;
#[cfg(feature = "chat")]
mod masked;
pub(crate) mod passage;
pub(crate) mod tokenizer;

pub use contained::hide_contained_panics;
pub(crate) use fairyfuse_families::{Json, markers};
pub use file::{Decoding, MOST_TEXT_BYTES, decode_text, read_text};
pub use json::parse_json;
pub(crate) use json::{check_counts, parse_settings, read_bounded, read_settings};
pub(crate) use passage::Passage;
pub(crate) use tokenizer::Tokenizer;
