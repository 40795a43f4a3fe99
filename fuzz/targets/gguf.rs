//! A GGUF file, with its tokenizer.

#![cfg_attr(fuzzing, no_main)]

use fairyfuse_fuzz::{convert_and_generate, write};

fairyfuse_fuzz::target!(check);

fn check(bytes: &[u8]) {
    convert_and_generate(&write("model.gguf", bytes));
}
