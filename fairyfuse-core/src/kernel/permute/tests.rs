//! Every lookup against plain arithmetic on the integers that it was given.

use proptest::prelude::*;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::tables::round;
use super::*;
use crate::kernel::layout::{TILE_OUTPUTS, block_of};
use crate::kernel::{Cpu, Shape};
use crate::os::Aligned;

/// One token's `x`, as the integers that `lookup` rounds it to, times their units.
fn rounded(lookup: Lookup, x: &[f32]) -> Vec<f64> {
    let mut values = Vec::new();
    for block in x.chunks(BLOCK_COLUMNS) {
        let mut integers = [0; BLOCK_COLUMNS];
        let unit = dispatch!(lookup.cpu(), |simd| round(simd, lookup, block, &mut integers));
        let reach = block.iter().fold(0.0_f32, |reach, x| reach.max(x.abs()));
        for (&x, integer) in block.iter().zip(integers) {
            // Six columns as large as the largest fill an entry.
            assert!((f32::from(integer) * unit - x).abs() <= 0.501 * 6.0 * reach / 252.0);
            values.push(f64::from(integer) * f64::from(unit));
        }
    }
    values
}

/// Sets a tile of planes with these `bytes` against plain arithmetic, for each of `tokens`, together and alone.
fn check(spans: &[f32], tokens: &[Vec<f32>], bytes: impl FnOnce(&mut [u8])) {
    let inputs = tokens[0].len();
    let layout = Layout::real(Shape::new(TILE_OUTPUTS, inputs, spans.len()), false);
    let mut packed = Aligned::<u8>::default();
    bytes(packed.resize(layout.bytes()));
    let codes = Codes { layout, bytes: &packed, factors: spans, specialised: None };
    for lookup in Lookup::all() {
        let size = block_bytes(lookup, Form::Real);
        let mut tables = Aligned::<u8>::default();
        for (at, out) in tables.resize(layout.blocks() * tokens.len() * size).chunks_mut(size).enumerate() {
            let x = &tokens[at % tokens.len()];
            build_tables(lookup, Form::Real, block_of([x, &[]], at / tokens.len()), out);
        }
        let tables = Prepared::new(&tables, size, tokens.len());
        let run = |tables: Prepared<'_>| {
            let mut sums = vec![[f32::NAN; TILE_OUTPUTS]; tables.tokens()];
            multiply(lookup, codes, 0..1, tables, &mut sums);
            sums
        };
        for (token, sums) in run(tables).into_iter().enumerate() {
            assert_eq!(run(tables.select(token..token + 1)), [sums]);
            assert_eq!(run(tables.gather(token..token + 1, &mut Aligned::default())), [sums]);
            let x = rounded(lookup, &tokens[token]);
            let tolerance =
                1e-6 * x.iter().map(|x| x.abs()).sum::<f64>() * f64::from(spans.iter().sum::<f32>());
            let mut weights = vec![0.0; inputs];
            for (row, found) in sums.into_iter().enumerate() {
                codes.read_row(row, &mut weights);
                let wanted: f64 = weights.iter().zip(&x).map(|(&weight, x)| f64::from(weight) * x).sum();
                assert!(
                    (f64::from(found) - wanted).abs() <= tolerance,
                    "{}: {found}, not {wanted}",
                    lookup.name()
                );
            }
        }
    }
}

/// Every entry is as large or as small as it can be, and every value is rounded up.
#[test]
fn tallies_do_not_overflow() {
    for (byte, inputs) in [0x00, 0xFF, 0x55].into_iter().flat_map(|byte| [32, 64, 96, 128].map(|n| (byte, n)))
    {
        let rounded_up = |period: usize, first: f32| {
            (0..inputs).map(|at| if at % 8 % period == 0 { first } else { 0.501 }).collect()
        };
        let tokens = [vec![1.0; inputs], vec![-1.0; inputs], rounded_up(4, 251.4), rounded_up(8, 249.4)];
        for spans in [&[1.0][..], &[0.5, 0.5]] {
            check(spans, &tokens, |bytes| bytes.fill(byte));
        }
    }
}

proptest! {
    #![proptest_config(crate::tests::seeded(24))]

    #[test]
    fn sums_are_those_of_the_rounded_input(
        inputs in prop_oneof![3 => 1..300_usize, 1 => 1000..2200_usize],
        planes in 1..6_usize,
        are_alike: bool,
        tokens in 1..4_usize,
        outliers in prop::sample::select(vec![0.0, 0.02]),
        seed: u64,
    ) {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut value = || rng.random_range(-1.0..1.0) * if rng.random_bool(outliers) { 300.0 } else { 1.0 };
        let tokens: Vec<Vec<_>> = (0..tokens).map(|_| (0..inputs).map(|_| value()).collect()).collect();
        let spans = if are_alike { &[0.5; 3][..2 + planes % 2] } else { &[3.0, 1.5, 1.0, 0.25, 0.125][..planes] };
        check(spans, &tokens, |bytes| rng.fill_bytes(bytes));
    }
}
