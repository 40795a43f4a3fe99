//! What a prompt costs that was computed before: by an earlier process, or for another client.

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use fairyfuse::{LoadOptions, Model};
use fairyfuse_benches::{Report, Samples, Table, root};
use serde_json::{Value, json};

use crate::server::Server;
use crate::serving::together;
use crate::{Arguments, converted};

const PREFIX: usize = 4000;
const CLIENTS: u64 = 16;

pub fn prefixes(arguments: &Arguments, report: &Report) -> Result<()> {
    let file = converted(&arguments.model)?;
    let model = Model::load(&file, &LoadOptions::default())?;
    let text = std::fs::read_to_string(root().join("tests/fixtures/text.txt"))?.repeat(50);
    let prefix = model.tokenizer().decode(&model.tokenizer().encode_start(&text, PREFIX)?);
    let folder = tempfile::tempdir()?;
    let mut table = Table::new("Measure | First | Then | Ratio");

    let (first, wanted) = first_token(&file, &prefix, folder.path(), arguments.threads)?;
    let mut later = Samples::default();
    for _ in 0..arguments.rounds {
        let (seconds, found) = first_token(&file, &prefix, folder.path(), arguments.threads)?;
        ensure!(found == wanted, "{found} after a restart, and {wanted} before");
        later.0.push(seconds);
    }
    let share = later.times(first.recip());
    table.row(format_args!(
        "seconds to the first token, and after a restart | {first:.1} | {later:.1} | {share:.3}"
    ));

    let memory = |clients: u64| {
        let server = Server::start(
            &file,
            arguments.threads,
            &["--prompt-cache", &folder.path().display().to_string()],
        )?;
        let answers = together(clients, |index| {
            server.complete(
                &json!({"prompt": format!("{prefix}\n{index}."), "max_tokens": 32, "seed": index})
                    .to_string(),
            )
        })?;
        ensure!(answers.iter().all(|(status, _)| *status == 200), "a request failed");
        server.peak_megabytes()
    };
    let (one, all) = (memory(1)?, memory(CLIENTS)?);
    table.row(format_args!(
        "peak MB with one client, and with {CLIENTS} at once | {one:.0} | {all:.0} | {:.2}",
        all / one
    ));
    report.table("prefixes", &table)
}

/// The seconds that the whole command takes, and its token's log-probability.
fn first_token(model: &Path, prompt: &str, cache: &Path, threads: usize) -> Result<(f64, Value)> {
    let mut command = crate::binary()?.command();
    command.args(["generate", prompt, "-n", "1", "--seed", "1", "--json", "-t", &threads.to_string()]);
    let start = Instant::now();
    let output = command.arg("-m").arg(model).arg("--prompt-cache").arg(cache).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok((start.elapsed().as_secs_f64(), serde_json::from_slice::<Value>(&output.stdout)?["logprobs"].take()))
}
