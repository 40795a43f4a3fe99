//! The engine against PyTorch's results, which `oracle/make_fixture.py` recorded.

use std::path::Path;

use fairyfuse::{GenerateOptions, LoadOptions, Model, Piece};
use serde_json::json;

use crate::support::{
    Greedy, Sandbox, TINY, edit_json, edit_tensors, every_kernel, expected, fixture, largest_difference,
    options, phasequant,
};

const TOLERANCE: f32 = 0.01;
const FIXTURES: &[&str] = &[TINY, "llama3", "llama-odd", "gpt2", "mistral", "qwen2", "qwen3"];

#[track_caller]
pub fn assert_matches(model: &Model, name: &str) {
    let setting = format!("{name} on {} {}", model.kernel(), model.isa());
    for case in expected(name).greedy {
        assert_eq!(model.tokenizer().encode(&case.prompt).unwrap(), case.prompt_tokens, "{setting}");
        let mut context = model.context();
        let error = largest_difference(context.feed(&case.prompt_tokens).unwrap(), &case.prompt_logits);
        assert!(error < 2.0 * TOLERANCE, "{setting}: the prompt's logits are off by {error}");

        // LongRoPE turns the start of a long sequence by other angles than the reply had.
        if !name.ends_with("phi3") {
            context.rewind(0);
            let scored = context.score(&[&case.prompt_tokens[..], &case.tokens].concat()).unwrap();
            let error = largest_difference(&scored[case.prompt_tokens.len() - 1..], &case.logprobs);
            assert!(error < TOLERANCE, "{setting}: log-probabilities are off by {error}");
        }

        let limit = options(|options: &mut GenerateOptions| options.max_tokens = case.tokens.len());
        let pieces: Vec<_> =
            context.generate(&case.prompt_tokens, &limit).unwrap().map(Result::unwrap).collect();
        assert_greedy(&pieces, &case, &setting);
    }
}

/// A reply may leave PyTorch's only where PyTorch's own two best tokens lie within the tolerance.
/// The tiny checkpoint has no such place.
fn assert_greedy(pieces: &[Piece], case: &Greedy, setting: &str) {
    for (at, token) in pieces.iter().map(|piece| piece.token.unwrap()).enumerate() {
        assert!((token.logprob - case.logprobs[at]).abs() < TOLERANCE, "{setting}: token {at}");
        if token.id != case.tokens[at] {
            return assert!(case.margins[at] < TOLERANCE, "{setting}: token {at}");
        }
    }
    assert_eq!(pieces.iter().map(|piece| &*piece.text).collect::<String>(), case.text, "{setting}");
}

#[track_caller]
pub fn assert_converts_like(checkpoint: &Path, name: &str) {
    assert_matches(
        &Model::load(phasequant(checkpoint, &Sandbox::new()), &LoadOptions::default()).unwrap(),
        name,
    );
}

#[test]
fn every_kernel_matches_on_every_fixture() {
    for name in FIXTURES {
        let sandbox = Sandbox::new();
        let path = phasequant(&fixture(name), &sandbox);
        every_kernel().iter().for_each(|options| assert_matches(&Model::load(&path, options).unwrap(), name));
    }
}

#[test]
fn rope_scaling_is_read_under_its_older_keys() {
    for (name, type_key) in [("llama3", "rope_type"), ("llama-odd", "type")] {
        let sandbox = Sandbox::new();
        let checkpoint = sandbox.copy(name, "old");
        edit_json(&checkpoint.join("config.json"), |config| {
            let mut rope = config["rope_parameters"].take();
            let fields = rope.as_object_mut().unwrap();
            config["rope_theta"] = fields.remove("rope_theta").unwrap();
            let kind = fields.remove("rope_type").unwrap();
            fields.insert(type_key.into(), kind);
            config["rope_scaling"] = json!(fields);
        });
        assert_converts_like(&checkpoint, name);
    }
}

#[test]
fn a_bare_model_without_its_prefix_converts() {
    let sandbox = Sandbox::new();
    let checkpoint = sandbox.copy("gpt2", "bare");
    edit_tensors(&checkpoint, |tensors| {
        *tensors = std::mem::take(tensors)
            .into_iter()
            .map(|(name, tensor)| (name.replace("transformer.", ""), tensor))
            .collect();
    });
    assert_converts_like(&checkpoint, "gpt2");
}

#[test]
fn perplexity_matches() {
    for name in FIXTURES {
        let sandbox = Sandbox::new();
        phasequant(&fixture(name), &sandbox);
        assert_perplexity(&sandbox, name);
    }
}

/// Scores the sandbox's `model.fairy` with every kernel.
#[track_caller]
pub fn assert_perplexity(sandbox: &Sandbox, name: &str) {
    let text = fixture("text.txt").display().to_string();
    let wanted = expected(name).perplexity;
    let context = wanted.context.to_string();
    let tokens = wanted.max_tokens.to_string();
    for options in every_kernel() {
        let kernel = options.kernel.to_string();
        let isa = options.isa.unwrap().to_string();
        let flags =
            ["--context", &context, "--max-tokens", &tokens, "--kernel", &kernel, "--isa", &isa, "--json"];
        let found = sandbox.run(&[&["perplexity", "-m", "model.fairy", &text][..], &flags].concat()).json();
        assert_eq!(found["tokens"], wanted.max_tokens - wanted.max_tokens / wanted.context);
        assert!(
            (found["perplexity"].as_f64().unwrap() / wanted.value - 1.0).abs() < 0.001,
            "{name} {kernel} {isa}: {found}"
        );
    }
}
