use bytemuck::Zeroable;
use half::f16;

use super::sample::{GridSample, SHORT_RUNS, WITH_OFFSETS};
use super::*;
use crate::kernel::self_check::relative_error;

fn table(bits: usize, least: i8, step: i8) -> Scheme {
    let levels =
        std::array::from_fn(|code| least.wrapping_add(step.wrapping_mul((code % (1 << bits)) as i8)));
    Scheme::of_levels(bits, levels)
}

/// One for each form, with each kind of unit and of offset among them.
fn schemes() -> [Scheme; 13] {
    let like_scales = |bits| Scheme::centred(bits).with_offsets(Offsets::LikeScales);
    [
        like_scales(2).with_multiples(16, 4, 0),
        Scheme::centred(3).with_multiples(16, 6, 32),
        Scheme { gain: 0.125, ..table(3, -43, 12).with_multiples(16, 5, 0) },
        Scheme { run: 16, unit_columns: 16, unit: Unit::ShortF16, ..table(4, -12, 2) },
        Scheme { unit_columns: 64, ..Scheme::centred(4) },
        WITH_OFFSETS,
        Scheme { unit: Unit::Bf16, unit_columns: 128, ..Scheme::centred(4).with_offsets(Offsets::Zeros) },
        Scheme { unit: Unit::ShortBf16, ..table(4, -15, 2) },
        table(4, -128, 17),
        Scheme::centred(5),
        like_scales(5),
        SHORT_RUNS,
        Scheme::centred(8),
    ]
}

fn ways(is_precise: bool) -> Vec<GridWay> {
    Cpu::all().into_iter().flat_map(GridWay::available).map(|way| GridWay { is_precise, ..way }).collect()
}

#[test]
fn every_weight_comes_back() {
    for (seed, scheme) in (0..).zip(schemes()) {
        for inputs in [32, 160, 256, 736] {
            let sample = GridSample::new(scheme, [2, inputs, 0], seed);
            let mut found = vec![0.0; inputs];
            for (row, wanted) in sample.weights.chunks(inputs).enumerate() {
                sample.layout.read_row(&sample.bytes, row, &mut found);
                assert_eq!(found, wanted, "{scheme:?}");
            }
        }
    }
}

#[test]
fn products_are_close_and_a_token_gets_the_same_bits_in_any_batch() {
    for (seed, scheme) in (0..).zip(schemes()) {
        let sample = GridSample::new(scheme, [1, 416, 5], seed);
        let wanted = sample.reference();
        for (is_precise, allowed) in [(false, 0.01), (true, 1e-4)] {
            let mut of_vectors = None;
            for way in ways(is_precise) {
                let found = sample.run(way, 5);
                assert!(relative_error(&found, &wanted) < allowed, "{scheme:?}");
                assert!(found == sample.run(way, 1), "{scheme:?}");
                assert!(
                    way.multiplier.is_none() || *of_vectors.get_or_insert(found.clone()) == found,
                    "{scheme:?}"
                );
            }
        }
    }
}

#[test]
fn totals_do_not_overflow() {
    for (scheme, is_largest) in schemes().into_iter().flat_map(|scheme| [(scheme, false), (scheme, true)]) {
        let mut stretch = Stretch::zeroed();
        stretch.codes.fill(if is_largest { u8::MAX >> (8 - scheme.bits) } else { 0 });
        stretch.scales.units.fill(f16::ONE.to_bits());
        stretch.scales.multiples.fill(1);
        let sample = GridSample::with(scheme, 1, [[1.0; 32], [-1.0; 32], [1.0; 32]].concat(), 32, || stretch);
        let wanted = sample.reference();
        for found in ways(false).into_iter().flat_map(|way| [1, 3].map(|together| sample.run(way, together)))
        {
            assert!(found.iter().zip(&wanted).all(|(a, b)| (a - b).abs() <= 1e-5 * b.abs()), "{scheme:?}");
        }
    }
}

#[test]
fn an_input_that_is_not_finite_shows_in_the_output() {
    for bad in [f32::NAN, f32::INFINITY] {
        let mut sample = GridSample::new(WITH_OFFSETS, [1, 64, 1], 0);
        sample.x[40] = bad;
        assert!(ways(false).into_iter().all(|way| sample.run(way, 1).iter().all(|y| !y.is_finite())));
    }
}
