//! Decoding and prefill, in turns with llama.cpp on the same threads.

use anyhow::Result;
use fairyfuse::unstable::{Bench, RandomModel};
use fairyfuse::{Isa, LoadOptions, Model, Prefill};
use fairyfuse_benches::{Report, Samples, Table, alternate, bars, load, options};

use crate::llama_cpp::LlamaCpp;
use crate::{Arguments, DECODED, decoding, prefilling};

const HEADER: &str = "Measure | Tokens/s | The other's | Ratio | Target";

impl Arguments {
    pub fn llama2_7b(&self, change: impl FnOnce(&mut LoadOptions)) -> Result<Model> {
        load(RandomModel::LLAMA2_7B, &options(self.threads, change))
    }

    fn peer(&self, mix: &str) -> Result<LlamaCpp> {
        LlamaCpp::start(&self.llama_cpp, mix, self.threads)
    }
}

pub fn comparison(rows: &[(&str, &Samples, &Samples, f64)]) -> Table {
    let mut table = Table::new(HEADER);
    for (measure, ours, theirs, target) in rows {
        table.row(format_args!(
            "{measure} | {:.1} | {:.1} | {} | {target}",
            ours.median(),
            theirs.median(),
            ours.over(theirs)
        ));
    }
    table
}

pub fn decode(arguments: &Arguments, report: &Report) -> Result<()> {
    let (mut q4, mut tq2, request) =
        (arguments.peer("Q4_K_M")?, arguments.peer("TQ2_0")?, format!("decode {DECODED} 0"));
    let best = arguments.llama2_7b(|_| ())?;
    let narrow =
        arguments.llama2_7b(|options| options.isa = Some(Isa::Avx2).filter(|isa| isa.is_available()))?;
    let (mut bench, mut narrow_bench, mut reader) =
        (Bench::new(&best)?, Bench::new(&narrow)?, Bench::new(&best)?);
    let [q4, ours, read, tq2, avx2] = alternate(
        "decode",
        3 * arguments.rounds,
        [
            &mut || q4.time(&request),
            &mut || decoding(&mut bench, 0, DECODED),
            &mut || {
                Ok(DECODED as f64 / (0..DECODED).map(|_| reader.read_weights().as_secs_f64()).sum::<f64>())
            },
            &mut || tq2.time(&request),
            &mut || decoding(&mut narrow_bench, 0, DECODED),
        ],
    )?;
    let table = comparison(&[
        ("against Q4_K_M", &ours, &q4, 2.7),
        ("against TQ2_0", &ours, &tq2, 1.7),
        ("against a plain read of the same bytes", &ours, &read, 0.75),
        (&format!("`--isa {}` against Q4_K_M", narrow.isa()), &avx2, &q4, 1.3),
    ]);
    report.table("decode", &table)?;
    let plot = [
        ("llama.cpp Q4_K_M", 1, q4),
        ("llama.cpp TQ2_0", 1, tq2),
        ("FairyFuse", 0, ours),
        ("a plain read of FairyFuse's weights", 3, read),
    ];
    let unit =
        format!("tokens per second: LLaMA-2-7B's shapes, {} threads, {}", arguments.threads, best.isa());
    report
        .plot("decode", &bars(&unit, &plot.map(|(label, colour, samples)| (label.into(), colour, samples)))?)
}

pub fn prefill(arguments: &Arguments, report: &Report) -> Result<()> {
    let mut q4 = arguments.peer("Q4_K_M")?;
    let (auto, exact) =
        (arguments.llama2_7b(|_| ())?, arguments.llama2_7b(|options| options.prefill = Prefill::Exact)?);
    let (mut auto, mut exact) = (Bench::new(&auto)?, Bench::new(&exact)?);
    let [auto, q4, exact] = alternate(
        "prefill",
        arguments.rounds,
        [&mut || prefilling(&mut auto, 512), &mut || q4.time("prefill 512"), &mut || {
            prefilling(&mut exact, 512)
        }],
    )?;
    report.table(
        "prefill",
        &comparison(&[
            ("512 tokens against Q4_K_M", &auto, &q4, 3.0),
            ("the same with `--prefill exact`", &exact, &q4, 1.5),
        ]),
    )
}

pub fn depth(arguments: &Arguments, report: &Report) -> Result<()> {
    const DEPTH: usize = 2048;
    let (mut q4, model) = (arguments.peer("Q4_K_M")?, arguments.llama2_7b(|_| ())?);
    let mut bench = Bench::new(&model)?;
    eprintln!("filling both caches with {DEPTH} tokens");
    bench.prefill(DEPTH)?;
    let [q4, ours] = alternate(
        "depth",
        3 * arguments.rounds,
        [&mut || q4.time(&format!("decode {} {DEPTH}", DECODED / 2)), &mut || {
            decoding(&mut bench, DEPTH, DECODED / 2)
        }],
    )?;
    report.table("depth", &comparison(&[("at depth 2048, against Q4_K_M at that depth", &ours, &q4, 2.7)]))
}
