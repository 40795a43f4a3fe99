//! `fairyfuse generate`.

use std::io::{IsTerminal, stdout};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, anyhow};
use clap::Args;
use fairyfuse::text::parse_json;
use fairyfuse::{FinishReason, GenerateOptions, Generation, Piece, Schema, Token};
use serde::Serialize;

use crate::arguments::{Converting, Writer, describe};
use crate::lines::has_unread_input;
use crate::terminal::{self, Meter};

pub const JSON_IS_CUT: &str =
    "warning: the JSON was cut short by its limit of tokens or by a stop string; raise -n";

#[derive(Args)]
pub struct Arguments {
    /// The text to continue [default: none, so the model starts from its BOS token]
    prompt: Option<String>,
    /// Read the prompt from a file, or from standard input for -
    #[arg(long, short, conflicts_with = "prompt")]
    file: Option<PathBuf>,
    /// The most tokens to generate
    #[arg(short = 'n', long, value_name = "N", default_value_t = 128)]
    max_tokens: usize,
    /// Print one JSON object, with token ids and log-probabilities, in place of the text
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    model: Writer,
    #[command(flatten)]
    sampling: Sampling,
}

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
    #[arg(long, value_name = "FILE")]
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
        options.schema = self.json_schema.as_deref().map(|path| read_schema(path, files)).transpose()?;
        Ok(options)
    }
}

fn read_schema(path: &Path, files: &Converting) -> Result<Schema> {
    let name = path.display();
    let json = parse_json(&files.read(path)?)
        .map_err(|problem| anyhow!("{name}: it is not JSON ({problem}); mend it"))?;
    // Such a file would allow any reply, since a schema may have keys of its own.
    if let Some(key) = ["json_schema", "schema"].into_iter().find(|key| json[key].is_object()) {
        return Err(anyhow!(
            "{name}: the schema is wrapped in `{key}`, as in a request; give the schema alone"
        ));
    }
    let schema = Schema::new(json).map_err(|error| anyhow!("{name}: {error}"))?;
    for format in schema.unchecked_formats() {
        terminal::notice(&format!("warning: the format {format} is not checked"));
    }
    Ok(schema)
}

#[derive(Default, Serialize)]
struct Outcome {
    prompt_tokens: Vec<u32>,
    cached_tokens: usize,
    tokens: Vec<u32>,
    logprobs: Vec<f32>,
    text: String,
    finish_reason: String,
    decode_tokens_per_second: f64,
}

impl Outcome {
    fn add(&mut self, piece: &Piece) {
        self.tokens.extend(piece.token.map(|token| token.id));
        self.logprobs.extend(piece.token.map(|token| token.logprob));
        self.text += &piece.text;
        self.finish_reason.extend(piece.finish.map(|reason| reason.to_string()));
    }
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let options = arguments.sampling.options(arguments.max_tokens, arguments.model.files())?;
    let prompt = match &arguments.file {
        Some(path) => arguments.model.files().read(path)?,
        None => arguments.prompt.clone().unwrap_or_default(),
    };
    let model = arguments.model.load(false)?;
    if has_unread_input() {
        terminal::notice(
            "warning: the text on standard input is not read; give -f - to take the prompt from there",
        );
    }
    let mut context = model.context();
    let mut generation = context.generate(&model.encode_prompt(&prompt)?, &options)?;
    let (prompt_tokens, cached_tokens) = (generation.prompt().to_vec(), generation.reused());
    let mut outcome = Outcome { prompt_tokens, cached_tokens, ..Outcome::default() };
    let mut stopwatch = Stopwatch::start(&generation);
    generation.read_prompt(Meter::reporter())?;
    if !arguments.json && stdout().is_terminal() {
        terminal::text(&prompt)?;
    }

    while let Some(piece) = generation.next() {
        let piece = piece?;
        stopwatch.lap(&generation, piece.token, piece.finish);
        outcome.add(&piece);
        if !arguments.json {
            terminal::text(&piece.text)?;
        }
    }
    outcome.decode_tokens_per_second = stopwatch.speeds().1;
    terminal::line(if arguments.json { serde_json::to_string(&outcome)? } else { String::new() })?;
    if options.schema.is_some() && outcome.finish_reason == FinishReason::Length.to_string() {
        terminal::notice(JSON_IS_CUT);
    }
    terminal::notice(&format!("{stopwatch}; {}", describe(&model)));
    Ok(())
}

/// Times a reply. Its first step runs the prompt, and each later one a token.
pub struct Stopwatch {
    start: Instant,
    /// The tokens of the prompt that run.
    prompt: usize,
    /// Those that need not.
    reused: usize,
    reply: usize,
    drafted: usize,
    /// When each step that chose a token ended.
    seconds: Vec<f64>,
}

impl Stopwatch {
    pub fn start(generation: &Generation<'_, '_>) -> Self {
        let (prompt, reused) = (generation.prompt().len() - generation.reused(), generation.reused());
        Self { start: Instant::now(), prompt, reused, reply: 0, drafted: 0, seconds: Vec::new() }
    }

    pub fn lap(
        &mut self,
        generation: &Generation<'_, '_>,
        token: Option<Token>,
        finish: Option<FinishReason>,
    ) {
        self.drafted = generation.drafted();
        self.reply += usize::from(token.is_some());
        if token.is_some() || finish == Some(FinishReason::Stop) {
            self.seconds.push(self.start.elapsed().as_secs_f64());
        }
    }

    /// The tokens per second of the prompt and of the reply. What was not timed is zero.
    fn speeds(&self) -> (f64, f64) {
        let prompt = self.prompt as f64;
        match self.seconds[..] {
            [] => (0.0, 0.0),
            [first] => (prompt / first, 0.0),
            [first, .., last] => (prompt / first, (self.seconds.len() - 1) as f64 / (last - first)),
        }
    }
}

impl std::fmt::Display for Stopwatch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { prompt, reused, reply, drafted, .. } = self;
        let (prefill, decode) = self.speeds();
        write!(
            f,
            "prompt: {prompt} tokens, {prefill:.1} tokens/s; reply: {reply} tokens, {decode:.1} tokens/s"
        )?;
        if *drafted > 0 {
            write!(f, ", {drafted} of them drafted")?;
        }
        if *reused > 0 { write!(f, "; {reused} more of the prompt were cached") } else { Ok(()) }
    }
}
