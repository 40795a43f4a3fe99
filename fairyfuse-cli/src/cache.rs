//! `fairyfuse cache`.

use anyhow::Result;
use clap::{Args, Subcommand};
use fairyfuse::{CachedModel, InstalledModel, cache_folder};
use serde_json::json;

use crate::terminal;

#[derive(Args)]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// List the converted models, with their sizes
    #[command(alias = "ls")]
    List {
        /// Print one JSON list
        #[arg(long)]
        json: bool,
        /// Also list the GGUF files that Ollama, Hugging Face's clients and LM Studio keep
        #[arg(long, short)]
        all: bool,
    },
    /// Remove converted models; their sources stay
    #[command(alias = "rm")]
    Remove {
        /// A name from the list, or a source that has one conversion
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
    },
}

pub fn run(arguments: &Arguments) -> Result<()> {
    match &arguments.action {
        Action::List { json: true, all } => list_as_json(*all),
        Action::List { json: false, all } => list(*all),
        Action::Remove { names } => remove(names),
    }
}

fn list_as_json(all: bool) -> Result<()> {
    let mut models: Vec<_> = CachedModel::list()?.iter().map(|model| json!(model)).collect();
    if all {
        models.extend(InstalledModel::list().iter().map(|model| json!(model)));
    }
    terminal::line(json!(models))
}

fn list(all: bool) -> Result<()> {
    let (models, others) = (CachedModel::list()?, InstalledModel::list());
    let width = models.iter().map(|model| model.name.len()).max().unwrap_or(0);
    for CachedModel { name, bytes, source, settings, .. } in &models {
        let origin = match (source, settings) {
            (Some(source), Some(settings)) => format!("{source}: {settings}"),
            _ => "cannot be opened".into(),
        };
        terminal::line(format_args!("{name:<width$}  {:>9}  {origin}", terminal::size(*bytes)))?;
    }
    let total = terminal::size(models.iter().map(|model| model.bytes).sum());
    terminal::notice(&format!("{total} in all, in {}", cache_folder()?.display()));
    if !all && !others.is_empty() {
        terminal::notice(&format!("other programs keep {} more; --all lists them too", others.len()));
    }
    let width = others.iter().map(|model| model.name.len()).max().unwrap_or(0);
    for InstalledModel { name, bytes, program, .. } in others.iter().filter(|_| all) {
        terminal::line(format_args!("{name:<width$}  {:>9}  {program}", terminal::size(*bytes)))?;
    }
    Ok(())
}

/// Removes nothing unless every name is found.
fn remove(names: &[String]) -> Result<()> {
    let mut models = names.iter().map(|name| CachedModel::find(name)).collect::<Result<Vec<_>, _>>()?;
    models.sort_by(|a, b| a.name.cmp(&b.name));
    models.dedup_by(|a, b| a.name == b.name);
    for model in models {
        model.remove()?;
        terminal::notice(&format!("removed {}, which took {}", model.name, terminal::size(model.bytes)));
    }
    Ok(())
}
