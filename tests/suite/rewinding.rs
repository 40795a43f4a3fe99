//! What a context remembers, in windows and states, never depends on how it came by its tokens.

use std::sync::LazyLock;

use fairyfuse::{LoadOptions, Model, Prefill};
use proptest::prelude::*;

use crate::support::converted::load;
use crate::support::{options, seeded};

const CHECKPOINTS: [&str; 8] = [
    "qwen/bonsai2",
    "qwen/qwen3_5_moe",
    "qwen/qwen3_moe",
    "families/gemma3",
    "families/gemma4_e",
    "families/gpt_oss",
    "families/lfm3",
    "families/phi3",
];

#[derive(Clone, Debug)]
enum Action {
    Feed(Vec<u32>),
    /// One token at a time.
    Decode(Vec<u32>),
    /// To this share of the tokens.
    Rewind(f64),
}

fn action() -> impl Strategy<Value = Action> {
    prop_oneof![
        prop::collection::vec(0..512_u32, 1..20).prop_map(Action::Feed),
        prop::collection::vec(0..512_u32, 60..90).prop_map(Action::Feed),
        prop::collection::vec(0..512_u32, 1..5).prop_map(Action::Decode),
        (0.0..1.1).prop_map(Action::Rewind),
    ]
}

proptest! {
    #![proptest_config(seeded(96))]

    #[test]
    fn any_feeding_and_rewinding_gives_the_logits_of_a_fresh_context(
        model in 0..CHECKPOINTS.len(),
        actions in prop::collection::vec(action(), 1..13),
    ) {
        static MODELS: LazyLock<[[Model; 2]; CHECKPOINTS.len()]> = LazyLock::new(|| {
            CHECKPOINTS.map(|checkpoint| [3, 1].map(|threads| {
                load(checkpoint, &options(|o: &mut LoadOptions| (o.prefill, o.threads) = (Prefill::Exact, Some(threads))))
            }))
        });
        let [model, on_one_thread] = &MODELS[model];
        let mut context = model.context();
        let mut tokens = Vec::new();
        for action in actions {
            match action {
                Action::Feed(more) | Action::Decode(more) if tokens.len() + more.len() > model.context_length() => continue,
                Action::Feed(more) => {
                    context.feed(&more)?;
                    tokens.extend(more);
                }
                Action::Decode(more) => {
                    more.iter().try_for_each(|&token| context.feed(&[token]).map(drop))?;
                    tokens.extend(more);
                }
                Action::Rewind(share) => {
                    let len = (share * tokens.len() as f64) as usize;
                    context.rewind(len);
                    tokens.truncate(len);
                    prop_assert_eq!(context.tokens(), &tokens);
                    continue;
                }
            }
            prop_assert!(context.logits() == Some(on_one_thread.context().feed(&tokens)?));
        }
    }
}
