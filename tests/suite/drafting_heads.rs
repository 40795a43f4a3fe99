//! Qwen3.5's drafting head and Gemma 4's assistant, on the checkpoints that `oracle/make_drafting.py` made.

use std::path::{Path, PathBuf};

use fairyfuse::unstable::draft_round;
use fairyfuse::{ConvertOptions, Draft, GenerateOptions, KvCache, LoadOptions, Model, Piece, PromptCache};
use serde::Deserialize;

use crate::pytorch::{assert_matches, assert_perplexity};
use crate::support::converted::{convert, off_its_grid};
use crate::support::{Sandbox, edit_tensors, fixture, largest_difference, options};

const HEAD: &str = "drafting/head";
const ASSISTANT: &str = "drafting/assistant";
const GEMMA: &str = "families/gemma4_e";

/// A text, and the drafts that another engine made along it.
#[derive(Deserialize)]
struct Trace {
    /// Whether it is the model's own greedy reply.
    is_greedy: bool,
    tokens: Vec<u32>,
    rounds: Vec<Round>,
}

#[derive(Deserialize)]
struct Round {
    after: usize,
    drafts: Vec<u32>,
    /// Of each, among the ten likeliest tokens.
    shares: Vec<f32>,
}

fn traces(checkpoint: &str) -> Vec<Trace> {
    serde_json::from_slice(&std::fs::read(fixture(checkpoint).join("drafts.json")).unwrap()).unwrap()
}

fn sources(checkpoint: &str) -> [PathBuf; 2] {
    [fixture(checkpoint), fixture(&format!("{checkpoint}.gguf"))]
}

fn converted(sandbox: &Sandbox, source: &Path, name: &str) -> PathBuf {
    fairyfuse::convert(source, sandbox.path(name), &ConvertOptions::default(), |_| ()).unwrap();
    sandbox.path(name)
}

fn with(draft: Draft) -> LoadOptions {
    options(|options: &mut LoadOptions| options.draft = draft)
}

/// What comes of our drafts at the places of a trace.
#[derive(Debug, Default)]
struct Replay {
    /// The share of the rounds in which they are the other engine's, and the largest error in a probability there.
    same: f64,
    error: f32,
    /// In the other rounds, by how much our logit for its draft falls short where the two first differ.
    shortfall: f32,
    /// The share of the drafts that the trace goes on with.
    accepted: f64,
    /// The share of the rounds whose first draft is the model's likeliest token.
    likeliest: f64,
}

fn replay(model: &Model, trace: &Trace) -> Replay {
    let (mut context, mut found, mut known) = (model.context(), Replay::default(), trace.rounds[0].after - 1);
    context.feed(&trace.tokens[..known]).unwrap();
    for Round { after, drafts, shares } in &trace.rounds {
        let new = &trace.tokens[std::mem::replace(&mut known, *after)..*after];
        let ours = draft_round(&mut context, new, drafts.len()).unwrap();
        let right =
            ours.drafts.iter().zip(&trace.tokens[*after..]).take_while(|(draft, token)| draft == token);
        found.accepted += right.count() as f64 / drafts.len() as f64;
        let logits = context.logits().unwrap();
        found.likeliest += f64::from(logits.iter().all(|&logit| logit <= logits[ours.drafts[0] as usize]));
        if let Some(at) = ours.drafts.iter().zip(drafts).position(|(ours, theirs)| ours != theirs) {
            let [best, theirs] = [ours.drafts[at], drafts[at]].map(|id| ours.logits[at][id as usize]);
            found.shortfall = found.shortfall.max(best - theirs);
        } else {
            found.same += 1.0;
            let our_shares: Vec<_> = ours.logits.into_iter().map(share_of_the_likeliest).collect();
            found.error = found.error.max(largest_difference(&our_shares, shares));
        }
    }
    let [same, accepted, likeliest] =
        [found.same, found.accepted, found.likeliest].map(|count| count / trace.rounds.len() as f64);
    Replay { same, accepted, likeliest, ..found }
}

fn share_of_the_likeliest(mut logits: Vec<f32>) -> f32 {
    logits.sort_by(|a, b| b.total_cmp(a));
    logits[..10].iter().map(|logit| (logit - logits[0]).exp()).sum::<f32>().recip()
}

/// The pieces of a reply, and how many of them were drafted.
fn reply(model: &Model, prompt: &[u32], temperature: f32) -> (Vec<Piece>, usize) {
    let options = options(|it: &mut GenerateOptions| {
        (it.max_tokens, it.temperature, it.seed) = (60, Some(temperature), Some(5))
    });
    let mut context = model.context();
    let mut generation = context.generate(prompt, &options).unwrap();
    (generation.by_ref().map(Result::unwrap).collect(), generation.drafted())
}

#[test]
fn the_head_drafts_what_llama_cpp_does_and_most_of_that_is_right() {
    for source in sources(HEAD) {
        let sandbox = Sandbox::new();
        let (notices, info) = convert(&sandbox, &source, &[]);
        assert!(!notices.contains("left out") && info["description"]["drafting_head"] == true, "{notices}");
        let model = Model::load(sandbox.path("model.fairy"), &LoadOptions::default()).unwrap();
        if source.is_dir() {
            assert_perplexity(&sandbox, HEAD);
        }
        for trace in traces(HEAD) {
            let found = replay(&model, &trace);
            // It rounds its activations to F16, so a tie may fall either way.
            assert!(
                found.same > 0.98 && found.shortfall < 0.01 && found.error < 0.005,
                "{source:?}: {found:?}"
            );
            assert!(
                found.likeliest >= 0.5 && (found.accepted >= 0.5 || !trace.is_greedy),
                "{source:?}: {found:?}"
            );
        }
    }
}

#[test]
fn the_assistant_drafts_what_pytorch_does() {
    let sandbox = Sandbox::new();
    for (gemma, assistant) in sources(GEMMA).iter().zip(sources(ASSISTANT)) {
        let draft = Draft::Model(converted(&sandbox, &assistant, "assistant"));
        let model = Model::load(converted(&sandbox, gemma, "gemma"), &with(draft)).unwrap();
        let found = replay(&model, &traces(ASSISTANT)[0]);
        assert!(found.same == 1.0 && found.error < 0.01, "{assistant:?}: {found:?}");
    }
}

/// Neither takes part in the sample, so each is rounded without one.
#[test]
fn both_still_draft_once_they_are_quantised() {
    let sandbox = Sandbox::new();
    let head = converted(&sandbox, &off_its_grid(&sandbox, HEAD), "head");
    let model = Model::load(head, &options(|it: &mut LoadOptions| it.kv_cache = KvCache::Int8)).unwrap();
    let same = replay(&model, &traces(HEAD)[1]).same;
    assert!(same > 0.4, "{same}");

    let sandbox = Sandbox::new();
    let draft = Draft::Model(converted(&sandbox, &off_its_grid(&sandbox, ASSISTANT), "assistant"));
    let model = Model::load(converted(&sandbox, &fixture(GEMMA), "gemma"), &with(draft)).unwrap();
    let same = replay(&model, &traces(ASSISTANT)[0]).same;
    assert!(same > 0.4, "{same}");
}

#[test]
fn neither_changes_a_reply() {
    let sandbox = Sandbox::new();
    let assistant = Draft::Model(converted(&sandbox, &fixture(ASSISTANT), "assistant"));
    for (checkpoint, draft) in [(HEAD, Draft::Text), (GEMMA, assistant)] {
        let path = converted(&sandbox, &fixture(checkpoint), "model");
        let [plain, drafting] = [Draft::Off, draft].map(|draft| Model::load(&path, &with(draft)).unwrap());
        let mut drafted = 0;
        for temperature in [0.0, 0.7] {
            let [wanted, found] = [&plain, &drafting].map(|model| reply(model, &[1, 300, 400], temperature));
            assert_eq!((found.0, 0), wanted, "{checkpoint}");
            drafted += found.1;
        }
        assert!(drafted > 0, "{checkpoint}");
    }
}

/// The head's keys and values are saved with the model's, so the two kinds of entry must not be taken for each other.
#[test]
fn a_saved_prompt_serves_the_head_too() {
    let sandbox = Sandbox::new();
    let path = converted(&sandbox, &fixture(HEAD), "model");
    let prompt = traces(HEAD)[1].tokens.repeat(2)[..150].to_vec();
    let run = |draft: Draft| {
        let mut options = with(draft);
        options.prompt_cache = Some(PromptCache::new(sandbox.path("prompts")));
        let model = Model::load(&path, &options).unwrap();
        let mut context = model.context();
        let mut generation = context.generate(&prompt, &GenerateOptions::default()).unwrap();
        let (reused, token) = (generation.reused(), generation.next().unwrap().unwrap().token.unwrap());
        (reused, token, draft_round(&mut context, &[token.id], 3).ok().map(|round| round.drafts))
    };
    let [first, plain, again] = [Draft::Text, Draft::Off, Draft::Text].map(run);
    assert!(first.2.is_some());
    assert_eq!([plain, again], [(0, first.1, None), (128, first.1, first.2)]);
}

#[test]
fn a_head_with_experts_runs_too() {
    let sandbox = Sandbox::new();
    let checkpoint = sandbox.copy("qwen/qwen3_5_moe", "edited");
    edit_tensors(&checkpoint, |tensors| {
        let start = "model.language_model.";
        for (name, tensor) in tensors.clone() {
            let part = name.strip_prefix(start).and_then(|name| name.strip_prefix("layers.1."));
            tensors.extend(part.map(|part| (format!("mtp.layers.0.{part}"), tensor)));
        }
        for norm in ["norm", "pre_fc_norm_embedding", "pre_fc_norm_hidden"] {
            tensors.insert(format!("mtp.{norm}.weight"), tensors[&format!("{start}norm.weight")].clone());
        }
        let (dtype, _, bytes) = tensors["lm_head.weight"].clone();
        tensors.insert("mtp.fc.weight".into(), (dtype, vec![128, 256], bytes[..2 * 128 * 256].into()));
    });
    let model = Model::load(converted(&sandbox, &checkpoint, "model"), &LoadOptions::default()).unwrap();
    assert_matches(&model, "qwen/qwen3_5_moe");
    assert_eq!(draft_round(&mut model.context(), &[1, 300], 3).unwrap().drafts.len(), 3);
}

#[test]
fn a_head_that_is_not_whole_is_left_out_with_a_notice() {
    for name in ["mtp.fc.weight", "mtp.layers.0.mlp.up_proj.weight"] {
        let sandbox = Sandbox::new();
        let checkpoint = sandbox.copy(HEAD, "edited");
        edit_tensors(&checkpoint, |tensors| match name {
            "mtp.fc.weight" => tensors.get_mut(name).unwrap().1.reverse(),
            _ => drop(tensors.remove(name)),
        });
        let (notices, info) = convert(&sandbox, &checkpoint, &[]);
        assert!(notices.contains("left out: the blocks that draft"), "{notices}");
        assert!(info["description"].get("drafting_head").is_none());
    }
}

#[test]
fn an_assistant_serves_only_as_the_draft_model_of_its_own_gemma() {
    let [assistant, gemma, other, wider] =
        [ASSISTANT, GEMMA, "families/gemma4", "qwen/bonsai2"].map(|name| fixture(name).display().to_string());
    let sandbox = Sandbox::new();
    let generate = |flags: &[&str]| sandbox.run(&[&["generate", "The", "-n", "8", "-m"], flags].concat());
    generate(&[&gemma, "--draft", &assistant]).ok();
    generate(&[&assistant]).fails(1, &["can only draft", "draft model"]);
    generate(&[&other, "--draft", &assistant]).fails(2, &["other keys and values", "published with"]);
    generate(&[&wider, "--draft", &assistant]).fails(2, &["another hidden size"]);
    sandbox
        .run(&["convert", &assistant, "-o", "out", "--self-calibrate"])
        .fails(2, &["cannot be calibrated"]);
}
