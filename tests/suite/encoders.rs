//! Embeddings and scores, against what `sentence-transformers` made of the encoders of `oracle/make_encoders.py`.

use std::path::Path;

use fairyfuse::{ConvertOptions, EmbedOptions, Encoder, Error, LoadOptions, Prefill};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::support::mock_hub::MockHub;
use crate::support::{
    Outcome, Sandbox, edit_json, every_kernel, fixture, int8_kernels, largest_difference, options,
};

const SOURCES: [&str; 14] = [
    "bert",
    "bert.gguf",
    "bert-dense",
    "xlm-roberta",
    "xlm-roberta.gguf",
    "nomic",
    "nomic.gguf",
    "qwen3",
    "qwen3.gguf",
    "gemma",
    "gemma.gguf",
    "bert-ranker",
    "xlm-ranker",
    "xlm-ranker.gguf",
];
/// What the checkpoints say, and GGUF has no place for.
const MOST_TOKENS: usize = 150;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Expected {
    /// The last is too long.
    pub texts: Vec<String>,
    pub lengths: Vec<usize>,
    pub embeddings: Vec<Vec<f32>>,
    pub as_query: Vec<f32>,
    pub query: Option<String>,
    pub scores: Vec<f32>,
}

pub fn expected(source: &str) -> Expected {
    let path = fixture("encoders").join(source.trim_end_matches(".gguf")).join("expected.json");
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

pub fn path(source: &str) -> String {
    fixture("encoders").join(source).display().to_string()
}

fn convert(source: impl AsRef<Path>, sandbox: &Sandbox, conversion: &ConvertOptions) -> std::path::PathBuf {
    fairyfuse::convert(source, sandbox.path("encoder.fairy"), conversion, |_| ()).unwrap();
    sandbox.path("encoder.fairy")
}

fn load(source: &str, loading: &LoadOptions) -> Encoder {
    Encoder::load(convert(path(source), &Sandbox::new(), &ConvertOptions::default()), loading).unwrap()
}

fn truncating() -> EmbedOptions {
    options(|options: &mut EmbedOptions| options.truncate = true)
}

/// How far an encoder is from the results for `source`.
fn error(encoder: &Encoder, source: &str) -> f32 {
    let Expected { texts, embeddings, query, scores, .. } = expected(source);
    match query {
        Some(query) => largest_difference(&encoder.rerank(&query, &texts, &truncating()).unwrap(), &scores),
        None => {
            largest_difference(&encoder.embed(&texts, &truncating()).unwrap().concat(), &embeddings.concat())
        }
    }
}

#[test]
fn every_form_matches_pytorch_from_safetensors_and_from_gguf() {
    let exact = options(|options: &mut LoadOptions| options.prefill = Prefill::Exact);
    let kernels: Vec<_> = every_kernel().into_iter().chain(int8_kernels()).chain([exact]).collect();
    let mut misses = Vec::new();
    for source in SOURCES {
        let sandbox = Sandbox::new();
        let file = convert(path(source), &sandbox, &ConvertOptions::default());
        for mut loading in kernels.iter().cloned() {
            loading.context = source.ends_with(".gguf").then_some(MOST_TOKENS);
            let error = error(&Encoder::load(&file, &loading).unwrap(), source);
            misses.extend((error > 0.003).then(|| format!("{source} on {:?}: {error}", loading.isa)));
        }
    }
    assert_eq!(misses, [""; 0]);
}

#[test]
fn planes_come_close_to_it() {
    for (source, bits) in [("bert", None), ("gemma", Some(16.0)), ("xlm-ranker", None)] {
        let conversion =
            options(|it: &mut ConvertOptions| (it.bits, it.stages) = (bits, bits.is_none().then_some(8)));
        let encoder =
            Encoder::load(convert(path(source), &Sandbox::new(), &conversion), &LoadOptions::default())
                .unwrap();
        let error = error(&encoder, source);
        assert!((1e-4..0.15).contains(&error), "{source}: {error}");
    }
}

#[test]
fn a_file_of_version_3_opens_whole() {
    let encoder = Encoder::load(fixture("format/3-encoder.fairy"), &LoadOptions::default()).unwrap();
    assert!(error(&encoder, "bert-dense") < 0.003);
}

#[test]
fn a_vector_depends_neither_on_its_neighbours_nor_on_the_threads() {
    let texts: Vec<_> = expected("gemma").texts.into_iter().cycle().take(23).collect();
    let [one, three] =
        [1, 3].map(|threads| load("gemma", &options(|it: &mut LoadOptions| it.threads = Some(threads))));
    let alone: Vec<_> = texts.iter().flat_map(|text| one.embed(&[text], &truncating()).unwrap()).collect();
    assert_eq!(three.embed(&texts, &truncating()).unwrap(), alone);
    let passages = three.passages(None, &texts, &truncating()).unwrap();
    assert_eq!(three.portions(&passages).map(<[_]>::len).sum::<usize>(), texts.len());
}

#[test]
fn a_text_that_is_too_long_is_refused_with_its_length() {
    for source in ["bert", "xlm-ranker"] {
        let (encoder, Expected { texts, lengths, query, .. }) =
            (load(source, &LoadOptions::default()), expected(source));
        let error = encoder.passages(query.as_deref(), &texts, &EmbedOptions::default()).unwrap_err();
        assert!(
            matches!(error, Error::TextTooLong { index: 4, tokens, most: MOST_TOKENS, .. } if tokens == lengths[4]),
            "{error}"
        );
    }
}

#[test]
fn the_command_takes_texts_lines_tasks_dimensions_and_a_query() {
    let (sandbox, wanted, bert) = (Sandbox::new(), expected("bert"), path("bert"));
    let run = |flags: &[&str]| sandbox.run(&[&["embed", "-m", &bert], flags].concat());
    let numbers = |json: &Value| serde_json::from_value::<Vec<f32>>(json.clone()).unwrap();
    sandbox.write("lines", format!("\u{feff}{}\r\n", wanted.texts.join("\r\n")));
    run(&["-f", "lines"]).fails(1, &["line 5", &wanted.lengths[4].to_string(), "150", "--truncate"]);
    let found = run(&["-f", "lines", "--truncate", "--json"]).json();
    assert!(
        (0..5)
            .all(|at| largest_difference(&numbers(&found["embeddings"][at]), &wanted.embeddings[at]) < 0.003)
    );

    let line = run(&[&wanted.texts[1], "--task", "query", "--dimensions", "8"]).ok().stdout;
    let length = wanted.as_query[..8].iter().map(|x| x * x).sum::<f32>().sqrt();
    let found: Vec<_> = line.split_whitespace().map(|x| x.parse::<f32>().unwrap() * length).collect();
    assert!(largest_difference(&found, &wanted.as_query[..8]) < 0.003);

    run(&["a", "--task", "other"]).fails(2, &["`other`", "query"]);
    run(&["a", "--dimensions", "33"]).fails(2, &["from 1 to 32"]);
    run(&["a", "--query", "b"]).fails(2, &["cross-encoder"]);
    run(&["a", "--head", "dense"]).fails(2, &["no output head"]);
    sandbox.run(&["generate", "-m", &bert]).fails(1, &["encoder", "fairyfuse embed"]);
    sandbox.run(&["embed", "-m", fixture("gpt2").to_str().unwrap(), "a"]).fails(1, &["writes text"]);

    let Expected { texts, query, scores, .. } = expected("bert-ranker");
    let found = sandbox
        .run(&[
            "embed",
            "-m",
            &path("bert-ranker"),
            "--query",
            &query.unwrap(),
            &texts[0],
            &texts[1],
            "--json",
        ])
        .json();
    assert!(largest_difference(&numbers(&found["scores"]), &scores[..2]) < 0.003);
}

#[test]
fn modules_are_fetched_from_the_hub_and_one_that_is_unknown_is_named() {
    let (sandbox, wanted) = (Sandbox::new(), expected("gemma"));
    let mut files = std::collections::BTreeMap::new();
    for folder in ["", "1_Pooling/", "2_Dense/", "3_Dense/"] {
        for entry in std::fs::read_dir(fixture("encoders/gemma").join(folder)).unwrap().map(Result::unwrap) {
            let name = format!("{folder}{}", entry.file_name().display());
            files.extend(std::fs::read(entry.path()).ok().map(|bytes| (name, bytes)));
        }
    }
    for (name, bytes) in &files {
        std::fs::create_dir_all(sandbox.path("own").join(name).parent().unwrap()).unwrap();
        sandbox.write(&format!("own/{name}"), bytes);
    }
    let hub = MockHub::serve_files("owner/encoder", files);
    let mut command = sandbox.command(&["embed", "-m", "owner/encoder", "Hi", "--json"]);
    let found = Outcome::of(command.env_remove("HF_HUB_OFFLINE").env("HF_ENDPOINT", &hub.endpoint)).json();
    assert!(
        largest_difference(
            &serde_json::from_value::<Vec<f32>>(found["embeddings"][0].clone()).unwrap(),
            &wanted.embeddings[0]
        ) < 0.003
    );

    let embed = || sandbox.run(&["embed", "-m", "own", "Hi"]);
    std::fs::remove_file(sandbox.path("own/3_Dense/model.safetensors")).unwrap();
    embed().fails(1, &["3_Dense/model.safetensors", "missing"]);
    edit_json(&sandbox.path("own/modules.json"), |list| list[2]["type"] = json!("models.LSTM"));
    embed().fails(1, &["module 2", "LSTM"]);
    edit_json(&sandbox.path("own/1_Pooling/config.json"), |json| {
        json["pooling_mode"] = json!("weightedmean")
    });
    embed().fails(1, &["weightedmean"]);
}
