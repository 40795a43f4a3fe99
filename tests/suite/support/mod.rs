//! What the tests share.

mod checkpoint;
pub mod converted;
pub mod mock_hub;
pub mod mock_proxy;
mod sandbox;
pub mod server;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Once;

pub use checkpoint::{edit_header, edit_json, edit_tensors, end_of};
use fairyfuse::{ConvertOptions, Isa, Kernel, LoadOptions, Method, Model};
use proptest::test_runner::{Config, RngSeed};
pub use sandbox::{Outcome, Sandbox, binary, release_binary, signal};
use serde::Deserialize;
pub use server::{Server, column, with};

pub const TINY: &str = "tiny-fairy2i";

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures").join(name)
}

/// Says that something was not tested, past the harness's capture of output.
pub fn skipped(what: &str) {
    let _ = writeln!(std::io::stderr(), "SKIPPED: {what}");
}

/// Property tests run the same cases every time.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(2026), failure_persistence: None, ..Config::default() }
}

/// Every kernel on every instruction set that this CPU has.
pub fn every_kernel() -> Vec<LoadOptions> {
    static SAID: Once = Once::new();
    let (present, absent): (Vec<Isa>, Vec<Isa>) = Isa::ALL.iter().partition(|isa| isa.is_available());
    assert!(!should_have_vector_kernels() || present.len() > 1, "only the portable kernels were found");
    SAID.call_once(|| absent.iter().for_each(|isa| skipped(&format!("the {isa} kernels cannot run here"))));
    let mut pairs: Vec<_> =
        present.into_iter().flat_map(|isa| [(isa, Kernel::Permute), (isa, Kernel::Masked)]).collect();
    if let Ok(only) = std::env::var("FAIRYFUSE_TEST_ISA") {
        assert!(pairs.iter().any(|(isa, _)| isa.to_string() == only), "this CPU lacks {only}");
        // `permute` on AVX2 stays, for the tests that compare it with AVX-512 bit by bit.
        pairs.retain(|&(isa, kernel)| {
            isa.to_string() == only || (isa, kernel) == (Isa::Avx2, Kernel::Permute)
        });
    }
    let pairs = pairs.into_iter();
    pairs
        .map(|(isa, kernel)| {
            options(|options: &mut LoadOptions| (options.isa, options.kernel) = (Some(isa), kernel))
        })
        .collect()
}

/// Those that `keep` accepts. There must be some, unless this CPU or this build has only the portable ones.
pub fn kernels_where(keep: impl Fn(&LoadOptions) -> bool) -> Vec<LoadOptions> {
    let kept: Vec<_> = every_kernel().into_iter().filter(keep).collect();
    assert!(!kept.is_empty() || !should_have_vector_kernels(), "no kernel was found to test");
    kept
}

/// Each way to look bytes up and to multiply them, on each instruction set, with this further `tuning`.
fn back_ends(tuning: &str) -> Vec<LoadOptions> {
    let only = std::env::var("FAIRYFUSE_TEST_ISA").ok();
    let kept = fairyfuse::unstable::back_ends().into_iter().filter(|back_end| {
        back_end.isa == Isa::Avx2 || only.as_ref().is_none_or(|only| *only == back_end.isa.to_string())
    });
    kept.map(|back_end| {
        options(|options: &mut LoadOptions| {
            options.isa = Some(back_end.isa);
            options.tuning = format!("{},{tuning}", back_end.tuning).parse().unwrap();
        })
    })
    .collect()
}

/// Those that look bytes up in any layer, however small.
pub fn byte_kernels() -> Vec<LoadOptions> {
    let mut all = back_ends("entries=bytes");
    if all.is_empty() {
        all =
            kernels_where(|options| options.kernel == Kernel::Permute && options.isa != Some(Isa::Portable));
        all.iter_mut().for_each(|options| options.tuning = "entries=bytes".parse().unwrap());
    }
    if all.is_empty() {
        skipped("tables of bytes, which need vector kernels");
    }
    all
}

/// Those that multiply in every layer, if `int8` is asked for. On NEON that needs `dotprod`.
pub fn int8_kernels() -> Vec<LoadOptions> {
    let all = back_ends("int8-from=64");
    if all.is_empty() {
        assert!(
            !cfg!(target_arch = "x86_64") || !should_have_vector_kernels(),
            "no kernel was found to test"
        );
        skipped("the int8 path, which needs AVX2 or dotprod");
    }
    all
}

/// Found out without the library, so that a fault in its detection cannot turn tests off.
pub fn should_have_vector_kernels() -> bool {
    #[cfg(target_arch = "x86_64")]
    let has_features = is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("fma")
        && is_x86_feature_detected!("f16c");
    #[cfg(not(target_arch = "x86_64"))]
    let has_features = cfg!(target_arch = "aarch64");
    has_features && option_env!("FAIRYFUSE_PORTABLE").is_none_or(|value| ["", "0"].contains(&value))
}

/// The default options of some kind, with a change.
pub fn options<T: Default>(change: impl FnOnce(&mut T)) -> T {
    let mut options = T::default();
    change(&mut options);
    options
}

/// Converts a checkpoint as its `expected.json` assumes.
pub fn phasequant(checkpoint: &Path, sandbox: &Sandbox) -> PathBuf {
    let output = sandbox.path("model.fairy");
    let options = options(|o: &mut ConvertOptions| o.method = Some(Method::PhaseQuant));
    fairyfuse::convert(checkpoint, &output, &options, |_| ()).unwrap();
    output
}

pub fn load(name: &str, options: &LoadOptions) -> Model {
    Model::load(phasequant(&fixture(name), &Sandbox::new()), options).unwrap()
}

/// PyTorch's results for a fixture.
#[derive(Deserialize)]
pub struct Expected {
    pub greedy: Vec<Greedy>,
    pub perplexity: Perplexity,
}

#[derive(Deserialize)]
pub struct Greedy {
    pub prompt: String,
    pub prompt_tokens: Vec<u32>,
    pub tokens: Vec<u32>,
    pub logprobs: Vec<f32>,
    pub margins: Vec<f32>,
    pub text: String,
    pub prompt_logits: Vec<f32>,
}

#[derive(Deserialize)]
pub struct Perplexity {
    pub context: usize,
    pub max_tokens: usize,
    pub value: f64,
}

pub fn expected(name: &str) -> Expected {
    serde_json::from_slice(&std::fs::read(fixture(name).join("expected.json")).unwrap()).unwrap()
}

pub fn largest_difference(a: &[f32], b: &[f32]) -> f32 {
    assert_eq!(a.len(), b.len());
    a.iter().zip(b).map(|(a, b)| (a - b).abs()).max_by(f32::total_cmp).unwrap()
}
