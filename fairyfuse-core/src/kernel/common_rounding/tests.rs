//! Every lookup of bytes against every multiplier, and both against plain arithmetic.

use proptest::prelude::*;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::kernel::int8::{self, Multiplier};
use crate::kernel::layout::{Form, Layout, TILE_OUTPUTS};
use crate::kernel::{Entries, Prepared, Shape};
use crate::os::Aligned;

/// Those of `fit`, and the largest that the `int8` path takes.
const SPANS: [&[f32]; 4] =
    [&[6.5, 5.0, 3.0], &[4.0, 2.5, 2.0, 1.0], &[8.0, 5.5, 4.0, 2.0, 1.0], &[16.0, 8.0, 4.0, 2.0, 1.0, 0.5]];

fn check(spans: &[f32], x: &[f32], bytes: impl FnOnce(&mut [u8])) {
    let layout = Layout::real(Shape::new(TILE_OUTPUTS, x.len(), spans.len()), false);
    let mut packed = Aligned::<u8>::default();
    bytes(packed.resize(layout.bytes()));
    let codes = Codes { layout, bytes: &packed, factors: spans, specialised: None };
    let lookups = Lookup::all().into_iter().filter(|lookup| lookup.entries() == Entries::Bytes);
    for (lookup, multiplier) in
        lookups.flat_map(|it| Multiplier::available(it.cpu()).into_iter().map(move |by| (it, by)))
    {
        let (rounding, integers) = Rounding::ways(multiplier, &[codes]).remove(0);
        let common = CommonRounding::new(lookup, rounding, &[codes], &integers).unwrap();
        let sizes = [permute::block_bytes(lookup, Form::Real), rounding.block_bytes()];
        let [mut tables, mut bytes] = [(); 2].map(|()| Aligned::<u8>::default());
        let mut outs = tables.resize(layout.blocks() * sizes[0]).chunks_mut(sizes[0]);
        let mut outs = (&mut outs).zip(bytes.resize(layout.blocks() * sizes[1]).chunks_mut(sizes[1]));
        for range in x.chunks(RANGE_COLUMNS) {
            common.round(range, |block| {
                let (tables, bytes) = outs.next().unwrap();
                permute::tables_of_rounded(lookup, block, tables);
                real::copy_rounded(lookup.cpu(), block, bytemuck::from_bytes_mut(bytes));
            });
        }
        let [mut looked_up, mut multiplied] = [[[f32::NAN; TILE_OUTPUTS]]; 2];
        permute::multiply(lookup, codes, 0..1, Prepared::new(&tables, sizes[0], 1), &mut looked_up);
        int8::multiply_by_ranges(
            lookup.cpu(),
            codes,
            &integers[0],
            0..1,
            Prepared::new(&bytes, sizes[1], 1),
            &mut multiplied,
        );
        let name = format!("{} and {}", lookup.name(), multiplier.name());
        if !x.iter().all(|x| x.is_finite()) {
            assert!(looked_up[0].iter().chain(&multiplied[0]).all(|sum| sum.is_nan()), "{name}");
            continue;
        }
        assert_eq!(looked_up, multiplied, "{name}");

        // No value is off by more than a fortieth of the largest, and few by as much.
        let largest = x.iter().fold(0.0_f32, |largest, x| largest.max(x.abs()));
        let mut weights = vec![0.0; x.len()];
        for (row, found) in looked_up[0].into_iter().enumerate() {
            codes.read_row(row, &mut weights);
            let wanted: f32 = weights.iter().zip(x).map(|(weight, x)| weight * x).sum();
            let tolerance =
                0.05 * wanted.abs() + largest * spans.iter().sum::<f32>() * (x.len() as f32).sqrt() / 40.0;
            assert!((found - wanted).abs() <= tolerance, "{name}: {found}, not {wanted}");
        }
    }
}

/// Every weight is as large as it can be, and agrees with its input.
#[test]
fn the_largest_sums_are_exact() {
    for (spans, size) in SPANS.into_iter().flat_map(|spans| [1.0, 1.3, 1.7].map(|size| (spans, size))) {
        let x: Vec<_> = (0..2 * RANGE_COLUMNS + 40).map(|at| size - (at % 131) as f32 / 1000.0).collect();
        check(spans, &x, |bytes| bytes.fill(0));
    }
    for strange in [0.0, f32::NAN, f32::INFINITY] {
        check(SPANS[1], &[&[0.0; 200][..], &[strange]].concat(), |bytes| bytes.fill(0x35));
    }
}

proptest! {
    #![proptest_config(crate::tests::seeded(16))]

    #[test]
    fn lookups_and_products_agree_to_the_bit(
        inputs in prop_oneof![1..300_usize, 1000..3200_usize],
        spans in prop::sample::select(&SPANS),
        outliers in prop::sample::select(&[0.0, 0.004]),
        size in prop::sample::select(&[1e-9_f32, 1.0, 3e7]),
        seed: u64,
    ) {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let value = |_| size * rng.random_range(-1.0..1.0) * if rng.random_bool(outliers) { 30.0 } else { 1.0 };
        let x: Vec<_> = (0..inputs).map(value).collect();
        check(spans, &x, |bytes| rng.fill_bytes(bytes));
    }
}
