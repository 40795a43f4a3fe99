//! What a checkpoint says is honoured, or named. Expected ids are those of `transformers` or of llama.cpp.

use std::fs;
use std::path::Path;

use fairyfuse::{LoadOptions, Model};
use safetensors::Dtype;
use safetensors::tensor::TensorView;
use serde_json::{Value, json};

use crate::bad_input::assert_refused;
use crate::support::{Outcome, Sandbox, TINY, edit_json, edit_tensors, end_of, fixture, phasequant};

/// The reply of the tiny checkpoint, as it is.
const UNEDITED: [u32; 8] = [333, 400, 476, 339, 339, 305, 347, 405];

fn generate(sandbox: &Sandbox, model: &str, flags: &[&str]) -> Outcome {
    let usual = ["--stages", "8", "--head", "dense", "-n", "8", "--temperature", "0", "--json"];
    sandbox.run(&[&["generate", "-m", model, "The history of the"], &usual[..], flags].concat())
}

/// The reply of an edited copy, and the notices of a second run, which finds it in the cache.
fn edited(flags: &[&str], edit: impl FnOnce(&Path)) -> (Value, String) {
    let sandbox = Sandbox::new();
    edit(&sandbox.copy(TINY, "edited"));
    let reply = generate(&sandbox, "edited", flags).json();
    (reply, generate(&sandbox, "edited", flags).ok().stderr)
}

/// Sets `fields` in a JSON file, which need not exist.
fn set(path: &Path, fields: Value) {
    if !path.exists() {
        fs::write(path, "{}").unwrap();
    }
    edit_json(path, |file| file.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone()));
}

fn add_tensor(checkpoint: &Path, name: &str) {
    edit_tensors(checkpoint, |tensors| drop(tensors.insert(name.into(), (Dtype::F32, vec![1], vec![0; 4]))));
}

fn write_tensor(path: &Path, name: &str) {
    let tensor = TensorView::new(Dtype::F32, vec![1], &[0; 4]).unwrap();
    fs::write(path, safetensors::serialize([(name, tensor)], None).unwrap()).unwrap();
}

#[test]
fn tied_weights_are_read_however_they_were_saved() {
    const EMBEDDING: &str = "model.embed_tokens.weight";
    const HEAD: &str = "lm_head.weight";
    let tied = |copies_embedding: bool, removed: &str| {
        edited(&[], |checkpoint| {
            set(&checkpoint.join("config.json"), json!({"tie_word_embeddings": true}));
            edit_tensors(checkpoint, |tensors| {
                if copies_embedding {
                    tensors.insert(HEAD.into(), tensors[EMBEDDING].clone());
                }
                tensors.remove(removed);
            });
        })
    };
    let (reply, notices) = tied(false, "");
    assert_eq!(reply["tokens"], json!(UNEDITED));
    assert!(notices.contains("tie_word_embeddings"), "{notices}");
    for removed in ["", HEAD, EMBEDDING] {
        let (reply, notices) = tied(true, removed);
        assert_eq!(reply["tokens"].as_array().unwrap()[..3], [418, 267, 267], "without {removed}");
        assert!(!notices.contains("tie_word_embeddings"));
    }
}

#[test]
fn a_weight_of_a_layer_that_runs_is_refused_by_name() {
    for name in [
        "model.layers.0.mlp.up_proj.quant_scale",
        "model.layers.2.self_attn.v_proj.bias",
        "model.layers.1.self_attn.k_norm.weight",
        "base_model.model.model.layers.1.self_attn.q_proj.lora_A.weight",
        "model.norm.bias",
        "lm_head.weight_scale",
    ] {
        assert_refused(TINY, &[name], |checkpoint| add_tensor(checkpoint, name));
    }
    let name = "model.layers.0.mlp.up_proj.quant_scale";
    assert_refused(TINY, &["scales.safetensors", name], |checkpoint| {
        write_tensor(&checkpoint.join("scales.safetensors"), name);
    });
    for file in ["adapter_config.json", "adapter_model.safetensors"] {
        assert_refused(TINY, &[file, "--lora"], |checkpoint| fs::write(checkpoint.join(file), "{}").unwrap());
    }
}

#[test]
fn any_other_weight_gets_a_notice() {
    let (reply, notices) = edited(&[], |checkpoint| {
        add_tensor(checkpoint, "score.weight");
        add_tensor(checkpoint, "model.layers.1.self_attn.rotary_emb.inv_freq");
        write_tensor(&checkpoint.join("value_head.safetensors"), "v_head.weight");
        fs::write(checkpoint.join("scales.pt"), "").unwrap();
    });
    assert_eq!(reply["tokens"], json!(UNEDITED));
    for name in ["score.weight", "value_head.safetensors", "scales.pt"] {
        assert!(notices.contains(name) && !notices.contains("inv_freq"), "{notices}");
    }
}

#[test]
fn the_tokenizer_is_what_transformers_makes_of_all_its_files() {
    let recorded: Value = serde_json::from_slice(&fs::read(fixture("tokenizers.json")).unwrap()).unwrap();
    let cases = recorded["cases"].as_array().unwrap();
    assert!(cases.len() > 20);
    for case in cases {
        let sandbox = Sandbox::new();
        let checkpoint = sandbox.copy(case["fixture"].as_str().unwrap(), "checkpoint");
        if case["byte_level"] == true {
            sandbox.write("checkpoint/tokenizer.json", recorded["byte_level"].to_string());
        }
        for (name, fields) in case["changes"].as_object().unwrap() {
            set(&checkpoint.join(name), fields.clone());
        }
        let model = Model::load(phasequant(&checkpoint, &sandbox), &LoadOptions::default()).unwrap();
        let texts = recorded["texts"].as_array().unwrap().iter();
        let found: Vec<_> =
            texts.map(|text| model.tokenizer().encode(text.as_str().unwrap()).unwrap()).collect();
        assert_eq!(json!(found), case["ids"], "{} with {}", case["fixture"], case["changes"]);
    }
}

/// Makes the third token of the reply a special one called `name`.
fn rename_token_476(checkpoint: &Path, name: &str) {
    edit_json(&checkpoint.join("tokenizer.json"), |tokenizer| {
        let vocabulary = tokenizer["model"]["vocab"].as_object_mut().unwrap();
        let old = vocabulary.iter().find(|(_, id)| **id == 476).unwrap().0.clone();
        vocabulary.remove(&old);
        vocabulary.insert(name.into(), json!(476));
        tokenizer["model"]["merges"].as_array_mut().unwrap().retain(|pair| {
            let [left, right] = [0, 1].map(|side| pair[side].as_str().unwrap());
            ![left, right, &format!("{left}{right}")].contains(&old.as_str())
        });
    });
    let added = json!({"476": {"content": name, "special": true}});
    set(&checkpoint.join("tokenizer_config.json"), json!({"added_tokens_decoder": added}));
}

#[test]
fn a_reply_ends_at_the_end_of_a_turn_and_at_a_special_stop_string() {
    for (name, flags) in [("<|end|>", &[][..]), ("<end_of_turn>", &[]), ("<|turn|>", &["--stop", "<|turn|>"])]
    {
        let (reply, _) = edited(flags, |checkpoint| rename_token_476(checkpoint, name));
        assert!(reply["text"] == " im" && reply["finish_reason"] == "stop", "{name}: {reply}");
    }
    let (reply, _) = edited(&["--stop", "turn"], |checkpoint| rename_token_476(checkpoint, "<|turn|>"));
    assert_eq!(reply["tokens"], json!(UNEDITED));
}

#[test]
fn a_plain_token_of_a_gguf_file_ends_a_reply_by_its_name() {
    let sandbox = Sandbox::new();
    let mut bytes = fs::read(fixture("gguf/qwen3.gguf")).unwrap();
    sandbox.write("plain.gguf", &bytes);
    let plain = generate(&sandbox, "plain.gguf", &[]).json();
    let tokens = plain["tokens"].as_array().unwrap();
    // The first token is a space, and renaming that would change the prompt.
    let end = 1;

    // After the key come two types and a count. Each token is a length and a text.
    let length =
        |bytes: &[u8], at: usize| 8 + u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap()) as usize;
    let first = end_of(&bytes, "tokenizer.ggml.tokens") + 16;
    let at = (0..tokens[end].as_u64().unwrap()).fold(first, |at, _| at + length(&bytes, at));
    let renamed = [&7_u64.to_le_bytes()[..], b"<|end|>"].concat();
    let growth = renamed.len() - length(&bytes, at);
    bytes.splice(at..at + length(&bytes, at), renamed);
    // A longer `<unk>` makes up the rest of the alignment.
    let unknown = [&(37 - growth as u64).to_le_bytes()[..], &vec![b'?'; 37 - growth]].concat();
    bytes.splice(first..first + length(&bytes, first), unknown);

    sandbox.write("renamed.gguf", &bytes);
    let reply = generate(&sandbox, "renamed.gguf", &[]).json();
    assert_eq!(reply["prompt_tokens"], plain["prompt_tokens"]);
    assert!(reply["tokens"] == json!(tokens[..end]) && reply["finish_reason"] == "stop", "{reply}");
}

#[test]
fn sampling_defaults_never_block_a_model() {
    let with =
        |fields: Value| edited(&[], |checkpoint| set(&checkpoint.join("generation_config.json"), fields));
    for stop in [json!(["never", "im"]), json!("im")] {
        let (reply, _) = with(json!({"stop_strings": stop}));
        assert!(reply["text"] == " " && reply["finish_reason"] == "stop", "{reply}");
    }

    let unused = json!({
        "no_repeat_ngram_size": 3, "exponential_decay_length_penalty": [4, 1.5], "num_beams": 4, "top_p": 7,
        "temperature": "warm", "max_new_tokens": 2, "a_later_setting": true,
    });
    let mut fields = unused.clone();
    fields["do_sample"] = json!(true);
    fields["typical_p"] = json!(1.0);
    let (reply, notices) = with(fields);
    assert_eq!(reply["tokens"], json!(UNEDITED));
    assert_eq!(notices.matches("sampling default").count(), 7, "{notices}");
    assert!(unused.as_object().unwrap().keys().all(|key| notices.contains(key)), "{notices}");

    let (_, notices) = edited(&[], |checkpoint| {
        fs::remove_file(checkpoint.join("generation_config.json")).unwrap();
        set(&checkpoint.join("config.json"), json!({"min_length": 5}));
    });
    assert!(notices.contains("min_length") && notices.matches("sampling default").count() == 1, "{notices}");
}

#[test]
fn numbers_that_only_python_writes_pass_under_a_key_that_is_not_used() {
    let prepend = |path: &Path, fields: &str| {
        fs::write(path, fs::read_to_string(path).unwrap().replacen('{', &format!("{{{fields},"), 1)).unwrap();
    };
    let (reply, _) = edited(&[], |checkpoint| {
        for file in ["config.json", "generation_config.json", "tokenizer_config.json"] {
            prepend(&checkpoint.join(file), r#""limits": [NaN, -Infinity], "model_max_length": Infinity"#);
        }
    });
    assert_eq!(reply["tokens"], json!(UNEDITED));
    assert_refused(TINY, &["rope_theta", "NaN"], |checkpoint| {
        edit_json(&checkpoint.join("config.json"), |config| config["rope_parameters"] = json!(null));
        prepend(&checkpoint.join("config.json"), r#""rope_theta": NaN"#);
    });
}
