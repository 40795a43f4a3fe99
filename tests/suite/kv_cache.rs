//! Keys and values in bytes: close to F16, the same however the work is divided, and taken by default only where that is cheap.

use fairyfuse::{Draft, GenerateOptions, KvCache, LoadOptions, Model, Piece, Prefill};

use crate::support::converted::load;
use crate::support::{Sandbox, fixture, int8_kernels, options};

const CHECKPOINTS: [&str; 7] = [
    "llama3",
    "llama-odd",
    "qwen/qwen3_5_moe",
    "families/gemma3",
    "families/gemma4_e",
    "families/gpt_oss",
    "families/phi3",
];

fn text(model: &Model, count: usize) -> Vec<u32> {
    model.tokenizer().encode_start(&std::fs::read_to_string(fixture("text.txt")).unwrap(), count).unwrap()
}

#[test]
fn bytes_cost_little_in_every_kind_of_attention() {
    let text = fixture("text.txt").display().to_string();
    for checkpoint in CHECKPOINTS {
        let (sandbox, model) = (Sandbox::new(), fixture(checkpoint).display().to_string());
        let command =
            ["perplexity", "-m", &model, "--compare", &model, &text, "--max-tokens", "256", "--json"];
        let [auto, int8] = ["auto", "int8"].map(|format| {
            sandbox.run(&[&command[..], &["--kv-cache", format]].concat()).json()["kl_divergence"]
                .as_f64()
                .unwrap()
        });
        assert!(auto == 0.0 && int8 > 0.0 && int8 < 0.002, "{checkpoint}: {auto} {int8}");
    }
}

#[test]
fn results_do_not_depend_on_threads_or_chunks() {
    for (mut options, checkpoint) in int8_kernels()
        .into_iter()
        .flat_map(|it| CHECKPOINTS[2..6].iter().map(move |&name| (it.clone(), name)))
    {
        (options.kv_cache, options.prefill) = (KvCache::Int8, Prefill::Int8);
        let [first, second] = [(1, 250), (5, 25)].map(|(threads, chunk)| {
            options.threads = Some(threads);
            let model = load(checkpoint, &options);
            let mut context = model.context();
            text(&model, 250).chunks(chunk).for_each(|chunk| _ = context.feed(chunk).unwrap());
            context.feed(&[1]).unwrap().to_vec()
        });
        assert_eq!(first, second, "{checkpoint}");
    }
}

#[test]
fn drafts_change_nothing() {
    let [(plain, none), (guessed, drafted)] = [Draft::Off, Draft::Text].map(|draft| {
        let model =
            load("llama3", &options(|o: &mut LoadOptions| (o.kv_cache, o.draft) = (KvCache::Int8, draft)));
        let mut context = model.context();
        let greedy = options(|o: &mut GenerateOptions| (o.max_tokens, o.temperature) = (130, Some(0.0)));
        let mut reply = context.generate(&text(&model, 100), &greedy).unwrap();
        (reply.by_ref().map(Result::unwrap).collect::<Vec<Piece>>(), reply.drafted())
    });
    assert!(plain == guessed && none == 0 && drafted > 0, "{drafted}");
}

#[test]
fn exact_prefill_refuses_bytes() {
    let command = ["generate", "-m", "model.fairy", "--prefill", "exact", "--kv-cache", "int8"];
    Sandbox::with_model().run(&command).fails(2, &["F16", "auto"]);
}
