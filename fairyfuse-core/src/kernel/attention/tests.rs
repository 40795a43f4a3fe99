//! Every way to attend, against the definition in F64.

use std::ops::Range;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::sample::SampleHead;
use super::*;
use crate::kernel::Isa;
use crate::kernel::self_check::relative_error;
use crate::kernel::simd::Simd;

fn ways() -> Vec<Way> {
    let of_cpu =
        |cpu| [Format::F16, Format::INT8].into_iter().flat_map(move |format| Way::available(cpu, format));
    Cpu::all().into_iter().flat_map(of_cpu).collect()
}

fn random(seed: u64, count: usize) -> Vec<f32> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    (0..count).map(|_| rng.random_range(-2.0..2.0)).collect()
}

fn definition(query: &[f32], [keys, values]: [&[f32]; 2], visible: Range<usize>) -> Vec<f32> {
    let width = query.len();
    let weight = |position: usize| {
        let product: f64 = query.iter().zip(&keys[position * width..]).map(|(&q, &k)| f64::from(q * k)).sum();
        (product / (width as f64).sqrt()).exp()
    };
    let weights: Vec<_> = visible.clone().map(weight).collect();
    let output = |dimension: usize| {
        let terms = visible
            .clone()
            .zip(&weights)
            .map(|(at, weight)| weight * f64::from(values[at * width + dimension]));
        (terms.sum::<f64>() / weights.iter().sum::<f64>()) as f32
    };
    (0..width).map(output).collect()
}

#[test]
fn outputs_are_close_and_a_query_gets_the_same_bits_in_any_company() {
    for (head_dim, positions, count) in [(64, 150, 23), (6, 33, 5), (80, 40, 3)] {
        let [keys, values, vectors] = [1, 2, 3].map(|seed| random(seed, positions * head_dim));
        // Windows, prefixes, and a single position.
        let visible: Vec<_> =
            (0..count).map(|at| (at % 3 * at * 3).min(positions - at - 1)..positions - at).collect();
        let each = || vectors.chunks(head_dim).zip(visible.iter().cloned());
        let wanted: Vec<_> =
            each().flat_map(|(query, visible)| definition(query, [&keys, &values], visible)).collect();
        let mut first_of_format: Vec<(Format, Vec<f32>)> = Vec::new();
        for way in ways() {
            let head = SampleHead::new(way, head_dim, &keys, &values);
            let found = head.attend(&vectors, &visible);
            let error = relative_error(&found, &wanted);
            assert!(error < if way.format == Format::F16 { 1e-3 } else { 0.04 }, "{head_dim}: {error}");
            let alone: Vec<_> = each().flat_map(|(query, visible)| head.attend(query, &[visible])).collect();
            assert_eq!(found, alone);
            // Portable code has no fused multiply-add.
            if way.cpu.isa() != Isa::Portable {
                assert!(
                    first_of_format.iter().all(|(format, first)| *format != way.format || *first == found)
                );
                first_of_format.push((way.format, found));
            }
        }
    }
}

/// One dimension alone is rotated into bytes that are all the largest.
#[test]
fn totals_do_not_overflow() {
    for (way, sign) in ways().into_iter().flat_map(|way| [(way, 1.0), (way, -1.0)]) {
        let spike = |size: f32| (0..32).map(move |dimension| if dimension == 0 { size } else { 0.0 });
        let keys: Vec<_> = (0..128).flat_map(|at| spike(if at % 2 == 0 { 0.5 } else { -0.5 })).collect();
        let values: Vec<_> = (0..128).flat_map(|at| spike(if at % 2 == 0 { 1.0 } else { 0.5 })).collect();
        let query: Vec<_> = spike(4.0 * sign).collect();
        let found = SampleHead::new(way, 32, &keys, &values).attend(&query, &[0..128; 1]);
        assert!(relative_error(&found, &definition(&query, [&keys, &values], 0..128)) < 0.01);
    }
}

#[test]
fn a_value_that_is_not_finite_shows_in_the_output() {
    for (way, spoilt) in ways().into_iter().flat_map(|way| (0..3).map(move |spoilt| (way, spoilt))) {
        let mut parts = [1, 2, 3].map(|seed| random(seed, 5 * 16));
        parts[spoilt][3] = f32::NAN;
        let [keys, values, query] = &parts;
        assert!(SampleHead::new(way, 16, keys, values).attend(query, &[0..5; 1]).iter().any(|x| x.is_nan()));
    }
}

#[test]
fn the_rough_exponential_keeps_its_bounds() {
    for cpu in Cpu::all() {
        let exp = |x: f32| dispatch!(cpu, |simd| simd.to_array(softmax::rough_exp(simd, simd.splat(x)))[0]);
        assert!((0..400).map(|at| at as f32 * -0.1).all(|x| (exp(x) / x.exp() - 1.0).abs() < 2e-4));
        assert_eq!([0.0, -42.0, f32::NEG_INFINITY].map(exp), [1.0, 0.0, 0.0]);
    }
}
