//! Chooses the back ends to compile, and writes the declaration of the `Builtin` kernels.

use std::error::Error;
use std::fs::{self, File};
use std::io::Read;
use std::path::Path;
use std::{env, process};

use fairyfuse_shapes::limits::MOST_MODEL_HEADER_BYTES;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Outputs, inputs and stages.
type Shape = [u64; 3];

/// Each feature, with its model's hidden size, width of K and V, and intermediate size.
const PRESETS: [(&str, [u64; 3]); 3] = [
    ("llama2-7b", [4096, 4096, 11008]),
    ("llama2-13b", [5120, 5120, 13824]),
    ("llama2-70b", [8192, 1024, 28672]),
];

fn main() {
    println!("cargo::rustc-check-cfg=cfg(x86, neon, vectors)");
    let portable = variable("FAIRYFUSE_PORTABLE").is_some_and(|value| value != "0");
    let architecture = match env::var("CARGO_CFG_TARGET_ARCH").as_deref() {
        Ok("x86_64") => Some("x86"),
        Ok("aarch64") => Some("neon"),
        _ => None,
    };
    if let Some(architecture) = architecture.filter(|_| !portable) {
        println!("cargo::rustc-cfg={architecture}");
        println!("cargo::rustc-cfg=vectors");
    }
    let subject = variable("FAIRYFUSE_SPECIALIZE");
    if let Err(problem) = declare(subject.as_deref()) {
        eprintln!("error: FAIRYFUSE_SPECIALIZE={}: {problem}", subject.unwrap_or_default());
        process::exit(1);
    }
}

fn variable(name: &str) -> Option<String> {
    println!("cargo::rerun-if-env-changed={name}");
    env::var_os(name).map(|value| value.to_string_lossy().into_owned()).filter(|value| !value.is_empty())
}

fn declare(subject: Option<&str>) -> Result<()> {
    let features = env::var("CARGO_CFG_FEATURE")?;
    let presets = PRESETS
        .into_iter()
        .filter(|&(name, _)| subject == Some(name) || features.split(',').any(|feature| feature == name));
    let mut shapes = Vec::new();
    let mut config = String::new();
    for (_, [hidden, kv, inner]) in presets {
        shapes.extend([
            [hidden, hidden, 2],
            [kv, hidden, 2],
            [inner, hidden, 2],
            [hidden, inner, 2],
            [32000, hidden, 2],
        ]);
    }
    if let Some(path) =
        subject.filter(|subject| PRESETS.iter().all(|(name, _)| name != subject)).map(Path::new)
    {
        if !path.is_absolute() {
            return Err(
                "give an absolute path, since cargo builds in another folder, or a preset such as llama2-13b"
                    .into(),
            );
        }
        let path = if path.is_dir() { path.join("config.json") } else { path.into() };
        println!("cargo::rerun-if-changed={}", path.display());
        if path.extension().is_some_and(|extension| extension == "json") {
            config = format!("config = {path:?};");
        } else {
            shapes.extend(model_shapes(&path)?);
        }
    }

    let distinct = shapes.iter().enumerate().filter(|&(at, shape)| !shapes[..at].contains(shape));
    let list: Vec<_> =
        distinct.map(|(_, [outputs, inputs, stages])| format!("{outputs} x {inputs}: {stages}")).collect();
    let declaration = format!(
        "kernels! {{
            /// The fully unrolled kernels that are compiled into this crate: those of its `llama2-*` features,
            /// and those of the model that `FAIRYFUSE_SPECIALIZE` named when it was built.
            pub struct Builtin;
            shapes = [{}];
            {config}
        }}",
        list.join(", ")
    );
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("builtin.rs"), declaration)?)
}

/// The shapes that a `.fairy` file lists in its manifest.
fn model_shapes(path: &Path) -> Result<Vec<Shape>> {
    let mut start = Vec::new();
    File::open(path)?.take(MOST_MODEL_HEADER_BYTES + 8).read_to_end(&mut start)?;
    let shapes = || {
        let (length, rest) = start.split_first_chunk()?;
        let header: serde_json::Value =
            serde_json::from_slice(rest.get(..u64::from_le_bytes(*length) as usize)?).ok()?;
        let mut manifest: serde_json::Value =
            serde_json::from_str(header["__metadata__"]["manifest"].as_str()?).ok()?;
        serde_json::from_value(manifest.get_mut("shapes")?.take()).ok()
    };
    shapes().ok_or(
        "this is neither a .fairy model nor a config.json; for any other source, convert it first".into(),
    )
}
