//! The flags that several commands share.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::builder::{PossibleValuesParser, RangedU64ValueParser, TypedValueParser};
use clap::{ArgAction, Args, ValueHint};
use fairyfuse::text::{Decoding, read_text};
use fairyfuse::{
    ConvertOptions, Draft, Encoder, Head, Isa, Kernel, KvCache, Level, LoadOptions, Method, Model, Prefill,
    PromptCache, Shape, Tuning, Unroll,
};

use crate::terminal::{self, Meter};

pub const MODEL_HELP: &str = "A .fairy file or a name from `cache list`, or a checkpoint folder, hub id, GGUF file or ollama:NAME, which is converted once and cached";

/// Parses one of the names in `choices` into the value beside it.
pub fn one_of<T: Copy + Send + Sync + 'static>(
    choices: &'static [(&'static str, T)],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices.iter().map(|(name, _)| *name)).try_map(|given| {
        choices.iter().find(|(name, _)| *name == given).map(|(_, value)| *value).ok_or("unknown value")
    })
}

/// Parses a whole number of at least `least`.
pub fn at_least(least: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(least..)
}

/// The library converts on `rayon`'s global pool. Only the first call counts.
pub fn limit_conversions(threads: Option<usize>) {
    /// As many as a model can run on.
    const MOST_THREADS: usize = 1024;
    if let Some(threads @ ..=MOST_THREADS) = threads {
        let _ = rayon::ThreadPoolBuilder::new().num_threads(threads).build_global();
    }
}

/// Whether this binary was built for some model, and not just with the stock kernels.
fn is_specialised() -> bool {
    cfg!(feature = "specialised")
        || option_env!("FAIRYFUSE_SPECIALIZE").is_some_and(|subject| !subject.is_empty())
}

/// A value that `auto` leaves open. Under its own name, clap would take it for an optional flag.
type Auto<T> = Option<T>;

#[derive(Args)]
#[command(next_help_heading = "Running")]
pub struct Running {
    /// Threads, for a conversion too [default: one for each performance core, within affinity and container quotas]
    #[arg(long, short, value_name = "N", value_parser = at_least(1))]
    threads: Option<usize>,
    /// Pin each thread to a CPU, and keep its rows on its own NUMA node
    #[arg(long)]
    pin: bool,
    /// The kernel for packed layers; masked is the paper's
    #[arg(long, default_value = "auto", value_parser = one_of(&[("auto", Kernel::Permute), ("permute", Kernel::Permute), ("masked", Kernel::Masked)]))]
    kernel: Kernel,
    /// The instruction set
    #[arg(long, default_value = "auto", value_parser = one_of(&[("auto", None), ("avx512", Some(Isa::Avx512)), ("avx2", Some(Isa::Avx2)), ("neon", Some(Isa::Neon)), ("portable", Some(Isa::Portable))]))]
    isa: Auto<Isa>,
    /// Where to use fully unrolled kernels: wherever one was compiled and is no slower, everywhere, or nowhere
    #[arg(long, default_value = "auto", value_parser = one_of(&[("auto", Unroll::Auto), ("full", Unroll::Full), ("block", Unroll::Block)]))]
    unroll: Unroll,
    /// The arithmetic for prompts; auto takes int8 where that is faster, except for scoring; exact holds for replies too
    #[arg(long, default_value = "auto", value_parser = one_of(&[("auto", Prefill::Auto), ("exact", Prefill::Exact), ("int8", Prefill::Int8)]))]
    prefill: Prefill,
    /// How keys and values are kept; auto takes int8 for a model in which it costs next to nothing
    #[arg(long, default_value = "auto", value_parser = one_of(&[("auto", KvCache::Auto), ("f16", KvCache::F16), ("int8", KvCache::Int8)]))]
    kv_cache: KvCache,
    /// Changes to the tuned choices of kernel, such as entries=words,int8-from=16. Also bytes=, words= and int8=, which take an instruction
    #[arg(long, value_name = "KEY=VALUE,...")]
    tune: Option<Tuning>,
}

impl Running {
    pub fn options(&self) -> LoadOptions {
        let mut options = LoadOptions::default();
        options.threads = self.threads;
        options.pin = self.pin;
        options.kernel = self.kernel;
        options.isa = self.isa;
        options.unroll = self.unroll;
        options.prefill = self.prefill;
        options.kv_cache = self.kv_cache;
        options.tuning = self.tune.unwrap_or_default();
        options
    }

    /// Makes conversions keep to `--threads` too.
    pub fn limit_conversions(&self) {
        limit_conversions(self.threads);
    }

    pub fn load(&self, path: &Path) -> Result<Model> {
        Ok(load_model(path, &self.options())?)
    }

    /// The same for a model that another is measured against.
    pub fn load_reference(&self, path: &Path) -> Result<Model> {
        let mut options = self.options();
        options.kv_cache = KvCache::F16;
        Ok(load_model(path, &options)?)
    }
}

pub fn load_model(path: &Path, options: &LoadOptions) -> fairyfuse::Result<Model> {
    let model = Model::load(path, options)?;
    if is_specialised() && options.unroll == Unroll::Auto && !model.missing_shapes().is_empty() {
        let missing = shape_list(model.missing_shapes());
        terminal::notice(&format!(
            "this binary is specialised for other shapes; these run on the any-shape kernels: {missing}"
        ));
    }
    Ok(model)
}

#[derive(Args)]
#[command(next_help_heading = "Conversion")]
pub struct Converting {
    /// phasequant for checkpoints trained by Fairy2i, exact for binary, ternary and quantised ones, fit for all others [default: by the checkpoint's looks]
    #[arg(long, value_parser = one_of(&[("phasequant", Method::PhaseQuant), ("fit", Method::Fit), ("exact", Method::Exact)]))]
    method: Option<Method>,
    /// The budget of fit, as the mean bits of all packed weights [default: 4.5, and more for a small model]
    #[arg(long, value_name = "B", conflicts_with = "stages")]
    bits: Option<f64>,
    /// Give every layer this many stages or planes, each one bit per weight [default: 2 for phasequant]
    #[arg(long, value_name = "N")]
    stages: Option<usize>,
    /// The form of the output head [default: quantized]
    #[arg(long, value_parser = one_of(&[("quantized", Head::Quantized), ("dense", Head::Dense)]))]
    head: Option<Head>,
    /// The stages of a quantized head [default: --stages for phasequant; for fit, by the budget, or 7]
    #[arg(long, value_name = "N")]
    head_stages: Option<usize>,
    /// The level of fit [default: rotated, or calibrated with either kind of calibration]
    #[arg(long, value_parser = one_of(&[("grid", Level::Grid), ("rotated", Level::Rotated), ("calibrated", Level::Calibrated)]))]
    level: Option<Level>,
    /// Sample text, with which fit gives a better model at few bits
    #[arg(long, value_name = "TEXT_FILE")]
    pub calibration: Option<PathBuf>,
    /// Let the model write its own sample text
    #[arg(long, conflicts_with = "calibration")]
    self_calibrate: bool,
    /// Merge an adapter into the weights: PEFT's folder, or a GGUF file. May be repeated
    #[arg(long, value_name = "PATH")]
    lora: Vec<PathBuf>,
    /// The encoding of a text file without a byte-order mark, such as windows-1252 [default: UTF-8 or UTF-16]
    #[arg(long, value_name = "NAME", help_heading = "Text files")]
    encoding: Option<String>,
    /// Take a text file's exact bytes, with its byte-order mark and carriage returns
    #[arg(long, conflicts_with = "encoding", help_heading = "Text files")]
    raw: bool,
}

impl Converting {
    pub fn options(&self) -> Result<ConvertOptions> {
        let mut options = ConvertOptions::default();
        options.method = self.method;
        options.stages = self.stages;
        options.bits = self.bits;
        options.self_calibrate = self.self_calibrate;
        options.head = self.head;
        options.head_stages = self.head_stages;
        options.level = self.level;
        options.adapters.clone_from(&self.lora);
        options.calibration = self.calibration.as_deref().map(|path| self.read(path)).transpose()?;
        Ok(options)
    }

    pub fn decoding(&self) -> Decoding {
        if self.raw {
            Decoding::Exact
        } else {
            self.encoding.clone().map_or(Decoding::Detect, Decoding::Named)
        }
    }

    /// Reads any of the command's text files.
    pub fn read(&self, path: &Path) -> Result<String> {
        Ok(read_text(path, &self.decoding())?)
    }

    /// The model file for `model`, converted if need be.
    pub fn prepare(&self, model: &Path) -> Result<PathBuf> {
        prepare(model, &self.options()?)
    }
}

pub fn prepare(model: &Path, options: &ConvertOptions) -> Result<PathBuf> {
    Ok(fairyfuse::prepare(model, options, Meter::reporter())?)
}

/// A model, and how to convert and run it.
#[derive(Args)]
pub struct ModelArguments {
    #[arg(long, short, help = MODEL_HELP, value_hint = ValueHint::AnyPath)]
    pub model: PathBuf,
    #[command(flatten)]
    pub running: Running,
    #[command(flatten)]
    pub converting: Converting,
}

impl ModelArguments {
    pub fn load(&self) -> Result<Model> {
        self.running.limit_conversions();
        self.running.load(&self.converting.prepare(&self.model)?)
    }

    pub fn load_encoder(&self, context: Option<usize>) -> Result<Encoder> {
        self.running.limit_conversions();
        let mut options = self.running.options();
        options.context = context;
        Ok(Encoder::load(self.converting.prepare(&self.model)?, &options)?)
    }
}

/// How a model that is to write is converted and run.
#[derive(Args)]
pub struct Writing {
    #[command(flatten)]
    pub running: Running,
    #[command(flatten)]
    pub converting: Converting,
    /// A small model with the same vocabulary, or Gemma 4's assistant, whose guesses may speed a reply up [default: the model's own drafting head, if it has one]
    #[arg(long, value_name = "MODEL", value_hint = ValueHint::AnyPath, help_heading = "Running")]
    draft: Option<PathBuf>,
    /// Whether to guess at the next tokens where that is faster; the reply is the same either way
    #[arg(long, default_value = "auto", action = ArgAction::Set, value_parser = one_of(&[("auto", true), ("off", false)]), help_heading = "Running")]
    speculate: bool,
    /// The most tokens in a prompt and its reply together [default: all that the model allows]
    #[arg(long, value_name = "N", value_parser = at_least(2), help_heading = "Running")]
    pub context: Option<usize>,
    /// Keep long prompts in this folder, so that no later run computes them again. It then holds what users wrote
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath, help_heading = "Running")]
    prompt_cache: Option<PathBuf>,
    /// The most that the prompt cache holds, in MiB [default: 8192]
    #[arg(long, value_name = "MIB", requires = "prompt_cache", value_parser = at_least(1), help_heading = "Running")]
    prompt_cache_size: Option<usize>,
}

impl Writing {
    /// A checkpoint that `needs_chat_template` and has none is not converted.
    pub fn load(&self, model: &Path, needs_chat_template: bool) -> Result<Model> {
        let path = self.prepare(model, needs_chat_template)?;
        Ok(load_model(&path, &self.options()?)?)
    }

    /// The file of a `model`, converted if need be.
    pub fn prepare(&self, model: &Path, needs_chat_template: bool) -> Result<PathBuf> {
        if self.draft.is_some() && !self.speculate {
            let problem = "--draft has no use with --speculate off; leave one of them out";
            return Err(fairyfuse::Error::InvalidArgument(problem.into()).into());
        }
        self.running.limit_conversions();
        let mut settings = self.converting.options()?;
        settings.needs_chat_template = needs_chat_template;
        prepare(model, &settings)
    }

    /// This converts any draft model.
    pub fn options(&self) -> Result<LoadOptions> {
        let mut options = self.running.options();
        options.context = self.context;
        options.prompt_cache = self.prompt_cache.as_ref().map(|folder| {
            let mut cache = PromptCache::new(folder);
            cache.bytes =
                self.prompt_cache_size.map_or(cache.bytes, |size| (size as u64).saturating_mul(1 << 20));
            cache.notice = terminal::notice;
            cache
        });
        options.draft = match &self.draft {
            Some(small) => Draft::Model(prepare(small, &ConvertOptions::default())?),
            None if self.speculate => Draft::Text,
            None => Draft::Off,
        };
        Ok(options)
    }
}

/// How a model runs, as in `permute kernel, avx512, 8 threads`.
pub fn describe(model: &Model) -> String {
    let threads = model.threads();
    let kernel = if model.uses_kernel() { format!("{} kernel, ", model.kernel()) } else { String::new() };
    format!("{kernel}{}, {threads} thread{}", model.isa(), if threads == 1 { "" } else { "s" })
}

/// Shapes as `kernels!` takes them.
pub fn shape_list(shapes: &[Shape]) -> String {
    shapes.iter().map(Shape::to_string).collect::<Vec<_>>().join(", ")
}
