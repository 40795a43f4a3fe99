//! Spends a budget of bits on the matrices in which they remove the most error.

use fairyfuse_shapes::limits::MOST_STAGES;

use crate::quantize::squared_error;

/// With more planes, a layer cannot take the `int8` path for prompts.
pub(super) const MOST_FAST_PLANES: usize = 6;

/// That of a large model.
pub(super) const LEAST_DEFAULT_BITS: f64 = 4.5;

/// The default budget in bits per weight, for a model of so many `weights`.
///
/// From 1.5 billion on it is what matches the quality of llama.cpp's Q4_K_M. Smaller models suffer more from
/// the same error, and get more. So does a source that `is_coarse`, since its own error has used up the allowance.
pub(super) fn default_bits(weights: usize, is_coarse: bool) -> f64 {
    let bits =
        LEAST_DEFAULT_BITS + (0.3 * (1.5e9 / weights.max(1) as f64).ln()).max(0.0) + f64::from(is_coarse);
    (bits.min(6.5) * 10.0).round() / 10.0
}

/// A matrix that wants planes.
pub(super) struct Claim {
    /// What each plane costs.
    pub plane_bytes: usize,
    /// The harm that a relative squared error of one would do.
    pub effect: f64,
    /// Whether prompts go through it, so that it should keep to the planes that `int8` can take.
    pub is_in_block: bool,
}

/// The planes of each claim: at least one, and together as many as fit in `bytes`.
///
/// Each plane removes less error than the one before, so it is enough to give out the best one each time.
pub(super) fn allocate(claims: &[Claim], bytes: usize) -> Vec<usize> {
    let mut planes = vec![1; claims.len()];
    let mut left = bytes.saturating_sub(claims.iter().map(|claim| claim.plane_bytes).sum());
    for most_in_block in [MOST_FAST_PLANES, MOST_STAGES] {
        let most = |at: usize| if claims[at].is_in_block { most_in_block } else { MOST_STAGES };
        loop {
            let gain = |at: usize| {
                let removed = squared_error(planes[at]) - squared_error(planes[at] + 1);
                claims[at].effect * removed / claims[at].plane_bytes as f64
            };
            let open =
                (0..claims.len()).filter(|&at| planes[at] < most(at) && claims[at].plane_bytes <= left);
            let Some(best) = open.max_by(|&a, &b| gain(a).total_cmp(&gain(b))) else { break };
            planes[best] += 1;
            left -= claims[best].plane_bytes;
        }
        // A remainder is not worth a slow layer while any other could still take a plane.
        if (0..claims.len()).any(|at| claims[at].is_in_block && planes[at] < MOST_FAST_PLANES) {
            break;
        }
    }
    planes
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::tests::seeded(64))]

        #[test]
        fn no_other_split_of_the_budget_does_less_harm(effects in [0.01..10.0_f64, 0.01..10.0, 0.01..10.0], total in 3..=24_usize) {
            let claims = effects.map(|effect| Claim { plane_bytes: 100, effect, is_in_block: false });
            let harm = |planes: &[usize]| planes.iter().zip(effects).map(|(&n, effect)| effect * squared_error(n)).sum::<f64>();
            let found = allocate(&claims, 100 * total + 99);
            prop_assert_eq!(found.iter().sum::<usize>(), total);
            for other in (0..512).map(|at| [at % 8 + 1, at / 8 % 8 + 1, at / 64 + 1]) {
                prop_assert!(other.iter().sum::<usize>() > total || harm(&found) <= harm(&other) * (1.0 + 1e-12));
            }
        }
    }

    #[test]
    fn a_block_gets_a_seventh_plane_only_when_all_have_six() {
        let claims = [1e9, 1.0].map(|effect| Claim { plane_bytes: 1, effect, is_in_block: true });
        assert_eq!([10, 12, 13].map(|bytes| allocate(&claims, bytes)), [[6, 4], [6, 6], [7, 6]]);
    }
}
