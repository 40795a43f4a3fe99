//! What the caller asks of a conversion, and what is chosen where the caller is silent.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_128;

use super::budget::{LEAST_DEFAULT_BITS, MOST_FAST_PLANES};
use crate::cancel::Cancel;
use crate::error::{Error, Result};
use crate::format::{Config, Conversion};
use crate::kernel::Shape;
use crate::layer::MOST_SHORT_WEIGHTS;
use crate::progress::{Progress, Report};
use crate::quantize::Method;
use crate::source::{AdapterFiles, Destination, Source};

/// Goes up whenever the same source and settings would give another file, which outdates the cache.
const REVISION: u32 = 11;
/// The planes of the head under `fit`, where no budget chooses them. They cost less than 0.5% in perplexity.
pub(super) const FIT_HEAD_STAGES: usize = 7;

/// How to convert a checkpoint. Whatever is left out is chosen to suit it.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// let mut options = fairyfuse::ConvertOptions::default();
/// options.bits = Some(5.0);
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct ConvertOptions {
    /// By default, PhaseQuant for a checkpoint that looks like Fairy2i's, `exact` for one whose weights are binary,
    /// ternary or quantised already, and `fit` for any other. Stages, bits, a level or calibration also ask for `fit`.
    pub method: Option<Method>,
    /// The stages or planes of every layer but the head, from 1 to 8. By default PhaseQuant has 2, and `fit`
    /// spends a budget of [`bits`](Self::bits).
    pub stages: Option<usize>,
    /// The budget of `fit`: the mean bits of all packed weights, with their scales and the head. The layers
    /// that matter most get the most planes. By default 4.5, and more for a small model.
    pub bits: Option<f64>,
    /// Quantised by default.
    pub head: Option<Head>,
    /// The stages of a quantised head. By default those of the other layers for PhaseQuant. For `fit` they
    /// come out of the budget, or are 7 beside [`stages`](Self::stages).
    pub head_stages: Option<usize>,
    /// The level of `fit`. By default [`Level::Rotated`], or with either kind of calibration [`Level::Calibrated`].
    pub level: Option<Level>,
    /// A text like those that the model will see. Up to 8,192 tokens of it are used.
    pub calibration: Option<String>,
    /// Whether the model writes its own calibration text.
    pub self_calibrate: bool,
    /// Whether to refuse a checkpoint without a chat template, before the long work. It makes no difference to the file.
    pub needs_chat_template: bool,
    /// LoRAs to merge into the weights. Each is PEFT's folder or a GGUF file.
    pub adapters: Vec<PathBuf>,
    /// Where [`convert`](crate::convert) is to write a model card for the hub. It replaces no file but an earlier such card.
    pub card: Option<PathBuf>,
    /// A handle with which any thread can stop the download or the conversion. No output is then written.
    pub cancel: Option<Cancel>,
}

/// How much work `fit` puts in. Each level adds to the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Level {
    /// Rounds each row to its best grid.
    Grid,
    /// Adds a rotation of the input, and passes each column's error on to the others. A short built-in text
    /// shows what the inputs are like.
    Rotated,
    /// Adds a longer text, which shows the inputs better.
    Calibrated,
}

/// The form of the output head.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Head {
    /// Packed, as the other linear layers are.
    Quantized,
    /// In floating point.
    Dense,
}

impl ConvertOptions {
    pub(super) fn check(&self) -> Result<()> {
        [self.stages, self.head_stages]
            .into_iter()
            .flatten()
            .try_for_each(|stages| Shape::new(1, 1, stages).check().map(drop))?;
        let calibrates = self.calibration.is_some() || self.self_calibrate;
        let problem = if self.head == Some(Head::Dense) && self.head_stages.is_some() {
            "a dense head has no stages; leave one of the two out"
        } else if self.bits.is_some() && self.stages.is_some() {
            "a budget of bits chooses the stages of each layer; leave one of the two out"
        } else if self.bits.is_some_and(|bits| !(1.0..=16.0).contains(&bits)) {
            "the budget must be from 1 to 16 bits per weight"
        } else if self.calibration.is_some() && self.self_calibrate {
            "a model that calibrates itself takes no calibration text; leave one of the two out"
        } else if self.level.is_some_and(|level| (level == Level::Calibrated) != calibrates) {
            "the calibrated level needs a calibration text or self-calibration, and no other level takes one"
        } else {
            return Ok(());
        };
        Err(Error::InvalidArgument(problem.into()))
    }

    /// The file at `path` that they are to make. `remedy` says how to send it elsewhere.
    pub(super) fn destination<'a>(&'a self, path: &'a Path, remedy: &'static str) -> Destination<'a> {
        let bits = self.bits.or(self.stages.map(|stages| stages as f64)).unwrap_or(LEAST_DEFAULT_BITS);
        Destination { path, bits, remedy, is_optional: false, cancel: self.cancel.as_ref() }
    }

    /// Whether they leave everything about the file to be chosen.
    pub(super) fn are_default(&self) -> bool {
        Self { needs_chat_template: false, cancel: None, ..self.clone() } == Self::default()
    }
}

/// How many stages or planes a packed layer gets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stages {
    Fixed(usize),
    /// Its share of the budget.
    Budgeted,
}

/// What `fit` sees beside its built-in text.
#[derive(Clone, Copy)]
pub(super) enum CalibrationText<'a> {
    None,
    Given(&'a str),
    /// What the model itself writes.
    Own,
}

/// Whether matrices that are binary, ternary or quantised already are repacked as they are.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Repacking {
    Never,
    WhereFound,
    /// The model must be such. Its few other matrices go through `fit` without any sample text.
    Required,
}

#[derive(Clone, Copy)]
pub(super) struct Settings<'a> {
    /// Whether the caller named the method.
    is_asked: bool,
    has_asked_for_head: bool,
    pub repacking: Repacking,
    /// Whether matrices in floats stay so.
    pub keeps_floats: bool,
    /// The level of `fit`, or none for PhaseQuant.
    pub level: Option<Level>,
    pub stages: Stages,
    /// The head's stages, if it is packed.
    pub head_stages: Option<Stages>,
    /// The budget, unless the model's size is to choose it.
    pub bits: Option<f64>,
    pub calibration: CalibrationText<'a>,
    pub needs_chat_template: bool,
}

impl<'a> Settings<'a> {
    /// For a model that is to write its own calibration text: close to the checkpoint, and fast to run.
    pub const AUTHOR: Self = Self {
        is_asked: true,
        has_asked_for_head: false,
        repacking: Repacking::Never,
        keeps_floats: false,
        level: Some(Level::Rotated),
        stages: Stages::Fixed(6),
        head_stages: Some(Stages::Fixed(FIT_HEAD_STAGES)),
        bits: None,
        calibration: CalibrationText::None,
        needs_chat_template: false,
    };

    pub fn choose(source: &Source, options: &'a ConvertOptions) -> Result<Self> {
        Self::new(options.method.unwrap_or(suited_method(source)), options)
    }

    /// These settings, for a model that has turned out to need no quantiser.
    pub fn for_repacking(self) -> Self {
        let head_stages = match self.head_stages {
            Some(Stages::Budgeted) => Some(Stages::Fixed(FIT_HEAD_STAGES)),
            asked => asked,
        };
        Self { repacking: Repacking::Required, stages: Stages::Fixed(MOST_FAST_PLANES), head_stages, ..self }
    }

    /// These settings, for a model of `config`. Errors in an encoder's weights show in its vectors, so by default a small
    /// one keeps them, and a large one has as many planes as prompts allow.
    pub fn for_model(self, config: &Config) -> Result<Self> {
        let is_small = config.weights() <= MOST_SHORT_WEIGHTS;
        let problem = match self.calibration {
            _ if config.pooling.is_none() => return Ok(self),
            CalibrationText::Own => {
                "an encoder writes no text, so it cannot calibrate itself; give it a calibration text"
            }
            _ if self.has_asked_for_head => "an encoder has no output head; leave its settings out",
            _ if is_small && self.repacking != Repacking::Never => {
                return Ok(Self { keeps_floats: true, ..self });
            }
            _ if self.has_default_budget() => {
                return Ok(Self { stages: Stages::Fixed(MOST_FAST_PLANES), ..self });
            }
            _ => return Ok(self),
        };
        Err(Error::InvalidArgument(problem.into()))
    }

    /// The method is always named, since the wrong one gives a bad model and no error.
    /// `kind` says what the weights are, if they need no quantiser.
    pub fn announce(&self, source: &Source, kind: Option<&str>, report: Report<'_>) {
        let method = self.method();
        let why = match &source.fairy2i_sign {
            _ if self.is_asked => "as asked".into(),
            _ if method == Method::Exact => format!("because its weights are {}", kind.unwrap_or_default()),
            Some(sign) => format!("because it looks like a Fairy2i checkpoint: {sign}"),
            None => "because nothing marks it as a Fairy2i checkpoint".into(),
        };
        let size = match (self.stages, self.bits) {
            _ if method == Method::Exact => String::new(),
            (Stages::Fixed(stages), _) => format!(" with {stages} stages"),
            (Stages::Budgeted, Some(bits)) => format!(" with a budget of {bits} bits"),
            (Stages::Budgeted, None) => " with the default budget".into(),
        };
        let at = self.level_name().map(|level| format!(" at the {level} level")).unwrap_or_default();
        report(Progress::Notice(&format!("{}: method {method}{size}{at}, {why}", source.name)));
        self.warn(source, report);
    }

    pub fn warn(&self, source: &Source, report: Report<'_>) {
        if let Some(warning) = self.warning(suited_method(source)) {
            report(Progress::Notice(&format!("warning: {warning}")));
        }
    }

    fn new(method: Method, options: &'a ConvertOptions) -> Result<Self> {
        let calibration = match &options.calibration {
            Some(text) => CalibrationText::Given(text),
            None if options.self_calibrate => CalibrationText::Own,
            None => CalibrationText::None,
        };
        let calibrates = !matches!(calibration, CalibrationText::None);
        let level = options.level.or(calibrates.then_some(Level::Calibrated));
        if method == Method::PhaseQuant && (level.is_some() || options.bits.is_some()) {
            let problem =
                "phasequant has no levels, no calibration and no budget of bits; leave them out, or use fit";
            return Err(Error::InvalidArgument(problem.into()));
        }
        let shapes_the_fit = level.is_some() || options.bits.is_some() || options.stages.is_some();
        let repacking = match method {
            Method::Exact if shapes_the_fit => {
                let problem = "exact has no stages, levels, calibration or budget of bits to set; leave them out, or use fit";
                return Err(Error::InvalidArgument(problem.into()));
            }
            Method::Exact => Repacking::Required,
            Method::Fit if options.method.is_none() && !shapes_the_fit => Repacking::WhereFound,
            _ => Repacking::Never,
        };
        let (stages, default_head) = match (method, options.stages) {
            (Method::PhaseQuant, stages) => {
                (Stages::Fixed(stages.unwrap_or(2)), Stages::Fixed(stages.unwrap_or(2)))
            }
            (_, Some(stages)) => (Stages::Fixed(stages), Stages::Fixed(FIT_HEAD_STAGES)),
            (_, None) => (Stages::Budgeted, Stages::Budgeted),
        };
        let head_stages = options.head_stages.map_or(default_head, Stages::Fixed);
        Ok(Self {
            is_asked: options.method.is_some(),
            has_asked_for_head: options.head.is_some() || options.head_stages.is_some(),
            repacking,
            keeps_floats: false,
            level: (method != Method::PhaseQuant).then(|| level.unwrap_or(Level::Rotated)),
            stages,
            head_stages: (options.head != Some(Head::Dense)).then_some(head_stages),
            bits: options.bits,
            calibration,
            needs_chat_template: options.needs_chat_template,
        })
    }

    /// What is known to ruin a model. `docs/models.md` has the figures.
    fn warning(&self, suited: Method) -> Option<&'static str> {
        let bits = match self.stages {
            Stages::Fixed(stages) => stages as f64,
            Stages::Budgeted => self.bits.unwrap_or(f64::INFINITY),
        };
        Some(match self.level {
            None if suited == Method::Fit => {
                "phasequant ruins a model that was not trained by Fairy2i; if this one was not, use fit"
            }
            None if bits < 2.0 => "one stage ruins a Fairy2i model, which was trained with two",
            Some(_) if suited == Method::PhaseQuant && self.method() == Method::Fit => {
                "fit ruins a model that was trained by Fairy2i; if this one was, use phasequant"
            }
            Some(_) if bits < 3.0 => {
                "fewer than 3 stages ruin any model that was not trained by Fairy2i; use 4 bits or more"
            }
            Some(Level::Grid) if bits < 5.0 || self.has_default_budget() => {
                "so few stages ruin a model at the grid level; leave the level at its default, or use 6 stages"
            }
            Some(_) if matches!(self.head_stages, Some(Stages::Fixed(..4))) => {
                "so few stages ruin a head; leave its stages at their default"
            }
            Some(Level::Grid) => {
                "the grid level harms a model with outliers at any number of stages; leave the level at its default"
            }
            _ => return None,
        })
    }

    pub fn method(&self) -> Method {
        match (self.level, self.repacking) {
            (None, _) => Method::PhaseQuant,
            (_, Repacking::Required) => Method::Exact,
            _ => Method::Fit,
        }
    }

    pub fn has_default_budget(&self) -> bool {
        self.stages == Stages::Budgeted && self.bits.is_none()
    }

    pub fn rotates(&self) -> bool {
        self.level.is_some_and(|level| level != Level::Grid)
    }

    /// Whether sample text goes through the model of `config`, which is long work. An assistant cannot run on its own.
    pub fn takes_a_sample(&self, config: &Config) -> bool {
        self.rotates() && self.method() == Method::Fit && config.assists.is_none()
    }

    fn level_name(&self) -> Option<String> {
        self.level.filter(|_| self.method() == Method::Fit).map(|level| format!("{level:?}").to_lowercase())
    }

    /// Differs whenever the settings do.
    pub fn key(&self) -> String {
        let Self {
            is_asked: _,
            has_asked_for_head: _,
            keeps_floats: _,
            needs_chat_template: _,
            repacking,
            level,
            stages,
            head_stages,
            bits,
            calibration,
        } = self;
        let text = match calibration {
            CalibrationText::None => "none".into(),
            CalibrationText::Given(text) => xxh3_128(text.as_bytes()).to_string(),
            CalibrationText::Own => "own".into(),
        };
        format!("{repacking:?} {level:?} {stages:?} {head_stages:?} {bits:?} {text}")
    }

    /// How a file made from `source` records these settings. What they come to is left for the conversion to add.
    pub fn record(&self, source: &Source) -> Conversion {
        Conversion {
            source: source.name.clone(),
            method: self.method().to_string(),
            level: self.level_name(),
            calibration: match self.calibration {
                CalibrationText::None => None,
                CalibrationText::Given(_) => Some("given".into()),
                CalibrationText::Own => Some("own".into()),
            },
            adapters: source.adapters.iter().map(AdapterFiles::name).collect(),
            ..Conversion::default()
        }
    }

    /// Hashes the settings and the state of each file. Reading the weights would take too long.
    pub fn fingerprint(&self, source: &Source) -> String {
        let mut state = format!("{REVISION} {} {}", source.name, self.key());
        for path in source.paths() {
            let Ok(file) = path.metadata() else { continue };
            let _ = write!(state, "\n{:?} {} {:?}", path.file_name(), file.len(), file.modified().ok());
            // Unlike the modification time, these change even when a copy preserves times.
            #[cfg(unix)]
            let _ = {
                use std::os::unix::fs::MetadataExt;
                write!(state, " {} {} {}", file.ino(), file.ctime(), file.ctime_nsec())
            };
        }
        format!("{:032x}", xxh3_128(state.as_bytes()))
    }
}

/// As far as it shows without reading the weights.
fn suited_method(source: &Source) -> Method {
    if source.fairy2i_sign.is_some() { Method::PhaseQuant } else { Method::Fit }
}
