//! What blocks with a window hold, and where a sequence of them can go back to.

use proptest::prelude::*;

use super::*;
use crate::format::{Activation, AttentionConfig, FeedForwardConfig, MlpConfig};

/// Five blocks in six have the `window`.
fn cache(window: Option<usize>) -> Cache {
    let block = |index| {
        let window = window.filter(|_| index < 5);
        let attention = AttentionConfig { heads: 1, kv_heads: 1, head_dim: 2, window, ..Default::default() };
        BlockConfig::plain(
            MixerConfig::Attention(attention),
            FeedForwardConfig::Mlp(MlpConfig::gated(1, Activation::Silu)),
        )
    };
    Cache::new(&Config::plain(1, 1, (0..6).map(block).collect()), Format::F16)
}

fn held_bytes(cache: &Cache) -> usize {
    cache.held().map(<[u8]>::len).sum()
}

fn read_prompt(cache: &mut Cache, len: usize) {
    while cache.len() < len {
        cache.grow(MOST_TOKENS.min(len - cache.len()), 0).unwrap();
    }
}

fn reply(cache: &mut Cache, tokens: usize) {
    (0..tokens).for_each(|_| cache.grow(1, 0).unwrap());
}

#[test]
fn at_32768_tokens_windows_leave_at_most_a_quarter() {
    let [whole, gemma3, gemma4] = [None, Some(1024), Some(512)].map(|window| {
        let mut cache = cache(window);
        cache.expect_fork(10_000);
        read_prompt(&mut cache, 20_000);
        reply(&mut cache, 12_768);
        assert_eq!(held_bytes(&cache), cache.bytes_for(32_768));
        held_bytes(&cache)
    });
    assert!(4 * gemma3 <= whole && gemma4 < gemma3, "{whole} {gemma3} {gemma4}");
}

#[test]
fn a_sequence_can_go_back_to_its_prompt_and_learns_where_others_part() {
    let mut cache = cache(Some(128));
    for has_learnt in [false, true] {
        read_prompt(&mut cache, 5000);
        reply(&mut cache, 3000);
        assert_eq!([4980, 7990].map(|len| cache.resumable(len)), [4980, 7990]);
        cache.truncate(2000);
        assert_eq!(cache.len(), if has_learnt { 2000 } else { 0 });
        cache.expect_fork(2000);
    }
}

proptest! {
    #![proptest_config(crate::tests::seeded(64))]

    #[test]
    fn memory_keeps_its_bound_and_a_window_its_pages(
        window in 1..300_usize,
        steps in prop::collection::vec((prop_oneof![Just(1_usize), 2..=MOST_TOKENS], 1..40_usize, 0..100_usize), 1..30),
    ) {
        let mut cache = cache(Some(window));
        for (count, passes, kept) in steps {
            for _ in 0..passes {
                let before = cache.len();
                cache.grow(count, 0)?;
                prop_assert_eq!(cache.resumable(before), before);
                prop_assert!(held_bytes(&cache) <= cache.bytes_for(cache.len()));
            }
            let wanted = cache.len() * (kept + 50).min(100) / 100;
            cache.truncate(wanted);
            cache.expect_fork(wanted);
            for position in (cache.len() + 1).saturating_sub(window)..cache.len() {
                prop_assert!(!cache.lists[0].head(position / PAGE, 4, 0).is_empty());
            }
        }
    }
}
