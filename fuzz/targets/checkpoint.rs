//! One file of a checkpoint: settings, tokenizers, the shard index or safetensors. The first byte says which.

#![cfg_attr(fuzzing, no_main)]

use std::fs;

use fairyfuse_fuzz::{convert_and_generate, scratch, write};

const SOUND: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/llama3");
const FILES: [&str; 8] = [
    "config.json",
    "generation_config.json",
    "tokenizer_config.json",
    "tokenizer.json",
    "tokenizer.model",
    "model.safetensors.index.json",
    "model-00003-of-00003.safetensors",
    "special_tokens_map.json",
];

fairyfuse_fuzz::target!(check);

fn check(bytes: &[u8]) {
    let Some((&choice, contents)) = bytes.split_first() else { return };
    let name = FILES[usize::from(choice) % FILES.len()];
    for file in fs::read_dir(SOUND).unwrap().flatten() {
        let copy = scratch(file.file_name().to_str().unwrap());
        if !copy.exists() {
            fs::copy(file.path(), copy).unwrap();
        }
    }
    if name == "tokenizer.model" {
        fs::remove_file(scratch("tokenizer.json")).unwrap();
    }
    let spoilt = write(name, contents);
    convert_and_generate(&scratch(""));
    fs::remove_file(spoilt).unwrap();
}
