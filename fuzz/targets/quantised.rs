//! A change to one file of a GPTQ, AWQ or FP8 checkpoint, of an adapter or of Ollama's store. The first byte says which.

#![cfg_attr(fuzzing, no_main)]

use std::fs;
use std::path::Path;

use fairyfuse::ConvertOptions;
use fairyfuse_fuzz::{convert_and_generate, convert_and_generate_with, scratch, write};
use serde_json::{Value, json};

const SOUND: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures");
const FORMATS: [&str; 4] = ["gptq", "awq", "compressed", "fp8"];

fairyfuse_fuzz::target!(check);

fn check(bytes: &[u8]) {
    let Some((&choice, change)) = bytes.split_first() else { return };
    // The input replaces a file of settings, or the start of a file of weights.
    let changed = |name: &str, is_chosen: bool| {
        let mut contents = fs::read(Path::new(SOUND).join(name)).unwrap();
        let replaced =
            if name.ends_with(".json") { contents.len() } else { change.len().min(contents.len()) };
        if is_chosen {
            contents.splice(..replaced, change.iter().copied());
        }
        contents
    };
    match usize::from(choice % 16) {
        at @ ..8 => checkpoint(["json", "safetensors"].map(|end| {
            changed(&format!("quantised/{}.{end}", FORMATS[at / 2]), (end == "json") == (at % 2 == 0))
        })),
        at @ ..10 => {
            for (own, name) in [(8, "adapter_config.json"), (9, "adapter_model.safetensors")] {
                write(name, &changed(&format!("adapters/llama3/{name}"), at == own));
            }
            merge(&scratch("adapter_config.json"));
        }
        10 => merge(&write("adapter.gguf", &changed("adapters/llama3.gguf", true))),
        at => ollama(change, at == 11),
    }
}

/// `qwen3`, with these settings of its quantisation, and with these matrices in its blocks.
fn checkpoint([settings, matrices]: [Vec<u8>; 2]) {
    let sound = |name: &str| fs::read(Path::new(SOUND).join("qwen3").join(name)).unwrap();
    let Ok(settings) = serde_json::from_slice::<Value>(&settings) else { return };
    let mut config: Value = serde_json::from_slice(&sound("config.json")).unwrap();
    config["quantization_config"] = settings["quantization_config"].clone();
    let rest = sound("model.safetensors");
    let rest = safetensors::SafeTensors::deserialize(&rest).unwrap().tensors();
    let rest =
        safetensors::serialize(rest.into_iter().filter(|(name, _)| !name.contains("_proj")), None).unwrap();
    let index = json!({"weight_map": {"a": "a.safetensors", "b": "b.safetensors"}});
    fs::create_dir_all(scratch("checkpoint")).unwrap();
    for (name, contents) in [
        ("config.json", config.to_string().into()),
        ("tokenizer.json", sound("tokenizer.json")),
        ("model.safetensors.index.json", index.to_string().into()),
        ("a.safetensors", rest),
        ("b.safetensors", matrices),
    ] {
        write(&format!("checkpoint/{name}"), &contents);
    }
    convert_and_generate(&scratch("checkpoint"));
}

fn merge(adapter: &Path) {
    let mut options = ConvertOptions::default();
    options.adapters.push(adapter.into());
    convert_and_generate_with(&Path::new(SOUND).join("llama3"), options);
}

/// `contents` are a model's manifest, or else its parameters. `OLLAMA_MODELS` must name a folder for it.
fn ollama(contents: &[u8], is_manifest: bool) {
    let Some(store) = std::env::var_os("OLLAMA_MODELS").map(std::path::PathBuf::from) else { return };
    let layers = ["model", "params"]
        .map(|kind| json!({"mediaType": format!("application/vnd.ollama.image.{kind}"), "digest": kind}));
    let manifest = json!({"layers": layers}).to_string();
    for (name, contents) in [
        (
            "manifests/registry.ollama.ai/library/fuzzed/latest",
            if is_manifest { contents } else { manifest.as_bytes() },
        ),
        ("blobs/params", contents),
        ("blobs/model", &fs::read(Path::new(SOUND).join("gguf/Q4_K.gguf")).unwrap()),
    ] {
        fs::create_dir_all(store.join(name).parent().unwrap()).unwrap();
        fs::write(store.join(name), contents).unwrap();
    }
    convert_and_generate(Path::new("ollama:fuzzed"));
}
