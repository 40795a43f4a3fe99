//! FairyFuse against itself: other settings, and other sizes.

use anyhow::Result;
use fairyfuse::bench::{Bench, RandomModel};
use fairyfuse::{ConvertOptions, Model, Prefill, Unroll};
use fairyfuse_benches::{Report, Table, alternate, cores, load, options};

use crate::against_llama_cpp::comparison;
use crate::{Arguments, DECODED, decoding, prefilling, reading};

pub fn settings(arguments: &Arguments, report: &Report) -> Result<()> {
    let block = arguments.llama2_7b(|options| options.unroll = Unroll::Block)?;
    let full = arguments.llama2_7b(|options| options.unroll = Unroll::Full)?;
    let crowded = arguments.llama2_7b(|options| options.threads = Some(4 * cores()))?;
    let mut shapes = RandomModel::LLAMA2_7B;
    shapes.rotated = true;
    let rotated = load(shapes, &options(arguments.threads, |_| ()))?;
    let [mut block, mut full, mut rotated, mut crowded] =
        [Bench::new(&block)?, Bench::new(&full)?, Bench::new(&rotated)?, Bench::new(&crowded)?];
    let [block, full, rotated, crowded] = alternate(
        "settings",
        20 * arguments.rounds,
        [
            &mut || decoding(&mut block, 0, 2),
            &mut || decoding(&mut full, 0, 2),
            &mut || decoding(&mut rotated, 0, 2),
            &mut || decoding(&mut crowded, 0, 2),
        ],
    )?;
    let table = comparison([
        ("`--unroll full` against `block`", &full, &block),
        ("with the transforms of `rotated`, against without", &rotated, &full),
        ("four times as many threads as cores, against the default", &crowded, &full),
    ]);
    report.table("settings", &table)
}

pub fn sizes(arguments: &Arguments, report: &Report) -> Result<()> {
    let base = arguments.llama2_7b(|_| ())?;
    let mut table = Table::new("Shapes | Tokens/s | GB/s | Against 7B's GB/s");
    let mut base = Bench::new(&base)?;
    for (shapes, count) in [(RandomModel::LLAMA2_13B, 4), (RandomModel::LLAMA2_70B, 1)] {
        let model = load(shapes, &options(arguments.threads, |_| ()))?;
        let mut bench = Bench::new(&model)?;
        let bytes = [&base, &bench].map(|bench| bench.bytes_per_token() as f64 / 1e9);
        let [small, large] = alternate(
            shapes.name,
            3 * arguments.rounds,
            [&mut || decoding(&mut base, 0, DECODED / 2), &mut || decoding(&mut bench, 0, count)],
        )?;
        let rate = large.times(bytes[1]);
        let name = shapes.name;
        table.row(format_args!(
            "`{name}` | {:.2} | {:.1} | {}",
            large.median(),
            rate.median(),
            rate.over(&small.times(bytes[0]))
        ));
    }
    report.table("sizes", &table)
}

pub fn gpt2(arguments: &Arguments, report: &Report) -> Result<()> {
    let path = fairyfuse::prepare("openai-community/gpt2", &ConvertOptions::default(), |_| ())?;
    let auto = Model::load(&path, &options(arguments.threads, |_| ()))?;
    let exact = Model::load(&path, &options(arguments.threads, |options| options.prefill = Prefill::Exact))?;
    let [mut decoder, mut reader, mut auto, mut exact] =
        [Bench::new(&auto)?, Bench::new(&auto)?, Bench::new(&auto)?, Bench::new(&exact)?];
    let [decode, read, auto, exact] = alternate(
        "GPT-2",
        3 * arguments.rounds,
        [
            &mut || decoding(&mut decoder, 0, 64),
            &mut || reading(&mut reader, 64),
            &mut || prefilling(&mut auto, 256),
            &mut || prefilling(&mut exact, 256),
        ],
    )?;
    let mut table = Table::new(
        "Decoding, tokens/s | Against a plain read | Prefill of 256, tokens/s | With `--prefill exact`",
    );
    table.row(format_args!("{decode:.0} | {} | {auto:.0} | {exact:.0}", decode.over(&read)));
    report.table("gpt2", &table)
}
