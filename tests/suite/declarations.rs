//! What `kernels!` makes of a declaration, and the API that takes its kernels.

use std::collections::BTreeSet;
use std::path::Path;

use fairyfuse::{
    AnyShape, ConvertOptions, Error, KernelSet, Layer, LoadOptions, Method, Model, PackedMatrix, Shape,
    Unroll,
};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use crate::kernels::random_matrix;
use crate::support::{Sandbox, options};

/// Asserts that the macro derives from a fixture's `config.json` just what the loader asks for.
macro_rules! assert_derives {
    ($($config:tt),+) => {$({
        fairyfuse::kernels! { struct ByDefault; config = $config; unroll = block; }
        fairyfuse::kernels! { struct Fitted; config = $config; method = fit; unroll = block; }
        fairyfuse::kernels! { struct Shallow; config = $config; method = fit; stages = 3; unroll = block; }
        let checkpoint = Path::new(env!("CARGO_MANIFEST_DIR")).join($config);
        assert_covers(ByDefault, &checkpoint, Method::PhaseQuant, None);
        assert_covers(Fitted, &checkpoint, Method::Fit, None);
        assert_covers(Shallow, &checkpoint, Method::Fit, Some(3));
    })+};
}

#[track_caller]
fn assert_covers<K: KernelSet>(kernels: K, checkpoint: &Path, method: Method, stages: Option<usize>) {
    let sandbox = Sandbox::new();
    let settings = options(|o: &mut ConvertOptions| (o.method, o.stages) = (Some(method), stages));
    fairyfuse::convert(checkpoint, sandbox.path("model"), &settings, |_| ()).unwrap();
    let plain = Model::load_with(sandbox.path("model"), &LoadOptions::default(), AnyShape).unwrap();
    // A kernel for real planes serves any number of them, so under `fit` only the sizes count.
    let needed = |shapes: &[Shape]| -> BTreeSet<_> {
        shapes
            .iter()
            .map(|shape| (shape.outputs, shape.inputs, (method != Method::Fit).then_some(shape.stages)))
            .collect()
    };
    assert_eq!(needed(K::SHAPES), needed(plain.missing_shapes()), "{} by {method}", checkpoint.display());

    let own = Model::load_with(
        sandbox.path("model"),
        &options(|o: &mut LoadOptions| o.unroll = Unroll::Full),
        kernels,
    )
    .unwrap();
    assert_eq!(own.context().feed(&[1, 300, 400]).unwrap(), plain.context().feed(&[1, 300, 400]).unwrap());
}

#[test]
fn a_config_gives_the_kernels_that_the_loader_asks_for() {
    assert_derives!(
        "fixtures/tiny-fairy2i/config.json",
        "fixtures/llama3/config.json",
        "fixtures/llama-odd/config.json",
        "fixtures/gpt2/config.json",
        "fixtures/mistral/config.json",
        "fixtures/qwen2/config.json",
        "fixtures/qwen3/config.json",
        "fixtures/qwen/bonsai2/config.json",
        "fixtures/qwen/qwen3_5_moe/config.json",
        "fixtures/qwen/qwen3_moe/config.json"
    );
}

#[test]
fn so_it_does_for_every_family() {
    macro_rules! assert_all {
        ($($config:tt),+) => {$({
            fairyfuse::kernels! { struct Own; config = $config; method = fit; unroll = block; }
            assert_covers(Own, &Path::new(env!("CARGO_MANIFEST_DIR")).join($config), Method::Fit, None);
        })+};
    }
    assert_all!(
        "fixtures/families/smollm3/config.json",
        "fixtures/families/granite/config.json",
        "fixtures/families/granite4/config.json",
        "fixtures/families/granite4_moe/config.json",
        "fixtures/families/gemma3/config.json",
        "fixtures/families/gemma4/config.json",
        "fixtures/families/gemma4_e/config.json",
        "fixtures/families/gemma4_moe/config.json",
        "fixtures/families/gpt_oss/config.json",
        "fixtures/families/phi3/config.json",
        "fixtures/families/ministral3/config.json",
        "fixtures/families/lfm2/config.json",
        "fixtures/families/lfm2_moe/config.json",
        "fixtures/families/lfm3/config.json"
    );
}

#[test]
fn the_macro_and_the_engine_have_the_same_limits() {
    fairyfuse::kernels! { struct Largest; unroll = block; shapes = [1048576 x 1: 1, 1 x 131072: 8]; }
    for &shape in Largest::SHAPES {
        let matrix = random_matrix(shape, &mut ChaCha8Rng::seed_from_u64(0));
        assert!(
            Layer::with_kernels(matrix, &options(|o: &mut LoadOptions| o.unroll = Unroll::Full), Largest)
                .is_ok()
        );
    }
    // `fairyfuse-macros/tests/ui/shapes.rs` has the macro refuse these.
    for shape in [
        Shape::new(1_048_577, 64, 2),
        Shape::new(64, 131_073, 2),
        Shape::new(64, 64, 9),
        Shape::new(4096, 0, 2),
    ] {
        assert!(matches!(PackedMatrix::from_parts(shape, &[], &[], None), Err(Error::InvalidArgument(_))));
    }
}

#[test]
fn a_wrong_length_is_an_error_with_both_sizes() {
    let matrix = random_matrix(Shape::new(6, 10, 2), &mut ChaCha8Rng::seed_from_u64(0));
    let mut layer = Layer::new(matrix, &LoadOptions::default()).unwrap();
    let message = |result: fairyfuse::Result<()>| result.unwrap_err().to_string();
    assert_eq!(
        message(layer.multiply(&[0.0; 20], &mut [0.0; 12])),
        "the input has 20 values where 10 are needed"
    );
    assert_eq!(
        message(layer.multiply_batch(&[0.0; 20], &mut [0.0; 6])),
        "the output has 6 values where 12 are needed"
    );
    assert!(layer.multiply_batch(&[], &mut []).is_ok());
}

#[test]
fn the_binary_lists_its_shapes_and_prints_a_models_declaration() {
    let sandbox = Sandbox::with_model();
    let version = sandbox.run(&["--version"]).ok().stdout;
    assert!(
        ["4096 x 4096: 2", "11008 x 4096: 2", "4096 x 11008: 2", "32000 x 4096: 2"]
            .iter()
            .all(|shape| version.contains(shape))
    );
    let declaration = "shapes = [128 x 128: 2, 352 x 128: 2, 128 x 352: 2, 512 x 128: 2];";
    assert!(sandbox.run(&["inspect", "model.fairy"]).ok().stdout.contains(declaration));
}
