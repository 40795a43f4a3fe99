//! What speculative decoding gains on SmolLM2-1.7B.

use std::time::Instant;

use anyhow::{Result, ensure};
use fairyfuse::{Context, Draft, GenerateOptions, Model};
use fairyfuse_benches::{Report, Table, alternate, options};

use crate::{Arguments, SMOLLM2, converted};

const SMALL_MODEL: &str = "HuggingFaceTB/SmolLM2-135M-Instruct";
const REPLY: usize = 128;

const EDITING: &str = "Correct the spelling of this text, and change nothing else.\n\n\
    The old harbour lies at the mouth of a slow river, and for three hundred years it was the only safe place to land \
    along this coast. Fishing boats still leave before dawn, but most of the warehouses have been turned into flats. \
    Visitors can climb the lighthouse on weekends, if the wether allows it. From the top they can see the salt marshes, \
    where thousands of geese spend the winter. The town council plans to repair the northern pier next spring, and has \
    asked residents for their opinons. A public meeting will be held in the libary on the first Monday of the month.";
const FREE_TEXT: &str = "Write a long story about a lighthouse keeper who finds a letter in a bottle.";

pub fn drafts(arguments: &Arguments, report: &Report) -> Result<()> {
    let path = converted(SMOLLM2)?;
    let load = |draft| Model::load(&path, &options(arguments.threads, |options| options.draft = draft));
    let models = [load(Draft::Off)?, load(Draft::Text)?, load(Draft::Model(converted(SMALL_MODEL)?))?];
    let mut table = Table::new("Task | Drafts | Tokens/s | Without drafts | Ratio");
    for (task, request) in [("editing a text", EDITING), ("writing a story", FREE_TEXT)] {
        let chat = format!("<|im_start|>user\n{request}<|im_end|>\n<|im_start|>assistant\n");
        let prompt = models[0].tokenizer().encode(&chat)?;
        let (_, wanted) = reply(models[0].context(), &prompt)?;
        let speed = |model: &Model| {
            let (speed, text) = reply(model.context(), &prompt)?;
            ensure!(text == wanted, "drafts changed the reply");
            Ok(speed)
        };
        let [off, from_text, from_model] = alternate(
            task,
            arguments.rounds,
            [&mut || speed(&models[0]), &mut || speed(&models[1]), &mut || speed(&models[2])],
        )?;
        for (source, on) in
            [("from the text, the default", from_text), ("`--draft` SmolLM2-135M", from_model)]
        {
            table.row(format_args!(
                "{task} | {source} | {:.1} | {:.1} | {}",
                on.median(),
                off.median(),
                on.over(&off)
            ));
        }
    }
    report.table("drafts", &table)
}

/// The tokens per second of a greedy reply after its first token, and its text.
fn reply(mut context: Context<'_>, prompt: &[u32]) -> Result<(f64, String)> {
    let mut options = GenerateOptions::default();
    options.max_tokens = REPLY;
    let mut generation = context.generate(prompt, &options)?;
    generation.next().transpose()?;
    let start = Instant::now();
    let pieces = generation.map(|piece| Ok(piece?.text)).collect::<Result<Vec<_>>>()?;
    Ok((pieces.len() as f64 / start.elapsed().as_secs_f64(), pieces.concat()))
}
