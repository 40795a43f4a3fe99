//! The kernels against complex arithmetic on codes that are read as `docs/file-format.md` says.

use fairyfuse::unstable::back_ends;
use fairyfuse::{
    AnyShape, Builtin, Isa, Kernel, KernelSet, Layer, LoadOptions, PackedMatrix, Prefill, Shape, Unroll,
};
use proptest::prelude::*;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::{
    byte_kernels, every_kernel, int8_kernels, kernels_where, seeded, should_have_vector_kernels,
};

fairyfuse::kernels! {
    /// Short last blocks of every length, alone and behind whole blocks, in odd and even stage counts.
    struct Ragged;
    shapes = [1 x 1: 1, 70 x 129: 3, 1100 x 300: 5, 64 x 383: 4, 66 x 700: 8, 130 x 512: 6];
}

fairyfuse::kernels! {
    struct RaggedBlocks;
    unroll = block;
    stages = 3;
    shapes = [70 x 129, 1100 x 300: 5, 66 x 700: 2];
}

pub fn random_matrix(shape: Shape, rng: &mut ChaCha8Rng) -> PackedMatrix {
    let mut codes =
        vec![0; shape.outputs.next_multiple_of(64) * shape.inputs.next_multiple_of(64) * shape.stages / 8];
    rng.fill_bytes(&mut codes);
    let scales: Vec<_> = (0..shape.stages)
        .map(|stage| [(); 4].map(|()| rng.random_range(0.5..1.0) / (1 << stage) as f32))
        .collect();
    PackedMatrix::from_parts(shape, &codes, &scales, None).unwrap()
}

/// `U x + W conj(x)`, by walking the codes in the order of the file.
pub fn reference(matrix: &PackedMatrix, x: &[f32]) -> Vec<f64> {
    let Shape { outputs, inputs, stages, .. } = matrix.shape();
    let rows = outputs.div_ceil(2);
    let columns = inputs.div_ceil(2);
    let tiles = rows.div_ceil(32);
    let lines = columns.next_multiple_of(32) / 8;
    let part = |half: usize, column: usize| {
        x.get(half * columns + column).filter(|_| column < columns).map_or(0.0, |&x| f64::from(x))
    };
    let mut y = vec![[0.0; 2]; 32 * tiles];
    let mut codes = matrix.codes().chunks(64);
    for (group, block) in
        (0..tiles).step_by(16).flat_map(|group| (0..lines).step_by(16).map(move |block| (group, block)))
    {
        for (tile, term) in
            (group..tiles.min(group + 16)).flat_map(|tile| (0..2 * stages).map(move |term| (tile, term)))
        {
            let [s_re, s_im] = [0, 1].map(|axis| f64::from(matrix.scales()[term / 2][term % 2 * 2 + axis]));
            // By `p` and `q`: 1, -i, i and -1.
            let weights = [(s_re, 0.0), (0.0, -s_im), (0.0, s_im), (-s_re, 0.0)];
            for (line, bytes) in (block..lines.min(block + 16)).zip(&mut codes) {
                for bit in 0..8 {
                    let re = part(0, 8 * line + bit);
                    let im = part(1, 8 * line + bit) * [1.0, -1.0][term % 2];
                    let products = weights.map(|(w_re, w_im)| [w_re * re - w_im * im, w_re * im + w_im * re]);
                    for byte in 0..32 {
                        let product = products
                            [usize::from(bytes[byte] >> bit & 1 | (bytes[32 + byte] >> bit & 1) << 1)];
                        let y = &mut y[32 * tile + byte % 4 * 8 + byte / 4];
                        *y = [y[0] + product[0], y[1] + product[1]];
                    }
                }
            }
        }
    }
    let gain = |at: usize| matrix.row_gains().map_or(1.0, |gains| f64::from(gains[at]));
    (0..outputs).map(|at| y[at % rows][at / rows] * gain(at)).collect()
}

fn product<K: KernelSet>(matrix: &PackedMatrix, options: &LoadOptions, kernels: K, x: &[f32]) -> Vec<f32> {
    let mut layer = Layer::with_kernels(matrix.clone(), options, kernels).unwrap();
    let shape = matrix.shape();
    if options.unroll == Unroll::Full {
        assert_eq!(layer.is_specialised(), options.isa != Some(Isa::Portable));
    }
    let mut y = vec![f32::NAN; x.len() / shape.inputs * shape.outputs];
    layer.multiply_batch(x, &mut y).unwrap();
    y
}

/// Each output is a sum of terms of about the size of the inputs, so errors count against their norm.
#[track_caller]
fn assert_close(found: &[f32], wanted: &[f64], x: &[f32], options: &LoadOptions) {
    let norm = x.iter().map(|&x| f64::from(x).powi(2)).sum::<f64>().sqrt();
    let tolerance = norm * if options.kernel == Kernel::Masked { 2e-5 } else { 8e-3 };
    for (at, (&found, wanted)) in found.iter().zip(wanted).enumerate() {
        assert!(
            (f64::from(found) - wanted).abs() <= tolerance,
            "output {at} is {found}, not {wanted}, with {options:?}"
        );
    }
}

fn check_set<K: KernelSet + Copy>(kernels: K, only: impl Fn(&LoadOptions) -> bool) {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    assert!(!K::SHAPES.is_empty());
    for &shape in K::SHAPES {
        let matrix = random_matrix(shape, &mut rng);
        let x: Vec<f32> = (0..shape.inputs).map(|_| rng.random_range(-1.0..1.0)).collect();
        let wanted = reference(&matrix, &x);
        for mut options in kernels_where(&only) {
            options.unroll = Unroll::Full;
            let found = product(&matrix, &options, kernels, &x);
            assert_close(&found, &wanted, &x, &options);
            options.unroll = Unroll::Auto;
            assert_eq!(
                found,
                product(&matrix, &options, AnyShape, &x),
                "{shape} differs from the any-shape kernel"
            );
        }
    }
}

/// The other tests run the back ends that the library finds, so one that it overlooked would go untested.
#[test]
fn every_back_end_of_the_cpu_is_found() {
    #[cfg(target_arch = "x86_64")]
    let wanted = {
        let wide = is_x86_feature_detected!("avx512bw");
        [
            (true, "avx2 bytes=vpshufb,int8=vpmaddubsw"),
            (is_x86_feature_detected!("avxvnni"), "avx2 bytes=vpshufb,int8=vpdpbusd"),
            (wide, "avx512 bytes=vpshufb,int8=vpmaddubsw"),
            (wide && is_x86_feature_detected!("avx512vnni"), "avx512 bytes=vpshufb,int8=vpdpbusd"),
            (wide && is_x86_feature_detected!("avx512vbmi"), "avx512 bytes=vpermb,int8=vpmaddubsw"),
        ]
    };
    #[cfg(target_arch = "aarch64")]
    let wanted = [
        (std::arch::is_aarch64_feature_detected!("dotprod"), "neon bytes=tbl,int8=sdot"),
        (std::arch::is_aarch64_feature_detected!("i8mm"), "neon bytes=tbl,int8=smmla"),
    ];
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let wanted: [(bool, &str); 0] = [];
    let found: Vec<_> = back_ends().iter().map(|it| format!("{} {}", it.isa, it.tuning)).collect();
    for (is_there, name) in wanted {
        let is_expected = is_there && should_have_vector_kernels();
        assert_eq!(found.iter().any(|it| it == name), is_expected, "{name} among {found:?}");
    }
}

#[test]
fn the_builtin_kernels_match_at_their_real_size() {
    check_set(Builtin, |options| options.isa != Some(Isa::Portable));
}

#[test]
fn declared_kernels_match_on_ragged_shapes() {
    check_set(Ragged, |_| true);
    check_set(RaggedBlocks, |_| true);
}

/// The worst case for the narrow totals: every sign agrees with its activation, which rounds up.
#[test]
fn totals_do_not_overflow() {
    for (byte, value) in [(0x00, 1.0), (0xFF, -1.0), (0x00, -1.0)] {
        let matrix =
            PackedMatrix::from_parts(Shape::new(64, 256, 1), &[byte; 2048], &[[1.0; 4]], None).unwrap();
        for x in [[value; 256], std::array::from_fn(|at| value * if at % 32 == 0 { 8159.5 } else { 0.501 })] {
            for options in every_kernel() {
                let found = product(&matrix, &options, AnyShape, &x);
                let wanted = reference(&matrix, &x);
                assert!(
                    (f64::from(found[0]) / wanted[0] - 1.0).abs() < 0.003,
                    "{} is not {}",
                    found[0],
                    wanted[0]
                );
            }
        }
    }
}

/// As for real planes.
#[test]
fn bytes_are_close_to_the_reference_however_the_work_is_divided() {
    fairyfuse::kernels! { struct Ranges; shapes = [70 x 65: 1, 130 x 448: 3, 70 x 2430: 2]; }
    let mut rng = ChaCha8Rng::seed_from_u64(4);
    for &shape in Ranges::SHAPES {
        let matrix = random_matrix(shape, &mut rng);
        let x: Vec<f32> = (0..33 * shape.inputs).map(|_| rng.random_range(-1.0..1.0)).collect();
        let wanted: Vec<_> = x.chunks(shape.inputs).flat_map(|x| reference(&matrix, x)).collect();
        let typical = (wanted.iter().map(|y| y * y).sum::<f64>() / wanted.len() as f64).sqrt();
        for mut options in byte_kernels() {
            options.threads = Some(1);
            let found = product(&matrix, &options, AnyShape, &x);
            let is_close =
                |(&found, wanted): (&f32, &f64)| (f64::from(found) - wanted).abs() < 0.06 * typical;
            assert!(found.iter().zip(&wanted).all(is_close), "{shape} with {options:?}");
            options.unroll = Unroll::Full;
            for (threads, tokens) in [(1, 1), (5, 1), (5, 3), (5, 33)] {
                options.threads = Some(threads);
                let again = product(&matrix, &options, Ranges, &x[..tokens * shape.inputs]);
                assert!(
                    again == found[..tokens * shape.outputs],
                    "{tokens} tokens of {shape} with {options:?}"
                );
            }
        }
    }
}

/// The `int8` path, on scales that suit each of its modes, and on inputs that fill its lanes to the brim.
#[test]
fn int8_is_close_to_the_reference() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    let fit = |stages: usize| (0..stages).map(|stage| [1.0 / (1 << stage) as f32; 4]).collect::<Vec<_>>();
    for (shape, scales) in [
        (Shape::new(70, 300, 2), vec![[0.80, 0.82, 0.79, 0.81], [0.36, 0.35, 0.37, 0.34]]),
        (Shape::new(130, 64, 1), fit(1)),
        (Shape::new(1100, 129, 5), fit(5)),
        (Shape::new(64, 700, 6), fit(6)),
    ] {
        let random = random_matrix(shape, &mut rng);
        let x: Vec<f32> = (0..7 * shape.inputs)
            .map(|at| match at / shape.inputs {
                0 => 1.0,
                1 => -1.0,
                2 => 0.0,
                3 if at % 50 == 0 => 1e4,
                _ => rng.random_range(-1.0..1.0),
            })
            .collect();
        for codes in [random.codes(), &vec![0; random.codes().len()]] {
            let matrix = PackedMatrix::from_parts(shape, codes, &scales, None).unwrap();
            let wanted: Vec<_> = x.chunks(shape.inputs).map(|x| reference(&matrix, x)).collect();
            for mut options in int8_kernels() {
                let exact = product(&matrix, &options, AnyShape, &x);
                options.prefill = Prefill::Int8;
                let found = product(&matrix, &options, AnyShape, &x);
                assert_ne!(found, exact, "{shape} did not take the int8 path");
                for ((x, found), wanted) in
                    x.chunks(shape.inputs).zip(found.chunks(shape.outputs)).zip(&wanted)
                {
                    let norm = |x: &mut dyn Iterator<Item = f64>| x.map(|x| x * x).sum::<f64>().sqrt();
                    let error =
                        norm(&mut wanted.iter().zip(found).map(|(wanted, &found)| wanted - f64::from(found)));
                    let typical = norm(&mut x.iter().map(|&x| x.into())) * (shape.outputs as f64).sqrt();
                    assert!(
                        error <= 0.02 * norm(&mut wanted.iter().copied()).max(2.0 * typical),
                        "{shape} on {:?}",
                        options.isa
                    );
                }
            }
        }
    }
}

#[test]
fn an_input_that_is_not_finite_shows_in_the_output() {
    let matrix = random_matrix(Shape::new(64, 300, 2), &mut ChaCha8Rng::seed_from_u64(2));
    for (options, bad) in
        every_kernel().iter().flat_map(|options| [(options, f32::NAN), (options, f32::INFINITY)])
    {
        let mut x = [1.0; 300];
        x[140] = bad;
        let y = product(&matrix, options, AnyShape, &x);
        assert!((0..32).all(|row| !(y[row] + y[32 + row]).is_finite()), "{options:?}");
    }
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn any_shape_matches(
        (outputs, inputs, stages) in (prop_oneof![4 => 1..150usize, 1 => 1000..1200usize], 1..800usize, 1..=8usize),
        (batch, threads) in (1..4usize, 1..5usize),
        zeros in prop::sample::select(vec![0.0, 0.5, 0.99, 1.0]),
        outliers in prop::sample::select(vec![0.0, 0.01]),
        size in prop::sample::select(vec![1e-12_f32, 1.0, 1e12]),
        seed: u64,
    ) {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let matrix = random_matrix(Shape::new(outputs, inputs, stages), &mut rng);
        let mut value = || {
            let factor = if rng.random_bool(zeros) { 0.0 } else if rng.random_bool(outliers) { 10_000.0 } else { 1.0 };
            rng.random_range(-1.0..1.0) * factor * size
        };
        let x: Vec<f32> = (0..batch * inputs).map(|_| value()).collect();
        let wanted: Vec<_> = x.chunks(inputs).map(|x| reference(&matrix, x)).collect();
        let mut vectorised = Vec::new();
        for mut options in every_kernel() {
            options.threads = Some(threads);
            let found = product(&matrix, &options, AnyShape, &x);
            for ((x, found), wanted) in x.chunks(inputs).zip(found.chunks(outputs)).zip(&wanted) {
                assert_close(found, wanted, x, &options);
            }
            options.threads = Some(1);
            prop_assert_eq!(&product(&matrix, &options, AnyShape, &x[..inputs])[..], &found[..outputs]);
            if options.kernel == Kernel::Permute && options.isa != Some(Isa::Portable) {
                vectorised.push(found);
            }
        }
        if vectorised.len() < 2 {
            static SAID: std::sync::Once = std::sync::Once::new();
            SAID.call_once(|| crate::support::skipped("comparing the bits of two instruction sets"));
        }
        prop_assert!(vectorised.windows(2).all(|pair| pair[0] == pair[1]), "AVX-512 and AVX2 differ");
    }
}
