//! Fairy2i's decoding at LLaMA-2-7B's shapes, in turns with llama.cpp on the same threads.

use anyhow::Result;
use fairyfuse::bench::{Bench, RandomModel};
use fairyfuse::{Isa, LoadOptions, Model};
use fairyfuse_benches::{Contest, Report, Samples, Table, bars, load, options};

use crate::llama_cpp::{self, LlamaCpp, Task};
use crate::{Arguments, DECODED, decoding, reading};

const OURS: &str = "FairyFuse";

impl Arguments {
    pub fn llama2_7b(&self, change: impl FnOnce(&mut LoadOptions)) -> Result<Model> {
        load(RandomModel::LLAMA2_7B, &options(self.threads, change))
    }

    /// Enters llama.cpp in `contest`, on random weights in each of `mixes`. Returns the labels.
    fn enter_peers(&self, contest: &mut Contest<'_>, mixes: &[&str], task: Task) -> Result<Vec<String>> {
        llama_cpp::set_up(&self.llama_cpp, &["random".as_ref()])?;
        let mut labels = Vec::new();
        for peer in
            mixes.iter().flat_map(|mix| LlamaCpp::new(&self.llama_cpp, "", mix, self.threads).and_other())
        {
            labels.push(peer.label.clone());
            contest.enter(peer.label.clone(), move || peer.time(task));
        }
        Ok(labels)
    }
}

/// A row for each measure, with our speeds and those that they are set against.
pub fn comparison<'a>(rows: impl IntoIterator<Item = (impl AsRef<str>, &'a Samples, &'a Samples)>) -> Table {
    let mut table = Table::new("Measure | Tokens/s | Compared with | Ratio");
    for (measure, ours, theirs) in rows {
        let measure = measure.as_ref();
        table.row(format_args!(
            "{measure} | {:.1} | {:.1} | {}",
            ours.median(),
            theirs.median(),
            ours.over(theirs)
        ));
    }
    table
}

pub fn decode(arguments: &Arguments, report: &Report) -> Result<()> {
    const READ: &str = "a plain read of our weights";
    const NARROW: &str = "`--isa avx2`";
    let best = arguments.llama2_7b(|_| ())?;
    let has_wider = best.isa() == Isa::Avx512;
    let narrow =
        has_wider.then(|| arguments.llama2_7b(|options| options.isa = Some(Isa::Avx2))).transpose()?;

    let mut contest = Contest::default();
    let mut others = arguments.enter_peers(
        &mut contest,
        &["Q4_K_M", "TQ2_0"],
        Task::Decode { tokens: DECODED, depth: 0 },
    )?;
    let mut decoder = Bench::new(&best)?;
    contest.enter(OURS, move || decoding(&mut decoder, 0, DECODED));
    let mut reader = Bench::new(&best)?;
    contest.enter(READ, move || reading(&mut reader, DECODED));
    others.push(READ.into());
    if let Some(model) = &narrow {
        let mut decoder = Bench::new(model)?;
        contest.enter(NARROW, move || decoding(&mut decoder, 0, DECODED));
        others.push(NARROW.into());
    }
    let speeds = contest.run("decode", 3 * arguments.rounds)?;

    report.table(
        "decode",
        &comparison(others.iter().map(|other| (format!("against {other}"), &speeds[OURS], &speeds[other]))),
    )?;
    let mut plot = vec![(OURS.into(), 0, speeds[OURS].clone())];
    plot.extend(
        others.iter().map(|other| (other.clone(), if other == READ { 3 } else { 1 }, speeds[other].clone())),
    );
    let unit =
        format!("tokens per second: LLaMA-2-7B's shapes, {} threads, {}", arguments.threads, best.isa());
    report.plot("decode", &bars(&unit, &plot)?)
}

pub fn depth(arguments: &Arguments, report: &Report) -> Result<()> {
    const DEPTH: usize = 2048;
    let model = arguments.llama2_7b(|_| ())?;
    let mut contest = Contest::default();
    let peers =
        arguments.enter_peers(&mut contest, &["Q4_K_M"], Task::Decode { tokens: DECODED, depth: DEPTH })?;
    let mut bench = Bench::new(&model)?;
    eprintln!("filling the cache with {DEPTH} tokens");
    bench.prefill(DEPTH)?;
    contest.enter(OURS, move || decoding(&mut bench, DEPTH, DECODED));
    let speeds = contest.run("depth", arguments.rounds)?;
    let rows =
        peers.iter().map(|peer| (format!("at depth {DEPTH}, against {peer}"), &speeds[OURS], &speeds[peer]));
    report.table("depth", &comparison(rows))
}
