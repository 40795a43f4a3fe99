//! A change to one file of a BitNet or Bonsai 2 checkpoint, or of a split GGUF model. The first byte says which.

#![cfg_attr(fuzzing, no_main)]

use std::fs;
use std::path::Path;

use fairyfuse_fuzz::{convert_and_generate, scratch, write};

const SOUND: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures");
/// The folder of each model, and its files, of which the first two are changed.
const MODELS: [(&str, &[&str]); 3] = [
    ("low-bit/bitnet", &["config.json", "model.safetensors", "tokenizer.json"]),
    ("low-bit", &["PQ2_0-00001-of-00002.gguf", "PQ2_0-00002-of-00002.gguf"]),
    ("qwen/bonsai2", &["config.json", "hadamard_packing.json", "model.safetensors", "tokenizer.json"]),
];

fairyfuse_fuzz::target!(check);

/// The input replaces a file's start, so that it need not carry all the weights.
fn check(bytes: &[u8]) {
    let Some((&choice, start)) = bytes.split_first() else { return };
    let (folder, files) = MODELS[usize::from(choice / 2) % MODELS.len()];
    fs::create_dir_all(scratch(folder)).unwrap();
    for (at, name) in files.iter().enumerate() {
        let mut contents = fs::read(Path::new(SOUND).join(folder).join(name)).unwrap();
        if at == usize::from(choice & 1) {
            let replaced =
                if name.ends_with(".json") { contents.len() } else { start.len().min(contents.len()) };
            contents.splice(..replaced, start.iter().copied());
        }
        write(&format!("{folder}/{name}"), &contents);
    }
    convert_and_generate(&scratch(folder).join(files[0]));
}
