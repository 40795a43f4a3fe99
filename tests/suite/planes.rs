//! The kernels on real planes, against plain arithmetic on the signs that went in.

use fairyfuse::{
    AnyShape, Builtin, Error, FixedLayer, Isa, Kernel, KernelSet, Layer, LoadOptions, PlaneMatrix,
    PlaneScales, Prefill, Shape, Unroll,
};
use half::f16;
use proptest::prelude::*;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::{byte_kernels, every_kernel, int8_kernels, kernels_where, seeded};

fairyfuse::kernels! {
    /// Short last blocks of every length, alone and behind whole blocks.
    struct Ragged;
    shapes = [1 x 1, 70 x 33, 1100 x 150, 64 x 96, 66 x 350, 130 x 256, 3 x 190];
}

fairyfuse::kernels! {
    struct RaggedBlocks;
    unroll = block;
    shapes = [70 x 33, 1100 x 150, 66 x 350];
}

#[derive(Clone, Copy, Debug)]
enum Scaling {
    Tensor,
    Rows,
    Blocks,
}

const SCALINGS: [Scaling; 3] = [Scaling::Tensor, Scaling::Rows, Scaling::Blocks];

/// A matrix, and its weights as the documentation of `PlaneMatrix` defines them.
struct Case {
    matrix: PlaneMatrix,
    weights: Vec<f64>,
}

impl Case {
    fn random(outputs: usize, inputs: usize, spans: &[f32], scaling: Scaling, rng: &mut ChaCha8Rng) -> Self {
        let mut signs = vec![0; outputs * spans.len() * inputs.div_ceil(8)];
        rng.fill_bytes(&mut signs);
        Self::new(outputs, inputs, &signs, spans, scaling, rng)
    }

    fn new(
        outputs: usize,
        inputs: usize,
        signs: &[u8],
        spans: &[f32],
        scaling: Scaling,
        rng: &mut ChaCha8Rng,
    ) -> Self {
        let blocks = inputs.div_ceil(128);
        let scales: Vec<_> =
            (0..outputs * blocks).map(|_| f16::from_f32(rng.random_range(0.5..1.0)).to_f32()).collect();
        let weight = |at: usize| {
            let row = at / inputs;
            let column = at % inputs;
            let scale = scales[match scaling {
                Scaling::Tensor => 0,
                Scaling::Rows => row,
                Scaling::Blocks => row * blocks + column / 128,
            }];
            let signed = spans.iter().enumerate().map(|(plane, &span)| {
                let byte = signs[(row * spans.len() + plane) * inputs.div_ceil(8) + column / 8];
                f64::from(if byte >> (column % 8) & 1 == 1 { -span } else { span })
            });
            f64::from(scale) * signed.sum::<f64>()
        };
        let given = match scaling {
            Scaling::Tensor => PlaneScales::Tensor(scales[0]),
            Scaling::Rows => PlaneScales::Rows(&scales[..outputs]),
            Scaling::Blocks => PlaneScales::Blocks(&scales),
        };
        let matrix =
            PlaneMatrix::from_parts(Shape::new(outputs, inputs, spans.len()), signs, spans, given).unwrap();
        Self { matrix, weights: (0..outputs * inputs).map(weight).collect() }
    }

    fn reference(&self, x: &[f32]) -> Vec<f64> {
        let inputs = self.matrix.shape().inputs;
        let dot = |row: &[f64], x: &[f32]| row.iter().zip(x).map(|(weight, &x)| weight * f64::from(x)).sum();
        x.chunks(inputs).flat_map(|x| self.weights.chunks(inputs).map(move |row| dot(row, x))).collect()
    }

    fn product<K: KernelSet>(&self, options: &LoadOptions, kernels: K, x: &[f32]) -> Vec<f32> {
        let shape = self.matrix.shape();
        let mut layer = Layer::from_planes_with_kernels(self.matrix.clone(), options, kernels).unwrap();
        if options.unroll == Unroll::Full {
            let is_generated = options.kernel == Kernel::Permute && options.isa != Some(Isa::Portable);
            assert_eq!(layer.is_specialised(), is_generated);
        }
        let mut y = vec![f32::NAN; x.len() / shape.inputs * shape.outputs];
        layer.multiply_batch(x, &mut y).unwrap();
        y
    }

    /// Each output is a sum of terms of about the size of the inputs, so errors count against their norm.
    #[track_caller]
    fn assert_close(&self, found: &[f32], x: &[f32], options: &LoadOptions) {
        let Shape { outputs, inputs, .. } = self.matrix.shape();
        for (found, x) in found.chunks(outputs).zip(x.chunks(inputs)) {
            let tolerance =
                norm(x.iter().copied()) * if options.kernel == Kernel::Masked { 2e-5 } else { 8e-3 };
            for (at, (&found, wanted)) in found.iter().zip(self.reference(x)).enumerate() {
                assert!(
                    (f64::from(found) - wanted).abs() <= tolerance,
                    "output {at} is {found}, not {wanted}, with {options:?}"
                );
            }
        }
    }
}

fn norm(values: impl IntoIterator<Item = impl Into<f64>>) -> f64 {
    values.into_iter().map(|x| x.into().powi(2)).sum::<f64>().sqrt()
}

fn random_spans(planes: usize, rng: &mut ChaCha8Rng) -> Vec<f32> {
    (0..planes).map(|plane| rng.random_range(0.5..1.0) / (1 << plane) as f32).collect()
}

/// A declared size serves every number of planes and every scaling.
fn check_set<K: KernelSet + Copy>(kernels: K, planes: &[usize], only: impl Fn(&LoadOptions) -> bool) {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for shape in K::SHAPES {
        for (&planes, &scaling) in planes.iter().zip(SCALINGS.iter().rev().cycle()) {
            let spans = random_spans(planes, &mut rng);
            let case = Case::random(shape.outputs, shape.inputs, &spans, scaling, &mut rng);
            let x: Vec<f32> = (0..shape.inputs).map(|_| rng.random_range(-1.0..1.0)).collect();
            for mut options in kernels_where(&only) {
                options.unroll = Unroll::Full;
                let found = case.product(&options, kernels, &x);
                case.assert_close(&found, &x, &options);
                options.unroll = Unroll::Auto;
                assert_eq!(
                    found,
                    case.product(&options, AnyShape, &x),
                    "{shape} differs from the any-shape kernel"
                );
            }
        }
    }
}

#[test]
fn declared_kernels_match_on_ragged_shapes() {
    check_set(Ragged, &[2, 1, 8, 5], |_| true);
    check_set(RaggedBlocks, &[1, 3, 4], |_| true);
}

#[test]
fn kernels_match_at_the_widths_of_a_real_model() {
    fairyfuse::kernels! { struct Wide; shapes = [128 x 4096, 128 x 11008]; }
    check_set(Wide, &[2, 4], |options| options.kernel == Kernel::Permute);
    let case = Case::random(4096, 4096, &[1.0], Scaling::Rows, &mut ChaCha8Rng::seed_from_u64(0));
    let x: Vec<_> = (0..4096).map(|at| (at as f32).sin()).collect();
    for options in &kernels_where(|options| options.kernel == Kernel::Permute) {
        case.assert_close(&case.product(options, Builtin, &x), &x, options);
    }
}

/// The worst case for the narrow totals: every sign agrees with its activation, which rounds up.
#[test]
fn totals_do_not_overflow() {
    for (byte, value) in [(0x00, 1.0), (0xFF, -1.0), (0x00, -1.0)] {
        let case =
            Case::new(64, 256, &[byte; 2048], &[1.0], Scaling::Tensor, &mut ChaCha8Rng::seed_from_u64(0));
        for x in [[value; 256], std::array::from_fn(|at| value * if at % 32 == 0 { 8159.5 } else { 0.501 })] {
            for options in every_kernel() {
                let found = f64::from(case.product(&options, AnyShape, &x)[0]);
                assert!((found / case.reference(&x)[0] - 1.0).abs() < 0.003, "{found} with {options:?}");
            }
        }
    }
}

/// On binary and ternary spans and on those of `fit`, with inputs that fill the 16-bit lanes to the brim.
#[test]
fn int8_is_close_to_the_reference_and_the_same_everywhere() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    let all_spans: [&[f32]; 6] = [
        &[1.0],
        &[0.5, 0.5],
        &[6.5, 5.0, 3.0],
        &[4.0, 2.5, 2.0, 1.0],
        &[8.0, 5.5, 4.0, 2.0, 1.0],
        &[32.0, 16.0, 8.0, 4.0, 2.0, 1.0],
    ];
    for (index, spans) in all_spans.into_iter().enumerate() {
        let (outputs, inputs) = [(70, 300), (130, 64), (1100, 129)][index % 3];
        let scaling = SCALINGS[(index + index / 3) % 3];
        let value = |at: usize, rng: &mut ChaCha8Rng| match at / inputs {
            0 => 1.0,
            1 => -1.0,
            2 => 0.0,
            3 if at.is_multiple_of(50) => 1e4,
            _ => rng.random_range(-1.0..1.0),
        };
        let x: Vec<f32> = (0..(7 + index) * inputs).map(|at| value(at, &mut rng)).collect();
        let bytes = outputs * spans.len() * inputs.div_ceil(8);
        for case in [
            Case::random(outputs, inputs, spans, scaling, &mut rng),
            Case::new(outputs, inputs, &vec![0x00; bytes], spans, scaling, &mut rng),
            Case::new(outputs, inputs, &vec![0xFF; bytes], spans, scaling, &mut rng),
        ] {
            let mut results = Vec::new();
            for mut options in int8_kernels() {
                let exact = case.product(&options, AnyShape, &x);
                options.prefill = Prefill::Int8;
                let found = case.product(&options, AnyShape, &x);
                assert_ne!(found, exact, "{spans:?} did not take the int8 path");
                for (x, found) in x.chunks(inputs).zip(found.chunks(outputs)) {
                    let wanted = case.reference(x);
                    let error =
                        norm(wanted.iter().zip(found).map(|(wanted, &found)| wanted - f64::from(found)));
                    let typical =
                        norm(x.iter().copied()) * norm(case.weights.iter().copied()) / (inputs as f64).sqrt();
                    assert!(
                        error <= 0.07 * typical || error <= 0.04 * norm(wanted),
                        "{spans:?} on {:?}",
                        options.isa
                    );
                }
                results.push(found);
            }
            assert!(results.windows(2).all(|pair| pair[0] == pair[1]), "two multipliers differ");
        }
    }
}

/// With ranges of columns and short last blocks of every length. Fully unrolled or not, alone or in a batch, and with
/// tiles cut by columns or by tokens, the bits are the same.
#[test]
fn bytes_are_close_to_the_reference_however_the_work_is_divided() {
    fairyfuse::kernels! { struct Ranges; shapes = [70 x 33, 130 x 224, 66 x 1024, 70 x 2240]; }
    let mut rng = ChaCha8Rng::seed_from_u64(4);
    for (index, &Shape { outputs, inputs, .. }) in Ranges::SHAPES.iter().enumerate() {
        let case =
            Case::random(outputs, inputs, &random_spans(index + 1, &mut rng), SCALINGS[index % 3], &mut rng);
        let x: Vec<f32> = (0..33 * inputs).map(|_| rng.random_range(-1.0..1.0)).collect();
        let wanted = case.reference(&x);
        let typical = norm(wanted.iter().copied()) / (wanted.len() as f64).sqrt();
        for mut options in byte_kernels() {
            options.threads = Some(1);
            let found = case.product(&options, AnyShape, &x);
            let is_close =
                |(&found, wanted): (&f32, &f64)| (f64::from(found) - wanted).abs() < 0.06 * typical;
            assert!(found.iter().zip(&wanted).all(is_close), "{inputs} inputs with {options:?}");
            options.unroll = Unroll::Full;
            for (threads, tokens) in [(1, 1), (5, 1), (5, 3), (5, 33)] {
                options.threads = Some(threads);
                let again = case.product(&options, Ranges, &x[..tokens * inputs]);
                assert!(again == found[..tokens * outputs], "{tokens} of {inputs} inputs with {options:?}");
            }
        }
    }
}

#[test]
fn a_batch_gives_each_token_the_bits_that_it_gets_alone() {
    let mut rng = ChaCha8Rng::seed_from_u64(5);
    for (index, (tokens, inputs)) in
        [(2, 32), (3, 190), (13, 224), (8, 256), (25, 130)].into_iter().enumerate()
    {
        let spans = random_spans([8, 3, 2, 4, 1][index], &mut rng);
        let case = Case::random([1100, 70][index % 2], inputs, &spans, SCALINGS[index % 3], &mut rng);
        let x: Vec<f32> = (0..tokens * inputs).map(|_| rng.random_range(-1.0..1.0)).collect();
        for options in kernels_where(|options| options.kernel == Kernel::Permute) {
            let alone: Vec<_> = x.chunks(inputs).flat_map(|x| case.product(&options, AnyShape, x)).collect();
            assert!(case.product(&options, AnyShape, &x) == alone, "{tokens} tokens with {options:?}");
        }
    }
}

#[test]
fn an_input_that_is_not_finite_shows_in_the_output() {
    let case = Case::random(64, 300, &[1.0, 0.5], Scaling::Rows, &mut ChaCha8Rng::seed_from_u64(2));
    let mut int8 = int8_kernels();
    int8.iter_mut().for_each(|options| options.prefill = Prefill::Int8);
    for options in every_kernel().iter().chain(&int8).chain(&byte_kernels()) {
        for bad in [f32::NAN, f32::INFINITY] {
            let mut x = [1.0; 600];
            x[140] = bad;
            assert!(case.product(options, AnyShape, &x)[..64].iter().all(|y| !y.is_finite()), "{options:?}");
        }
    }
}

#[test]
fn parts_that_do_not_fit_are_refused() {
    let shape = Shape::new(2, 9, 1);
    let message = |signs: &[u8], spans: &[f32], scales| {
        PlaneMatrix::from_parts(shape, signs, spans, scales).unwrap_err().to_string()
    };
    assert_eq!(
        message(&[0; 3], &[1.0], PlaneScales::Tensor(1.0)),
        "the buffer of signs has 3 values where 4 are needed"
    );
    assert!(message(&[0; 4], &[], PlaneScales::Tensor(1.0)).contains("spans"));
    assert!(message(&[0; 4], &[1.0], PlaneScales::Rows(&[1.0])).contains("scales"));
    assert!(message(&[0; 4], &[f32::NAN], PlaneScales::Tensor(1.0)).contains("not finite"));
    assert!(message(&[0; 4], &[1.0], PlaneScales::Blocks(&[1.0, 1e6])).contains("65504"));

    let matrix = PlaneMatrix::quantize(&[1.0; 70 * 33], Shape::new(70, 33, 7)).unwrap();
    let options = LoadOptions::default();
    assert!(matches!(
        FixedLayer::<_, 64, 96>::from_planes(matrix.clone(), &options, Ragged),
        Err(Error::Length { .. })
    ));
    let mut y = [0.0; 70];
    FixedLayer::<_, 70, 33>::from_planes(matrix, &options, Ragged).unwrap().multiply(&[1.0; 33], &mut y);
    assert!(y.iter().all(|y| (y - 33.0).abs() < 0.5), "{y:?}");
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn any_shape_matches(
        (outputs, inputs, planes) in (prop_oneof![4 => 1..150usize, 1 => 1000..1200usize], 1..500usize, 1..=8usize),
        (batch, threads) in (1..4usize, 1..5usize),
        scaling in prop::sample::select(&SCALINGS[..]),
        zeros in prop::sample::select(vec![0.0, 0.5, 0.99, 1.0]),
        outliers in prop::sample::select(vec![0.0, 0.01]),
        size in prop::sample::select(vec![1e-12_f32, 1.0, 1e12]),
        seed: u64,
    ) {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let case = Case::random(outputs, inputs, &random_spans(planes, &mut rng), scaling, &mut rng);
        let dense = case.matrix.to_dense();
        prop_assert!(dense.iter().zip(&case.weights).all(|(&found, wanted)| (f64::from(found) - wanted).abs() < 1e-6));

        let mut value = || {
            let factor = if rng.random_bool(zeros) { 0.0 } else if rng.random_bool(outliers) { 10_000.0 } else { 1.0 };
            rng.random_range(-1.0..1.0) * factor * size
        };
        let x: Vec<f32> = (0..batch * inputs).map(|_| value()).collect();
        let mut vectorised = Vec::new();
        for mut options in every_kernel() {
            options.threads = Some(threads);
            let found = case.product(&options, AnyShape, &x);
            case.assert_close(&found, &x, &options);
            options.threads = Some(1);
            prop_assert_eq!(&case.product(&options, AnyShape, &x[..inputs])[..], &found[..outputs]);
            if options.kernel == Kernel::Permute && options.isa != Some(Isa::Portable) {
                vectorised.push(found);
            }
        }
        prop_assert!(vectorised.windows(2).all(|pair| pair[0] == pair[1]), "AVX-512 and AVX2 differ");
    }

    /// The bounds are Max's (1960) least errors of a uniform quantiser on a Gaussian, with some room.
    #[test]
    fn quantize_comes_near_the_best_uniform_quantiser(outputs in 30..70usize, inputs in 60..100usize, planes in 1..=8usize, seed: u64) {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let weights: Vec<f32> = (0..outputs * inputs).map(|_| (0..12).map(|_| rng.random_range(-0.5..0.5)).sum()).collect();
        let found = PlaneMatrix::quantize(&weights, Shape::new(outputs, inputs, planes)).unwrap().to_dense();
        let error = norm(found.iter().zip(&weights).map(|(found, wanted)| found - wanted)) / norm(weights);
        prop_assert!(error < 1.05 * [0.603, 0.345, 0.193, 0.107, 0.059, 0.032, 0.0174, 0.0094][planes - 1]);
    }
}
