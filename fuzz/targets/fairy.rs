//! A `.fairy` file, as it is and with checksums that hold, as a hostile one would have.

#![cfg_attr(fuzzing, no_main)]

use fairyfuse::ModelInfo;
use fairyfuse::{Builtin, GenerateOptions, LoadOptions};
use fairyfuse_fuzz::{generate, load, write};
use xxhash_rust::xxh3::xxh3_64;

fn sealed(bytes: &[u8]) -> Option<Vec<u8>> {
    let number = |at: usize| Some(u64::from_le_bytes(*bytes.get(at..)?.first_chunk()?) as u32 as usize);
    let count = number(bytes.len().checked_sub(24)?)?;
    let header = bytes.get(..8 + number(0)?)?;
    let mut sealed = [&bytes[..bytes.len() - 16], &xxh3_64(header).to_le_bytes()].concat();
    sealed.extend(xxh3_64(&sealed[sealed.len().checked_sub(8 * (count + 2))?..]).to_le_bytes());
    Some(sealed)
}

fairyfuse_fuzz::target!(check);

fn check(bytes: &[u8]) {
    let _ = ModelInfo::verify(&write("model.fairy", bytes), &|_| ());
    if let Some(sealed) = sealed(bytes) {
        let path = write("model.fairy", &sealed);
        let _ = ModelInfo::read::<Builtin>(&path, &LoadOptions::default());
        let _ = ModelInfo::verify(&path, &|_| ());
        let _ = load(&path).and_then(|model| generate(&model, GenerateOptions::default()));
    }
}
