//! What speculative decoding gains on SmolLM2-1.7B.

use std::sync::mpsc::channel;
use std::time::Instant;

use anyhow::{Result, ensure};
use fairyfuse::batch::{Batch, Capacity, Event, Sequence};
use fairyfuse::{Draft, GenerateOptions, Model, Piece, Schema};
use fairyfuse_benches::{Report, Samples, Table, options};
use serde_json::{Map, json};

use crate::requests::{CODE, EDITING, FORMS, PROSE};
use crate::{Arguments, SMOLLM2, converted};

const SMALL_MODEL: &str = "HuggingFaceTB/SmolLM2-135M-Instruct";
const REPLY: usize = 128;
/// The tokens that a reply writes before the next has its turn. Short turns keep the machine's noise out of the ratios.
const TURN: usize = 16;

type Request = (&'static str, GenerateOptions);

pub fn drafts(arguments: &Arguments, report: &Report) -> Result<()> {
    let path = converted(SMOLLM2)?;
    let load = |draft: &Draft| Model::load(&path, &options(arguments.threads, |it| it.draft = draft.clone()));
    let sources = [Draft::Off, Draft::Text, Draft::Model(converted(SMALL_MODEL)?)];
    let plain = |requests: &[&'static str], temperature| {
        requests.iter().map(|&it| (it, sampled(temperature))).collect()
    };
    let tasks: [(&str, Vec<Request>, usize); 5] = [
        ("editing a text or code", plain(&EDITING, 0.0), 2),
        (
            "a schema with long keys",
            FORMS.iter().map(|(request, keys)| Ok((*request, form(keys)?))).collect::<Result<_>>()?,
            2,
        ),
        ("writing code", plain(&CODE, 0.0), 3),
        ("writing prose", plain(&PROSE, 0.0), 3),
        ("writing prose at temperature 0.7", plain(&PROSE, 0.7), 3),
    ];
    let mut table = Table::new("Task | Tokens/s without drafts | By default | With `--draft` SmolLM2-135M");
    for (task, requests, count) in tasks {
        let mut speeds = [(); 3].map(|()| Samples::default());
        for request in &requests {
            // Each request finds the models as a new process would, with nothing timed yet.
            let models = sources[..count].iter().map(load).collect::<Result<Vec<_>, _>>()?;
            speeds.iter_mut().zip(race(&models, request)?).for_each(|(speeds, speed)| speeds.0.push(speed));
        }
        let [off, rest @ ..] = &speeds;
        let [default, small] =
            rest.each_ref().map(|on| if on.0.is_empty() { String::new() } else { on.over(off).to_string() });
        eprintln!("{task}, by request: {:.2?}", rest.each_ref().map(|on| on.over(off).0));
        table.row(format_args!("{task} | {:.1} | {default} | {small}", off.median()));
    }
    let [mut off, mut on] = [(); 2].map(|()| Samples::default());
    for pair in EDITING.chunks(2) {
        off.0.push(together(&load(&Draft::Off)?, pair)?);
        on.0.push(together(&load(&Draft::Text)?, pair)?);
    }
    table.row(format_args!("editing, for two clients at once | {:.1} | {} | ", off.median(), on.over(&off)));
    report.table("drafts", &table)
}

fn sampled(temperature: f32) -> GenerateOptions {
    let mut options = GenerateOptions::default();
    (options.max_tokens, options.temperature, options.seed) = (REPLY, Some(temperature), Some(1));
    options
}

fn form(keys: &[(&str, &str)]) -> Result<GenerateOptions> {
    let properties: Map<_, _> = keys.iter().map(|&(key, kind)| (key.into(), json!({"type": kind}))).collect();
    let required: Vec<_> = properties.keys().collect();
    let schema = json!({"type": "object", "properties": properties, "required": required, "additionalProperties": false});
    let mut options = sampled(0.0);
    options.schema = Some(Schema::new(schema)?);
    Ok(options)
}

fn prompt(model: &Model, request: &str) -> Result<Vec<u32>> {
    Ok(model
        .tokenizer()
        .encode(&format!("<|im_start|>user\n{request}<|im_end|>\n<|im_start|>assistant\n"))?)
}

/// The tokens per second of each model's reply after its first token. They write in turns.
fn race(models: &[Model], (request, options): &Request) -> Result<Vec<f64>> {
    let prompt = prompt(&models[0], request)?;
    let mut contexts: Vec<_> = models.iter().map(Model::context).collect();
    let mut replies = Vec::new();
    for context in &mut contexts {
        let mut generation = context.generate(&prompt, options)?;
        generation.next().transpose()?;
        replies.push((generation, Vec::<Piece>::new(), 0.0));
    }
    for _ in 0..REPLY.div_ceil(TURN) {
        for (generation, pieces, seconds) in &mut replies {
            let start = Instant::now();
            generation.take(TURN).try_for_each(|piece| piece.map(|piece| pieces.push(piece)))?;
            *seconds += start.elapsed().as_secs_f64();
        }
    }
    ensure!(replies.iter().all(|reply| reply.1 == replies[0].1), "drafts changed the reply");
    Ok(replies.iter().map(|(_, pieces, seconds)| pieces.len() as f64 / seconds).collect())
}

/// The tokens per second of all the replies in a batch, from when each has its first until one ends.
fn together(model: &Model, requests: &[&str]) -> Result<f64> {
    let (mut batch, (sender, events)) = (Batch::new(model, Capacity::default()), channel());
    for request in requests {
        batch.add(Sequence::new(model, &prompt(model, request)?, &sampled(0.0), sender.clone())?);
    }
    let mut started = 0;
    while started < requests.len() && !batch.is_empty() {
        batch.step();
        started += events.try_iter().filter(|event| matches!(event, Event::Started { .. })).count();
    }
    let start = Instant::now();
    while batch.active() == requests.len() {
        batch.step();
    }
    Ok(events.try_iter().count() as f64 / start.elapsed().as_secs_f64())
}
