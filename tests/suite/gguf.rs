//! GGUF files and SentencePiece models, against the results in `fixtures/gguf`.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use fairyfuse::unstable::grid_weights;
use fairyfuse::{LoadOptions, Model};
use half::f16;
use safetensors::SafeTensors;
use serde_json::json;

use crate::agents::{assert_prompt, encode};
use crate::pytorch::assert_converts_like;
use crate::support::converted::convert;
use crate::support::{Sandbox, Server, TINY, end_of, fixture, phasequant};

const ON_A_GRID: &str = "Q4_0 Q4_1 Q5_0 Q5_1 Q2_K Q3_K Q4_K Q5_K Q6_K IQ4_NL IQ4_XS IQ3_S IQ3_XXS IQ2_S IQ2_XS IQ2_XXS IQ1_S IQ1_M MXFP4 NVFP4";

fn floats(bytes: &[u8]) -> Vec<f32> {
    bytes.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect()
}

/// A fixture of this type, and its embedding as the `gguf` package decodes it.
pub fn of_type(kind: &str) -> (PathBuf, Vec<f32>) {
    (fixture(&format!("gguf/{kind}.gguf")), floats(&fs::read(fixture(&format!("gguf/{kind}.f32"))).unwrap()))
}

#[test]
fn every_block_type_decodes_as_the_gguf_package_does() {
    for kind in ON_A_GRID.split(' ').chain(["Q8_0", "F8_E4M3"]) {
        let (source, wanted) = of_type(kind);
        let model = fs::read(phasequant(&source, &Sandbox::new())).unwrap();
        let tensors = SafeTensors::deserialize(&model).unwrap();
        let embedding = tensors.tensor("embedding.weight").unwrap();
        let halves = embedding.data().as_chunks().0.iter().map(|&bytes| f16::from_le_bytes(bytes).to_f32());
        assert!(
            wanted == if kind == "F8_E4M3" { halves.collect() } else { floats(embedding.data()) },
            "{kind}"
        );
    }
}

#[test]
fn every_grid_is_repacked_with_each_weight_as_the_gguf_package_gives_it() {
    for kind in ON_A_GRID.split(' ').chain(["Q8_0"]) {
        let (sandbox, (source, wanted)) = (Sandbox::new(), of_type(kind));
        let (_, info) = convert(&sandbox, &source, if kind == "Q8_0" { &["--method", "exact"] } else { &[] });
        let grids: Vec<_> =
            info["layers"].as_array().unwrap().iter().filter(|layer| layer["form"] == "grid").collect();
        assert_eq!(grids.len(), 6, "{kind}");
        for layer in grids {
            let found =
                grid_weights(&sandbox.path("model.fairy"), layer["name"].as_str().unwrap()).unwrap().unwrap();
            assert!(layer["exact"] == true && wanted.starts_with(&found), "{kind}: {layer}");
        }
    }
}

#[test]
fn a_precise_source_is_fit_and_so_is_any_under_a_budget() {
    let sandbox = Sandbox::new();
    assert_eq!(convert(&sandbox, &of_type("Q8_0").0, &[]).1["conversion"]["method"], "fit");
    let source = fixture("quantised/mixed.gguf");
    let (exact, (notices, smaller)) =
        (convert(&sandbox, &source, &[]).1, convert(&sandbox, &source, &["--bits", "4"]));
    assert!(smaller["bytes"].as_u64() < exact["bytes"].as_u64());
    assert!(
        notices.contains("to 4.0 costs an error of") && notices.contains("repacked with nothing lost"),
        "{notices}"
    );
}

#[test]
fn a_damaged_file_is_refused_by_its_tensor_and_leaves_nothing_behind() {
    let sound = fs::read(fixture("gguf/Q4_K.gguf")).unwrap();
    let changed = |at: usize, bytes: &[u8]| [&sound[..at], bytes, &sound[at + bytes.len()..]].concat();
    // The embedding comes last, with four blocks of 144 bytes. After a tensor's name come a count and its sizes.
    let (last_block, sizes) = (sound.len() - 144, end_of(&sound, "blk.0.attn_v.weight") + 4);
    for (bytes, words) in [
        (sound[..sound.len() - 100].to_vec(), ["token_embd.weight", "truncated"]),
        (changed(last_block, &f16::NAN.to_le_bytes()), ["token_embd.weight", "not finite"]),
        (changed(last_block + 2, &f16::INFINITY.to_le_bytes()), ["token_embd.weight", "not finite"]),
        (changed(last_block, &f16::MAX.to_le_bytes()), ["token_embd.weight", "the limit is"]),
        (changed(sizes, &[255, 0]), ["blk.0.attn_v.weight", "impossible size"]),
        (changed(sizes + 8, &[1]), ["blk.0.attn_v.weight", "shape"]),
    ] {
        let sandbox = Sandbox::new();
        sandbox.write("a.gguf", bytes);
        sandbox.run(&["convert", "a.gguf", "-o", "out"]).fails(1, &words);
        assert_eq!(sandbox.list(""), ["a.gguf"]);
    }
}

#[test]
fn another_type_is_refused_by_name() {
    let sandbox = Sandbox::new();
    let mut bytes = fs::read(fixture("gguf/IQ4_XS.gguf")).unwrap();
    // After the name come a count, two sizes and the type.
    let kind = end_of(&bytes, "token_embd.weight") + 20;
    bytes[kind] = 31;
    sandbox.write("a.gguf", bytes);
    sandbox.run(&["convert", "a.gguf", "-o", "out"]).fails(1, &["token_embd.weight", "Q4_0_4_4"]);
}

#[test]
fn a_model_from_gguf_matches_pytorch() {
    for name in ["llama3", "llama-odd", "qwen3"] {
        assert_converts_like(&fixture(&format!("gguf/{name}.gguf")), name);
    }
}

#[test]
fn tokenizers_give_the_ids_of_llama_cpp_and_sentencepiece() {
    let expected: BTreeMap<String, BTreeMap<String, Vec<u32>>> =
        serde_json::from_slice(&fs::read(fixture("gguf/ids.json")).unwrap()).unwrap();
    assert_eq!(expected.len(), 11);
    for (file, cases) in expected {
        let sandbox = Sandbox::new();
        let mut source = fixture("gguf").join(&file);
        if file == "tokenizer.model" {
            let checkpoint = sandbox.copy(TINY, "checkpoint");
            fs::remove_file(checkpoint.join("tokenizer.json")).unwrap();
            fs::copy(std::mem::replace(&mut source, checkpoint.clone()), checkpoint.join(&file)).unwrap();
        }
        let model = Model::load(phasequant(&source, &sandbox), &LoadOptions::default()).unwrap();
        for (text, ids) in cases {
            assert_eq!(model.tokenizer().encode(&text).unwrap(), ids, "{file}: {text:?}");
            assert!(text.contains('<') || model.tokenizer().decode(&ids) == text, "{file}: {text:?}");
        }
    }
}

#[test]
fn pickled_weights_are_never_opened() {
    let sandbox = Sandbox::new();
    let checkpoint = sandbox.copy(TINY, "checkpoint");
    fs::rename(checkpoint.join("model.safetensors"), checkpoint.join("pytorch_model.bin")).unwrap();
    for source in ["checkpoint", "checkpoint/pytorch_model.bin"] {
        sandbox.run(&["convert", source, "-o", "out"]).fails(1, &["pytorch_model.bin", "save_pretrained"]);
    }
}

#[test]
fn a_tensor_that_would_be_ignored_is_refused_by_name() {
    let sandbox = Sandbox::new();
    let mut bytes = fs::read(fixture("gguf/qwen3.gguf")).unwrap();
    let end = end_of(&bytes, "blk.1.attn_q.weight");
    bytes[end - 8..end].copy_from_slice(b"qk.scale");
    sandbox.write("a.gguf", bytes);
    sandbox.run(&["convert", "a.gguf", "-o", "out"]).fails(1, &["blk.1.attn_qk.scale", "not implemented"]);
}

#[test]
fn bitnets_wrong_template_gives_way_to_its_checkpoints() {
    const STRING: u32 = 8;
    let text = |text: &str| [&(text.len() as u64).to_le_bytes(), text.as_bytes()].concat();
    // One more key after the two counts. Its 96 bytes keep the tensors aligned.
    let key = [
        text("tokenizer.chat_template"),
        STRING.to_le_bytes().into(),
        text(&format!("{:>53}", "BITNETAssistant:")),
    ];
    let mut bytes = fs::read(fixture("gguf/llama3.gguf")).unwrap();
    bytes[16] += 1;
    bytes.splice(24..24, key.concat());
    let sandbox = Sandbox::new();
    sandbox.write("a.gguf", bytes);
    assert!(
        sandbox
            .run(&["convert", "a.gguf", "-o", "model.fairy"])
            .ok()
            .stderr
            .contains("using its checkpoint's")
    );

    let wanted = encode(&sandbox, "System: Be brief.<|eot_id|>User: Hi<|eot_id|>Assistant: ");
    let messages = json!([{"role": "system", "content": "Be brief."}, {"role": "user", "content": " Hi\n"}]);
    assert_prompt(&Server::start(sandbox, &[]), json!({"messages": messages}), &wanted);
}
