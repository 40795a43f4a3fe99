//! What the targets share. An error is a right answer; a panic, a hang or a huge allocation is not.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use fairyfuse::text::hide_contained_panics;
use fairyfuse::{ConvertOptions, GenerateOptions, LoadOptions, Method, Model, Result};
use tempfile::TempDir;

/// Makes `check` the target of `cargo fuzz`. A plain build runs it on the files that are its arguments.
#[macro_export]
macro_rules! target {
    ($check:ident) => {
        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(|bytes: &[u8]| $check(bytes));

        #[cfg(not(fuzzing))]
        fn main() -> std::io::Result<()> {
            std::env::args_os().skip(1).try_for_each(|path| std::fs::read(path).map(|bytes| $check(&bytes)))
        }
    };
}

/// A path in this process's own folder.
pub fn scratch(name: &str) -> PathBuf {
    static FOLDER: LazyLock<TempDir> = LazyLock::new(|| {
        hide_contained_panics();
        TempDir::new().unwrap()
    });
    FOLDER.path().join(name)
}

pub fn write(name: &str, bytes: &[u8]) -> PathBuf {
    std::fs::write(scratch(name), bytes).unwrap();
    scratch(name)
}

pub fn load(path: &Path) -> Result<Model> {
    let mut options = LoadOptions::default();
    options.threads = Some(1);
    Model::load(path, &options)
}

pub fn generate(model: &Model, mut options: GenerateOptions) -> Result<()> {
    options.max_tokens = 2;
    options.seed.get_or_insert(0);
    let prompt = model.encode_prompt("The é\n")?;
    model.context().generate(&prompt, &options)?.try_for_each(|piece| piece.map(drop))
}

/// A conversion that succeeds must give a file that loads. Both methods that need no sample text are tried.
pub fn convert_and_generate(source: &Path) {
    convert_and_generate_with(source, ConvertOptions::default());
}

pub fn convert_and_generate_with(source: &Path, mut options: ConvertOptions) {
    let output = scratch("out.fairy");
    for method in [Method::PhaseQuant, Method::Exact] {
        options.method = Some(method);
        if fairyfuse::convert(source, &output, &options, |_| ()).is_ok() {
            let _ = generate(&load(&output).unwrap(), GenerateOptions::default());
        }
    }
}
