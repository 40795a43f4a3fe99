//! A change to one file of a BitNet checkpoint, or to one part of a split GGUF model. The first byte says which.

#![cfg_attr(fuzzing, no_main)]

use std::fs;
use std::path::Path;

use fairyfuse_fuzz::{convert_and_generate, scratch, write};

const SOUND: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/low-bit");
const CHECKPOINT: &[&str] = &["bitnet/config.json", "bitnet/model.safetensors", "bitnet/tokenizer.json"];
const PARTS: &[&str] = &["PQ2_0-00001-of-00002.gguf", "PQ2_0-00002-of-00002.gguf"];

fairyfuse_fuzz::target!(check);

/// The input replaces a file's start, so that it need not carry all the weights.
fn check(bytes: &[u8]) {
    let Some((&choice, start)) = bytes.split_first() else { return };
    let (files, source) = if choice & 2 == 0 { (CHECKPOINT, "bitnet") } else { (PARTS, PARTS[0]) };
    fs::create_dir_all(scratch("bitnet")).unwrap();
    for (at, name) in files.iter().enumerate() {
        let mut contents = fs::read(Path::new(SOUND).join(name)).unwrap();
        if at == usize::from(choice & 1) {
            let replaced =
                if name.ends_with(".json") { contents.len() } else { start.len().min(contents.len()) };
            contents.splice(..replaced, start.iter().copied());
        }
        write(name, &contents);
    }
    convert_and_generate(&scratch(source));
}
