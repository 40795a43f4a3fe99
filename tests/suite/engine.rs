//! What holds for generation and contexts whatever the weights are.

use std::sync::Arc;

use fairyfuse::{Error, FinishReason, GenerateOptions, LoadOptions, Model, Piece, Prefill};
use serde_json::json;

use crate::support::{Sandbox, TINY, edit_json, every_kernel, expected, load, options, phasequant};

fn pieces(model: &Model, prompt: &str, change: impl FnOnce(&mut GenerateOptions)) -> Vec<Piece> {
    let prompt = model.tokenizer().encode(prompt).unwrap();
    model.context().generate(&prompt, &options(change)).unwrap().map(Result::unwrap).collect()
}

fn text(pieces: &[Piece]) -> String {
    pieces.iter().map(|piece| &*piece.text).collect()
}

fn sampled(model: &Model, seed: u64) -> Vec<Piece> {
    pieces(model, "The", |options| {
        (options.temperature, options.seed, options.max_tokens) = (Some(1.0), Some(seed), 40)
    })
}

fn with_generation_config(config: serde_json::Value) -> Model {
    let sandbox = Sandbox::new();
    let checkpoint = sandbox.copy(TINY, "checkpoint");
    edit_json(&checkpoint.join("generation_config.json"), |file| *file = config);
    Model::load(phasequant(&checkpoint, &sandbox), &LoadOptions::default()).unwrap()
}

#[test]
fn a_seed_gives_the_same_reply_on_any_threads() {
    let on = |threads| load(TINY, &options(|options: &mut LoadOptions| options.threads = Some(threads)));
    let wanted = sampled(&on(1), 5);
    for threads in [2, 3, 8] {
        assert_eq!(sampled(&on(threads), 5), wanted);
    }
    assert_ne!(sampled(&on(1), 6), wanted);
}

#[test]
fn a_batch_gives_the_logits_of_one_token_at_a_time() {
    let tokens: Vec<u32> = (0..75).map(|at| 259 + at * 37 % 250).collect();
    for (name, mut options) in ["llama3", "llama-odd", "gpt2"]
        .into_iter()
        .flat_map(|name| every_kernel().into_iter().map(move |o| (name, o)))
    {
        options.prefill = Prefill::Exact;
        let model = load(name, &options);
        let mut single = model.context();
        let wanted: Vec<_> = tokens.iter().map(|&token| single.feed(&[token]).unwrap().to_vec()).collect();
        model
            .context()
            .feed_each(&tokens, |at, logits| assert_eq!(logits, wanted[at], "{name} {options:?}"))
            .unwrap();
        assert_eq!(model.context().feed(&tokens).unwrap(), wanted[74]);
    }
}

#[test]
fn on_a_tiny_model_auto_prefill_takes_int8_for_long_prompts_only_and_never_for_scoring() {
    if !crate::support::should_have_vector_kernels() {
        return crate::support::skipped("int8 prefill, which needs AVX2");
    }
    let tokens: Vec<u32> = (300..364).collect();
    let [auto, exact, int8] = [Prefill::Auto, Prefill::Exact, Prefill::Int8].map(|prefill| {
        let model = load(TINY, &options(|options: &mut LoadOptions| options.prefill = prefill));
        let logits = |count: usize| model.context().feed(&tokens[..count]).unwrap().to_vec();
        [logits(1), logits(63), logits(64), model.context().score(&tokens).unwrap()]
    });
    let same = |a: &[Vec<f32>; 4], b: &[Vec<f32>; 4]| [0, 1, 2, 3].map(|at| a[at] == b[at]);
    assert_eq!(
        [same(&auto, &exact), same(&auto, &int8)],
        [[true, true, false, true], [true, false, true, false]]
    );
}

#[test]
fn threads_share_a_model_and_the_callers_pool() {
    let pool = Arc::new(rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap());
    let model = load(TINY, &options(|options: &mut LoadOptions| options.pool = Some(Arc::clone(&pool))));
    assert_eq!(model.threads(), 3);
    let wanted: Vec<_> = (0..6).map(|seed| sampled(&model, seed)).collect();
    // More callers than the pool has threads, and on those very threads, so that none is free to help.
    pool.scope(|scope| {
        for (seed, wanted) in (0..).zip(&wanted) {
            let model = &model;
            scope.spawn(move |_| assert_eq!(sampled(model, seed), *wanted));
        }
    });
}

#[test]
fn a_context_survives_errors_and_rewinds() {
    let model = load(TINY, &LoadOptions::default());
    let (tokens, mut context): (Vec<u32>, _) = ((300..340).collect(), model.context());
    let wanted = context.feed(&tokens).unwrap().to_vec();
    assert_eq!(context.logits(), Some(&wanted[..]));
    context.rewind(31);
    assert_eq!(context.logits(), None);
    assert!(matches!(context.feed(&[5, 512]), Err(Error::UnknownToken { id: 512, vocabulary: 512, .. })));
    assert!(matches!(context.feed(&[5; 226]), Err(Error::ContextFull { tokens: 257, context: 256, .. })));
    context.cancel_handle().cancel();
    assert!(matches!(context.feed(&[5; 50]), Err(Error::Cancelled)));
    context.cancel_handle().reset();
    assert_eq!(context.tokens(), &tokens[..31]);
    assert_eq!(context.feed(&tokens[31..]).unwrap(), wanted);
}

#[test]
fn there_is_exactly_one_bos() {
    let model = load(TINY, &LoadOptions::default());
    for prompt in ["The", "<s>The", ""] {
        let ids = model.tokenizer().encode(prompt).unwrap();
        assert!(ids[0] == 1 && !ids[1..].contains(&1), "{prompt:?} gives {ids:?}");
    }
    assert_eq!(model.context().generate(&[], &GenerateOptions::default()).unwrap().prompt(), [1]);
}

#[test]
fn a_stop_string_may_span_tokens() {
    let model = load(TINY, &LoadOptions::default());
    let case = &expected(TINY).greedy[0];
    let reply = pieces(&model, &case.prompt, |options| options.stop = vec!["never".into(), "r ( 20".into()]);
    assert_eq!((&*text(&reply), reply.last().unwrap().finish), (" Yea", Some(FinishReason::Stop)));
    // What only looked like the start of a stop string comes out in the end.
    let reply = pieces(&model, &case.prompt, |options| {
        (options.stop, options.max_tokens) = (vec!["ling F!".into()], 24)
    });
    assert_eq!((&text(&reply), reply.last().unwrap().finish), (&case.text, Some(FinishReason::Length)));
}

#[test]
fn any_of_several_eos_ids_ends_a_reply() {
    let case = &expected(TINY).greedy[0];
    let reply =
        pieces(&with_generation_config(json!({"eos_token_id": [2, case.tokens[4]]})), &case.prompt, |_| ());
    assert_eq!(reply.iter().filter_map(|piece| Some(piece.token?.id)).collect::<Vec<_>>(), case.tokens[..4]);
    assert_eq!(reply.last().unwrap().finish, Some(FinishReason::Stop));
}

#[test]
fn the_checkpoints_sampling_defaults_apply() {
    let own = with_generation_config(
        json!({"do_sample": true, "temperature": 1.5, "top_p": 0.9, "repetition_penalty": 1.2}),
    );
    let asked = pieces(&load(TINY, &LoadOptions::default()), "The", |options| {
        (options.temperature, options.top_k, options.top_p) = (Some(1.5), Some(50), Some(0.9));
        (options.repeat_penalty, options.seed) = (Some(1.2), Some(3));
    });
    assert_eq!(pieces(&own, "The", |options| options.seed = Some(3)), asked);
    let greedy = with_generation_config(json!({"temperature": 1.5}));
    let case = &expected(TINY).greedy[0];
    assert_eq!(text(&pieces(&greedy, &case.prompt, |options| options.max_tokens = 24)), case.text);
}

#[test]
fn a_character_of_several_tokens_is_streamed_whole() {
    let model = load(TINY, &LoadOptions::default());
    // Each of the three byte tokens is forced in turn, and then penalised out of the way.
    let reply = pieces(&model, "The", |options| {
        options.logit_bias =
            "東".bytes().zip([300.0, 200.0, 100.0]).map(|(byte, bias)| (3 + u32::from(byte), bias)).collect();
        (options.presence_penalty, options.max_tokens) = (1000.0, 3);
    });
    assert_eq!(reply.iter().map(|piece| &*piece.text).collect::<Vec<_>>(), ["", "", "東"]);
}

#[test]
fn an_id_that_the_tokenizer_lacks_has_no_text() {
    let reply = pieces(&load("llama3", &LoadOptions::default()), "The", |options| {
        (options.logit_bias, options.max_tokens) = (vec![(529, 100.0)], 2)
    });
    assert_eq!((reply[1].token.unwrap().id, &*text(&reply)), (529, ""));
}

#[test]
fn a_reply_stops_at_the_end_of_the_context() {
    let model = load(TINY, &LoadOptions::default());
    let reply: Vec<_> = model
        .context()
        .generate(&[300; 253], &GenerateOptions::default())
        .unwrap()
        .map(Result::unwrap)
        .collect();
    assert_eq!((reply.len(), reply[2].finish), (3, Some(FinishReason::Length)));
    let refusal = model.context().generate(&[300; 256], &GenerateOptions::default()).map(drop);
    assert!(matches!(refusal, Err(Error::ContextFull { tokens: 256, context: 256, .. })));
}

#[test]
fn a_panic_in_a_callback_leaves_the_context_as_it_was() {
    let model = load(TINY, &LoadOptions::default());
    let mut context = model.context();
    context.feed(&[1, 405]).unwrap();
    let panicking = std::panic::AssertUnwindSafe(|| context.feed_each(&[333, 400], |_, _| panic!("a bug")));
    assert!(std::panic::catch_unwind(panicking).is_err());
    assert_eq!(context.tokens(), [1, 405]);
    assert_eq!(context.feed(&[476]).unwrap(), model.context().feed(&[1, 405, 476]).unwrap());
}

#[test]
fn an_error_of_the_system_is_the_source_and_is_printed_once() {
    let error = Model::load("absent.fairy", &LoadOptions::default()).unwrap_err();
    let source = std::error::Error::source(&error).unwrap().downcast_ref::<std::io::Error>().unwrap();
    assert_eq!(source.kind(), std::io::ErrorKind::NotFound);
    let printed = Sandbox::with_model().run(&["perplexity", "-m", "model.fairy", "absent.txt"]).stderr;
    assert_eq!(printed.matches("os error").count(), 1, "{printed}");
}
