//! Decoding at LLaMA-2-7B's shapes, in turns with llama.cpp on the same threads.

use anyhow::Result;
use fairyfuse::bench::{Bench, RandomModel, RandomWeights};
use fairyfuse::{LoadOptions, Model};
use fairyfuse_benches::{Contest, Report, Samples, Table, bars, load, options};

use crate::llama_cpp::{self, LlamaCpp, Task};
use crate::{Arguments, DECODED, decoding, reading};

const OURS: &str = "FairyFuse";
pub const FORMS: [(&str, RandomWeights); 3] = [
    ("Fairy2i", RandomWeights::Fairy2i),
    ("ternary", RandomWeights::Ternary),
    ("binary", RandomWeights::Binary),
];

impl Arguments {
    pub fn llama2_7b(&self, change: impl FnOnce(&mut LoadOptions)) -> Result<Model> {
        load(RandomModel::LLAMA2_7B, &options(self.threads, change))
    }

    pub fn in_7b_shapes(&self, weights: RandomWeights) -> Result<Model> {
        let mut model = RandomModel::LLAMA2_7B;
        model.weights = weights;
        load(model, &options(self.threads, |_| ()))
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
    let models = FORMS.into_iter().map(|(label, weights)| Ok((label, arguments.in_7b_shapes(weights)?)));
    let models = models.collect::<Result<Vec<_>>>()?;
    let mut contest = Contest::default();
    let peers = arguments.enter_peers(&mut contest, &["Q4_K_M"], Task::Decode { tokens: DECODED })?;
    for (label, model) in &models {
        let (mut decoder, mut reader) = (Bench::new(model)?, Bench::new(model)?);
        contest.enter(*label, move || decoding(&mut decoder, 0, DECODED));
        contest.enter(format!("{label}, read"), move || reading(&mut reader, DECODED));
    }
    let speeds = contest.run("decode", 2 * arguments.rounds)?;

    let mut table =
        Table::new("Weights | Tokens/s | Compared with | Its tokens/s | Ratio | Against a plain read");
    for (label, peer) in FORMS.iter().flat_map(|(label, _)| peers.iter().map(move |peer| (*label, peer))) {
        let (ours, theirs, read) = (&speeds[label], &speeds[peer], &speeds[&format!("{label}, read")]);
        table.row(format_args!(
            "{label} | {:.1} | {peer} | {:.1} | {} | {}",
            ours.median(),
            theirs.median(),
            ours.over(theirs),
            ours.over(read)
        ));
    }
    report.table("decode", &table)?;
    let ours = FORMS.map(|(label, _)| (format!("{OURS}, {label}"), 0, speeds[label].clone()));
    let plot: Vec<_> =
        ours.into_iter().chain(peers.iter().map(|peer| (peer.clone(), 1, speeds[peer].clone()))).collect();
    let unit = format!(
        "tokens per second: LLaMA-2-7B's shapes, {} threads, {}",
        arguments.threads,
        models[0].1.isa()
    );
    report.plot("decode", &bars(&unit, &plot)?)
}
