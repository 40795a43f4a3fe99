//! Methods, the file that they write, and the cache.

use std::fs;

use fairyfuse::{ConvertOptions, Method, PackedMatrix, Shape};
use proptest::prelude::*;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use safetensors::SafeTensors;
use serde_json::json;

use crate::kernels::reference;
use crate::support::{Sandbox, TINY, edit_json, fixture, options, seeded};

#[test]
fn the_method_follows_the_signs_of_fairy2i_and_is_always_named() {
    let sandbox = Sandbox::new();
    let method = |name: &str| sandbox.run(&["convert", name, "-o", "out.fairy"]).ok().stderr;
    sandbox.copy(TINY, "plain");
    sandbox.copy(TINY, "My-Fairy2i-W2");
    assert!(method("plain").contains("method fit with the default budget"));
    assert!(method("My-Fairy2i-W2").contains("method phasequant with 2 stages"));
    sandbox.write("plain/qat_modules.py", "");
    assert!(method("plain").contains("method phasequant with 2 stages"));
}

#[test]
fn a_model_is_a_safetensors_file_with_aligned_tensors() {
    let sandbox = Sandbox::new();
    fairyfuse::convert(fixture("llama-odd"), sandbox.path("out"), &ConvertOptions::default(), |_| ())
        .unwrap();
    let bytes = fs::read(sandbox.path("out")).unwrap();
    let file = SafeTensors::deserialize(&bytes).unwrap();
    for (name, tensor) in file.iter().filter(|(name, _)| !name.ends_with(".padding")) {
        assert_eq!((tensor.data().as_ptr().addr() - bytes.as_ptr().addr()) % 64, 0, "{name}");
    }
    assert_eq!(file.tensor("blocks.1.down.planes").unwrap().dtype(), safetensors::Dtype::U8);
}

#[test]
fn conversion_does_not_depend_on_the_threads() {
    let sandbox = Sandbox::new();
    for method in [Method::PhaseQuant, Method::Fit] {
        let options = options(|options: &mut ConvertOptions| options.method = Some(method));
        let [one, many] = [1, 5].map(|threads| {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            pool.install(|| fairyfuse::convert(fixture(TINY), sandbox.path("out"), &options, |_| ()))
                .unwrap();
            fs::read(sandbox.path("out")).unwrap()
        });
        assert!(one == many, "{method}");
    }
}

#[test]
fn a_cached_conversion_is_made_again_only_when_something_changes() {
    let sandbox = Sandbox::new();
    let checkpoint = sandbox.copy(TINY, "checkpoint");
    let converts = |flags: &[&str]| {
        sandbox
            .run(&[&["generate", "-m", "checkpoint", "-n", "1"], flags].concat())
            .ok()
            .stderr
            .contains("converted into")
    };
    assert_eq!([converts(&[]), converts(&[])], [true, false]);
    assert_eq!(
        [converts(&["--stages", "3"]), converts(&["--stages", "3"]), converts(&[])],
        [true, false, false]
    );
    edit_json(&checkpoint.join("generation_config.json"), |config| config["eos_token_id"] = json!(3));
    assert_eq!([converts(&[]), converts(&[])], [true, false]);

    // The same size and modification time, as `cp -p` would leave them.
    let weights = checkpoint.join("model.safetensors");
    let mut bytes = fs::read(&weights).unwrap();
    let time = weights.metadata().unwrap().modified().unwrap();
    bytes[100_000] ^= 1;
    fs::write(&weights, bytes).unwrap();
    fs::File::options().write(true).open(&weights).unwrap().set_modified(time).unwrap();
    assert!(converts(&[]) || !cfg!(unix));
}

/// The relative error of `matrix` as a stand-in for `weights`.
fn error(matrix: &PackedMatrix, weights: &[f32]) -> f64 {
    let inputs = matrix.shape().inputs;
    let mut squared = 0.0;
    for column in 0..inputs {
        let unit: Vec<_> = (0..inputs).map(|at| f32::from(at == column)).collect();
        let found = reference(matrix, &unit).into_iter().zip(weights.chunks(inputs));
        squared += found.map(|(found, row)| (found - f64::from(row[column])).powi(2)).sum::<f64>();
    }
    (squared / weights.iter().map(|&x| f64::from(x).powi(2)).sum::<f64>()).sqrt()
}

proptest! {
    #![proptest_config(seeded(24))]

    /// The bounds are Max's (1960) least errors of a uniform quantiser on a Gaussian, with some room.
    #[test]
    fn fit_comes_near_the_best_uniform_quantiser(outputs in 30..70usize, inputs in 60..100usize, stages in 1..=8usize, seed: u64) {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let weights: Vec<f32> = (0..outputs * inputs).map(|_| (0..12).map(|_| rng.random_range(-0.5..0.5)).sum()).collect();
        let matrix = PackedMatrix::quantize(&weights, Shape::new(outputs, inputs, stages), Method::Fit).unwrap();
        let least = [0.603, 0.345, 0.193, 0.107, 0.059, 0.032, 0.0174, 0.0094][stages - 1];
        // With 4 and 5 stages the grid is uneven, and beats them.
        let room = if matches!(stages, 4 | 5) { 1.0 } else { 1.1 };
        prop_assert!(error(&matrix, &weights) < room * least);
    }
}
