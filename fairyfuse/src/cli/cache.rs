//! `fairyfuse cache`.

use anyhow::Result;
use clap::{Args, Subcommand};
use fairyfuse::{CachedModel, cache_folder};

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
        Action::List { json: true } => terminal::line(serde_json::to_string(&CachedModel::list()?)?),
        Action::List { json: false } => list(),
        Action::Remove { names } => remove(names),
    }
}

fn list() -> Result<()> {
    let models = CachedModel::list()?;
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
