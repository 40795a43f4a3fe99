//! What a JSON schema costs a reply, with the time to compile it.

use std::time::Instant;

use anyhow::{Context, Result};
use fairyfuse::{Draft, GenerateOptions, Model, Schema};
use fairyfuse_benches::{Report, Samples, options};
use serde_json::json;

use crate::against_llama_cpp::comparison;
use crate::{Arguments, SMOLLM2, converted};

const TOKENS: usize = 48;

pub fn schemas(arguments: &Arguments, report: &Report) -> Result<()> {
    let model = Model::load(converted(SMOLLM2)?, &options(arguments.threads, |it| it.draft = Draft::Off))?;
    // A model sorts its vocabulary once, for the first schema.
    speeds(&model, 1)?;
    let mut held = Samples::default();
    let mut free = Samples::default();
    for _ in 0..arguments.rounds {
        let [with, without] = speeds(&model, TOKENS)?;
        held.0.push(with);
        free.0.push(without);
    }
    report.table("schemas", &comparison([("with a schema against without", &held, &free)]))
}

/// The difference is less than the machine's noise, so the two replies take turns for every token.
fn speeds(model: &Model, tokens: usize) -> Result<[f64; 2]> {
    let prompt = model.encode_prompt("Ten physicists, as JSON:\n```json\n")?;
    let [mut held_context, mut free_context] = [model.context(), model.context()];
    held_context.feed(&prompt)?;
    free_context.feed(&prompt)?;
    let mut options = GenerateOptions::default();
    let free = free_context.generate(&prompt, &options)?;

    let start = Instant::now();
    let person = json!({
        "type": "object",
        "properties": {"name": {"type": "string"}, "born": {"type": "integer"}, "known_for": {"type": "string", "maxLength": 80}},
        "required": ["name", "born", "known_for"],
    });
    options.schema = Some(Schema::new(json!({"type": "array", "items": person, "minItems": 10}))?);
    let mut replies = [held_context.generate(&prompt, &options)?, free];
    let mut seconds = [start.elapsed().as_secs_f64(), 0.0];
    for _ in 0..tokens {
        for (reply, seconds) in replies.iter_mut().zip(&mut seconds) {
            let start = Instant::now();
            reply.next().context("the reply ended early")??;
            *seconds += start.elapsed().as_secs_f64();
        }
    }
    Ok(seconds.map(|seconds| tokens as f64 / seconds))
}
