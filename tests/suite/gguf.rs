//! GGUF files and SentencePiece models, against the results in `fixtures/gguf`.

use std::collections::BTreeMap;
use std::fs;

use fairyfuse::{LoadOptions, Model};
use safetensors::SafeTensors;
use serde_json::json;

use crate::agents::{assert_prompt, encode};
use crate::pytorch::assert_converts_like;
use crate::support::{Sandbox, Server, TINY, end_of, fixture, phasequant};

#[test]
fn every_block_type_decodes_as_the_gguf_package_does() {
    for kind in
        ["Q8_0", "Q4_0", "Q4_1", "Q5_0", "Q5_1", "Q2_K", "Q3_K", "Q4_K", "Q5_K", "Q6_K", "IQ4_NL", "IQ4_XS"]
    {
        let model = fs::read(phasequant(&fixture(&format!("gguf/{kind}.gguf")), &Sandbox::new())).unwrap();
        let floats = |bytes: &[u8]| {
            bytes.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect::<Vec<_>>()
        };
        let found =
            floats(SafeTensors::deserialize(&model).unwrap().tensor("embedding.weight").unwrap().data());
        assert!(found == floats(&fs::read(fixture(&format!("gguf/{kind}.f32"))).unwrap()), "{kind}");
    }
}

#[test]
fn another_type_is_refused_by_name() {
    let sandbox = Sandbox::new();
    let mut bytes = fs::read(fixture("gguf/IQ4_XS.gguf")).unwrap();
    // After the name come a count, two sizes and the type.
    let kind = end_of(&bytes, "token_embd.weight") + 20;
    bytes[kind] = 16;
    sandbox.write("a.gguf", bytes);
    sandbox.run(&["convert", "a.gguf", "-o", "out"]).fails(1, &["token_embd.weight", "IQ2_XXS"]);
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
