//! Keys and values in bytes: close to F16, the same however the work is divided, and taken by default only where that is cheap.

use fairyfuse::{Draft, GenerateOptions, KvCache, LoadOptions, Model, Piece, Prefill};
use half::{bf16, f16};
use safetensors::Dtype;

use crate::support::converted::{convert, divergence, load};
use crate::support::{Sandbox, edit_tensors, fixture, int8_kernels, options};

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

/// The KL divergence of the sandbox's `model.fairy` with this `format` of cache, from itself with F16.
fn cost(sandbox: &Sandbox, format: &str) -> f64 {
    divergence(sandbox, &sandbox.path("model.fairy"), &["--max-tokens", "256", "--kv-cache", format])
}

#[test]
fn bytes_cost_little_in_every_kind_of_attention() {
    for checkpoint in CHECKPOINTS {
        let sandbox = Sandbox::new();
        let (_, info) = convert(&sandbox, &fixture(checkpoint), &[]);
        let [auto, int8] = ["auto", "int8"].map(|format| cost(&sandbox, format));
        assert!(
            info["kv_cache"] == "f16" && auto == 0.0 && int8 > 0.0 && int8 < 0.002,
            "{checkpoint}: {auto} {int8}"
        );
    }
}

/// A huge bias in the keys, as some real models have, leaves few bits for the rest.
#[test]
fn the_estimate_tells_a_fragile_model_from_a_sound_one() {
    for is_fragile in [false, true] {
        let sandbox = Sandbox::new();
        let checkpoint = sandbox.copy("qwen2", "checkpoint");
        edit_tensors(&checkpoint, |tensors| {
            for (_, (dtype, _, bytes)) in
                tensors.iter_mut().filter(|(name, _)| is_fragile && name.ends_with("k_proj.bias"))
            {
                let huge = match dtype {
                    Dtype::F32 => 100_f32.to_le_bytes().to_vec(),
                    Dtype::F16 => f16::from_f32(100.0).to_le_bytes().to_vec(),
                    _ => bf16::from_f32(100.0).to_le_bytes().to_vec(),
                };
                // The last dimension turns the slowest.
                bytes.rchunks_mut(huge.len()).next().unwrap().copy_from_slice(&huge);
            }
        });
        convert(&sandbox, &checkpoint, &[]);
        let estimate = fairyfuse::unstable::estimate_cache_cost(&sandbox.path("model.fairy")).unwrap();
        let measured = cost(&sandbox, "int8");
        assert_eq!([estimate > 0.002, measured > 0.002], [is_fragile; 2], "{estimate} {measured}");
    }
}

#[test]
fn results_do_not_depend_on_threads_or_chunks() {
    for (mut options, checkpoint) in int8_kernels()
        .into_iter()
        .flat_map(|it| CHECKPOINTS[2..5].iter().map(move |&name| (it.clone(), name)))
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
