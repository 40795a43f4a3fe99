//! A GGUF file, with its tokenizer.

#![no_main]

use fairyfuse_fuzz::{convert_and_generate, write};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = convert_and_generate(&write("model.gguf", bytes));
});
