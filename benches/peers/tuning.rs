//! Measures the rows of the table of tuned choices that this CPU can run, and the `int8` product against its peak.

use std::time::Instant;

use anyhow::Result;
use fairyfuse::unstable::{BackEnd, back_ends};
use fairyfuse::{Layer, LoadOptions, PackedMatrix, PlaneMatrix, PlaneScales, Prefill, Shape, Unroll};
use fairyfuse_benches::{Contest, Report, Samples, Table, alternate, options};
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::Arguments;

/// Rows and columns of a layer. The built-in kernels have that size.
const SIZE: usize = 4096;
/// Bytes of weights in a timing of few tokens, so that they come from memory as a model's do.
const COLD_BYTES: usize = 96 << 20;
const TOKENS: [usize; 12] = [2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 64, 256];

#[derive(Clone, Copy)]
enum Weights {
    Planes(usize),
    Stages(usize),
}

const WEIGHTS: [(&str, Weights); 7] = [
    ("binary", Weights::Planes(1)),
    ("ternary", Weights::Planes(2)),
    ("3 planes", Weights::Planes(3)),
    ("4 planes", Weights::Planes(4)),
    ("5 planes", Weights::Planes(5)),
    ("1 stage", Weights::Stages(1)),
    ("2 stages", Weights::Stages(2)),
];

/// Copies of a layer of random weights.
struct Layers(Vec<Layer>);

impl Layers {
    fn new(weights: Weights, options: &LoadOptions) -> Result<Self> {
        let (Weights::Planes(bits) | Weights::Stages(bits)) = weights;
        let shape = Shape::new(SIZE, SIZE, bits);
        let mut codes = vec![0; SIZE * SIZE * bits / 8];
        ChaCha8Rng::seed_from_u64(0).fill_bytes(&mut codes);
        let copies = 0..COLD_BYTES / codes.len();
        let layers: fairyfuse::Result<_> = match weights {
            Weights::Planes(_) => {
                let spans: Vec<_> = match bits {
                    // Few models have two planes and are not ternary.
                    2 => vec![0.5; 2],
                    _ => (0..bits).map(|plane| 0.5_f32.powi(plane as i32)).collect(),
                };
                let scales = PlaneScales::Blocks(&vec![0.01; SIZE * SIZE / 128]);
                let matrix = PlaneMatrix::from_parts(shape, &codes, &spans, scales)?;
                copies.map(|_| Layer::from_planes(matrix.clone(), options)).collect()
            }
            Weights::Stages(_) => {
                let matrix = PackedMatrix::from_parts(shape, &codes, &[[0.02; 4], [0.01; 4]][..bits], None)?;
                copies.map(|_| Layer::new(matrix.clone(), options)).collect()
            }
        };
        Ok(Self(layers?))
    }

    /// Products of a weight and an input per second.
    fn speed(&mut self, tokens: usize) -> Result<f64> {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        let x: Vec<_> = (0..tokens * SIZE).map(|_| rng.random_range(-1.0..1.0)).collect();
        let mut y = x.clone();
        let count = self.0.len().min(512 / tokens);
        let start = Instant::now();
        for layer in &mut self.0[..count] {
            layer.multiply_batch(&x, &mut y)?;
        }
        Ok((count * tokens * SIZE * SIZE) as f64 / start.elapsed().as_secs_f64())
    }
}

impl Arguments {
    fn layers(
        &self,
        back_end: &BackEnd,
        weights: Weights,
        tuning: &str,
        change: fn(&mut LoadOptions),
    ) -> Result<Layers> {
        let mut options = options(self.threads, change);
        options.isa = Some(back_end.isa);
        options.tuning = format!("{},{tuning}", back_end.tuning).parse()?;
        Layers::new(weights, &options)
    }
}

pub fn tuning(arguments: &Arguments, report: &Report) -> Result<()> {
    let mut table = Table::new(
        "Back end | Weights | Bytes over words | Full over block: bytes | words | `int8` wins from | \
         256 tokens, G/s: bytes | `int8` | Of its peak",
    );
    for back_end in back_ends() {
        for (name, weights) in WEIGHTS {
            let cells =
                [one_token(arguments, &back_end, weights)?, many_tokens(arguments, &back_end, weights)?];
            table.row(format_args!(
                "{} `{}` | {name} | {}",
                back_end.isa,
                back_end.tuning,
                cells.join(" | ")
            ));
        }
    }
    report.table("tuning", &table)
}

fn one_token(arguments: &Arguments, back_end: &BackEnd, weights: Weights) -> Result<String> {
    // The built-in kernels are for two stages.
    let can_unroll = !matches!(weights, Weights::Stages(1));
    let full: fn(&mut LoadOptions) =
        if can_unroll { |options| options.unroll = Unroll::Full } else { |_| () };
    let mut contest = Contest::default();
    let words = back_end.words.iter().map(|lookup| (*lookup, format!("entries=words,words={lookup}")));
    for (label, tuning) in words.chain([("bytes", "entries=bytes".into())]) {
        for (unroll, change) in [("full", full), ("block", |options| options.unroll = Unroll::Block)] {
            let mut layers = arguments.layers(back_end, weights, &tuning, change)?;
            contest.enter(format!("{label} {unroll}"), move || layers.speed(1));
        }
    }
    let speeds = contest.run("one token", 6 * arguments.rounds)?;
    let ratio = |a: &str, b: &str| format!("{:.2}", speeds[a].over(&speeds[b]).median());
    let unrolling = |label: &str| {
        if can_unroll { ratio(&format!("{label} full"), &format!("{label} block")) } else { "".into() }
    };
    let by_words = |cell: &dyn Fn(&str) -> String| {
        let named = |lookup: &&str| {
            if back_end.words.len() > 1 { format!("{} `{lookup}`", cell(lookup)) } else { cell(lookup) }
        };
        back_end.words.iter().map(named).collect::<Vec<_>>().join(", ")
    };
    let over_words = by_words(&|lookup| ratio("bytes block", &format!("{lookup} block")));
    Ok(format!("{over_words} | {} | {}", unrolling("bytes"), by_words(&unrolling)))
}

fn many_tokens(arguments: &Arguments, back_end: &BackEnd, weights: Weights) -> Result<String> {
    let mut bytes = arguments.layers(back_end, weights, "entries=bytes", |_| ())?;
    let mut int8 =
        arguments.layers(back_end, weights, "int8-from=2", |options| options.prefill = Prefill::Int8)?;
    let mut from = None;
    let mut longest: [Samples; 3] = Default::default();
    for tokens in TOKENS {
        let peak = &mut || Ok(arguments.threads as f64 * back_end.peak());
        longest = alternate(
            "many tokens",
            arguments.rounds,
            [&mut || bytes.speed(tokens), &mut || int8.speed(tokens), peak],
        )?;
        from = (longest[1].over(&longest[0]).median() > 1.0).then(|| from.unwrap_or(tokens));
    }
    let [bytes, int8, peak] = longest;
    Ok(format!(
        "{} | {:.0} | {:.0} | {:.2}",
        from.map_or("never".into(), |tokens| tokens.to_string()),
        bytes.median() / 1e9,
        int8.median() / 1e9,
        int8.over(&peak).median()
    ))
}
