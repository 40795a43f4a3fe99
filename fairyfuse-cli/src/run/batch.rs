//! `fairyfuse run --batch`.

use std::io::{IsTerminal, stdout};
use std::path::Path;

use anyhow::{Result, bail};
use fairyfuse::Error;
use fairyfuse::batch::{Batch, Capacity};
use fairyfuse::chat::Prompt;

use super::answer::Answer;
use super::requests::{self, Request};
use super::results::Results;
use crate::reply::Replying;
use crate::terminal::{self, Meter};

pub fn run(model: &Path, flags: &Replying, input: &Path, output: Option<&Path>) -> Result<()> {
    let requests = requests::read(input, flags)?;
    let mut results =
        output.map_or_else(|| Ok(Results::default()), |path| Results::resume(path, &requests))?;
    let (done, total) = (results.written, requests.len());
    if done > 0 {
        terminal::notice(&format!("{done} of {total} requests are answered already"));
    }
    if done < total {
        // Lines on the terminal are their own progress.
        let meter = (output.is_some() || !stdout().is_terminal()).then(Meter::default);
        answer(model, flags, &requests, &mut results, meter)?;
    }
    if results.failed > 0 {
        bail!("{} of {total} requests failed; their lines have an `error`", results.failed);
    }
    Ok(())
}

fn answer(
    model: &Path,
    flags: &Replying,
    requests: &[Request],
    results: &mut Results,
    mut meter: Option<Meter>,
) -> Result<()> {
    let (model, template) = flags.load(model)?;
    let remaining = &requests[results.written..];
    let prompts = remaining.iter().map(|request| {
        let Prompt { tokens, options, reader, .. } =
            template.prompt(&model, &request.messages, &request.options)?;
        Ok((tokens, options, reader))
    });
    let mut show = |done: usize| {
        meter.iter_mut().for_each(|meter| meter.show("answering", done as u64, requests.len() as u64))
    };
    show(results.written);
    for (request, reply) in remaining.iter().zip(Batch::new(&model, Capacity::default()).in_order(prompts)) {
        let answer = match reply {
            // This is the machine's fault, so the request is left for the next run.
            Err(error @ Error::Exhausted(_)) => return Err(error.into()),
            reply => reply.map(|(pieces, mut reader)| {
                let mut answer = Answer::default();
                pieces.iter().for_each(|piece| answer.add(&reader.read(piece)));
                answer
            }),
        };
        results.add(&request.label, &answer)?;
        show(results.written);
    }
    Ok(())
}
