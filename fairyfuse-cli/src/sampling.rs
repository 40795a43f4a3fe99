//! The flags that say how tokens are chosen.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::Args;
use fairyfuse::GenerateOptions;
use fairyfuse::text::parse_json;

use crate::arguments::Converting;
use crate::terminal;

pub const JSON_IS_CUT: &str =
    "warning: the JSON was cut short by its limit of tokens or by a stop string; raise -n";

#[derive(Args)]
#[command(next_help_heading = "Sampling (defaults come from the checkpoint)", allow_negative_numbers = true)]
pub struct Sampling {
    /// 0 always takes the likeliest token
    #[arg(long, value_name = "T")]
    temperature: Option<f32>,
    /// Keep the K likeliest tokens; 0 keeps all
    #[arg(long, value_name = "K")]
    top_k: Option<usize>,
    /// Keep the fewest likeliest tokens whose probabilities add up to P
    #[arg(long, value_name = "P")]
    top_p: Option<f32>,
    /// Keep the tokens that are at least P times as likely as the likeliest
    #[arg(long, value_name = "P")]
    min_p: Option<f32>,
    /// Above 1, discourage the tokens that have appeared
    #[arg(long, value_name = "R")]
    repeat_penalty: Option<f32>,
    /// Take this off the logit of each token that the reply has
    #[arg(long, value_name = "P")]
    presence_penalty: Option<f32>,
    /// Take this off a token's logit for each time that the reply has it
    #[arg(long, value_name = "P")]
    frequency_penalty: Option<f32>,
    /// The same seed gives the same text [default: random]
    #[arg(long, value_name = "S")]
    seed: Option<u64>,
    /// End the reply before this text; may be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    stop: Vec<String>,
    /// Make the reply JSON that fits the schema in this file
    #[arg(long, visible_alias = "schema", value_name = "FILE")]
    json_schema: Option<PathBuf>,
}

impl Sampling {
    pub fn options(&self, max_tokens: usize, files: &Converting) -> Result<GenerateOptions> {
        let mut options = GenerateOptions::default();
        options.max_tokens = max_tokens;
        options.temperature = self.temperature;
        options.top_k = self.top_k;
        options.top_p = self.top_p;
        options.min_p = self.min_p;
        options.repeat_penalty = self.repeat_penalty;
        options.presence_penalty = self.presence_penalty.unwrap_or(0.0);
        options.frequency_penalty = self.frequency_penalty.unwrap_or(0.0);
        options.seed = self.seed;
        options.stop.clone_from(&self.stop);
        options.check()?;
        if let Some(path) = &self.json_schema {
            let name = path.display();
            let json = parse_json(&files.read(path)?)
                .map_err(|problem| anyhow!("{name}: it is not JSON ({problem}); mend it"))?;
            if json.is_null() {
                return Err(anyhow!("{name}: a schema is an object, and this is null; mend it"));
            }
            options.set("schema", &json).map_err(|error| anyhow!("{name}: {error}"))?;
            unchecked_formats(&options).iter().for_each(|format| warn_of_unchecked(format));
        }
        Ok(options)
    }
}

pub fn unchecked_formats(options: &GenerateOptions) -> &[&str] {
    options.schema.as_ref().map_or(&[], |schema| schema.unchecked_formats())
}

pub fn warn_of_unchecked(format: &str) {
    terminal::notice(&format!("warning: the format {format} is not checked"));
}
