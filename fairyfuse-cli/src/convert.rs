//! `fairyfuse convert`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;

use crate::arguments::{Converting, at_least, limit_conversions};
use crate::terminal::{self, Meter};

#[derive(Args)]
pub struct Arguments {
    /// A checkpoint folder, a hub id, a GGUF file or ollama:NAME
    #[arg(required_unless_present = "card")]
    source: Option<PathBuf>,
    /// The .fairy file to write
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
    /// Also write a model card, with the source, its licence and the settings [default: README.md beside the output]
    #[arg(long, value_name = "FILE")]
    card: Option<Option<PathBuf>>,
    /// Threads [default: one for each CPU]
    #[arg(long, short, value_name = "N", value_parser = at_least(1))]
    threads: Option<usize>,
    #[command(flatten)]
    converting: Converting,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    limit_conversions(arguments.threads);
    let mut meter = Meter::default();
    let output = &arguments.output;
    let real = |path: &PathBuf| path.canonicalize().ok();
    if real(output).is_some() && real(output) == arguments.converting.calibration.as_ref().and_then(real) {
        bail!(
            "{}: the output would replace an input of this conversion; name another file",
            output.display()
        );
    }
    let (source, card) = match (&arguments.source, arguments.card.clone()) {
        (Some(source), card) => (source.clone(), card),
        // In `--card SOURCE`, the flag has no value.
        (None, Some(Some(source))) => (source, Some(None)),
        (None, _) => bail!("there is nothing to convert; name a checkpoint folder, a hub id or a GGUF file"),
    };
    let mut options = arguments.converting.options()?;
    options.card = card.map(|path| path.unwrap_or_else(|| output.with_file_name("README.md")));
    let summary = fairyfuse::convert(source, output, &options, |progress| meter.report(progress))?;
    let (bits, error) = (summary.bits_per_weight, 100.0 * summary.relative_error);
    let packed = if bits > 0.0 {
        format!(", {bits:.2} bits per weight, relative error {error:.2}%")
    } else {
        String::new()
    };
    terminal::notice(&format!("wrote {}: {}{packed}", output.display(), terminal::size(summary.bytes)));
    Ok(())
}
