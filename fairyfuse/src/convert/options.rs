//! What the caller asks of a conversion, and what is chosen where the caller is silent.

use std::fmt::Write;

use xxhash_rust::xxh3::xxh3_128;

use crate::format::Conversion;
use crate::progress::Report;
use crate::source::Source;
use crate::{Error, Method, Progress, Result, Shape};

/// Goes up whenever the same source and settings would give another file, which outdates the cache.
const REVISION: u32 = 3;
/// The fewest stages for the head under `fit` that cost less than 0.5% in perplexity.
const FIT_HEAD_STAGES: usize = 7;

/// How to convert a checkpoint. Whatever is left out is chosen to suit it.
///
/// ```
/// let mut options = fairyfuse::ConvertOptions::default();
/// options.stages = Some(5);
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct ConvertOptions {
    /// By default, PhaseQuant for a checkpoint that looks like Fairy2i's, and `fit` for any other.
    pub method: Option<Method>,
    /// From 1 to 8. By default 2 for PhaseQuant and 6 for `fit`.
    pub stages: Option<usize>,
    /// Quantised by default.
    pub head: Option<Head>,
    /// The stages of a quantised head. By default those of the other layers for PhaseQuant, and 7 for `fit`.
    pub head_stages: Option<usize>,
    /// The level of `fit`. By default [`Level::Rotated`], or with a calibration text [`Level::Calibrated`].
    pub level: Option<Level>,
    /// A text like those that the model will see. Up to 16,384 tokens of it are used.
    pub calibration: Option<String>,
}

/// How much work `fit` puts in. Each level adds to the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Level {
    /// Rounds each row to its best grid.
    Grid,
    /// Adds a gain per column and per row, and a Hadamard transform of the input.
    Rotated,
    /// Takes the gains from a sample text, and passes each column's error on to the others.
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
        let problem = if self.head == Some(Head::Dense) && self.head_stages.is_some() {
            "a dense head has no stages; leave one of the two out"
        } else if self.level.is_some_and(|level| (level == Level::Calibrated) != self.calibration.is_some()) {
            "the calibrated level needs a calibration text, and no other level takes one"
        } else {
            return Ok(());
        };
        Err(Error::InvalidArgument(problem.into()))
    }
}

pub(super) struct Settings<'a> {
    /// The level of `fit`, or none for PhaseQuant.
    pub level: Option<Level>,
    pub stages: usize,
    /// The head's stages, if it is packed.
    pub head_stages: Option<usize>,
    pub calibration: Option<&'a str>,
}

impl<'a> Settings<'a> {
    /// Always says which method it chose, since the wrong one gives a bad model and no error.
    pub fn choose(source: &Source, options: &'a ConvertOptions, report: Report<'_>) -> Result<Self> {
        let (suited, reason) = match &source.fairy2i_sign {
            Some(sign) => (Method::PhaseQuant, format!("it looks like a Fairy2i checkpoint: {sign}")),
            None => (Method::Fit, "nothing marks it as a Fairy2i checkpoint".into()),
        };
        let (method, calibration) = (options.method.unwrap_or(suited), options.calibration.as_deref());
        let level = options.level.or(calibration.map(|_| Level::Calibrated));
        let (level, stages, head_stages) = match method {
            Method::Fit => (level.or(Some(Level::Rotated)), options.stages.unwrap_or(6), FIT_HEAD_STAGES),
            Method::PhaseQuant if level.is_none() => {
                (None, options.stages.unwrap_or(2), options.stages.unwrap_or(2))
            }
            Method::PhaseQuant => {
                return Err(Error::InvalidArgument(
                    "phasequant has no levels and no calibration; leave them out, or use fit".into(),
                ));
            }
        };
        let head_stages =
            (options.head != Some(Head::Dense)).then_some(options.head_stages.unwrap_or(head_stages));
        let settings = Self { level, stages, head_stages, calibration };

        let why = if options.method.is_some() { "as asked".into() } else { format!("because {reason}") };
        let at = settings.level_name().map(|level| format!(" at the {level} level")).unwrap_or_default();
        report(Progress::Notice(&format!(
            "{}: method {method} with {stages} stages{at}, {why}",
            source.name
        )));
        if let Some(warning) = settings.warning(suited) {
            report(Progress::Notice(&format!("warning: {warning}")));
        }
        Ok(settings)
    }

    /// What is known to ruin a model. `docs/models.md` has the figures.
    fn warning(&self, suited: Method) -> Option<&'static str> {
        Some(match (self.level, self.stages) {
            (None, _) if suited == Method::Fit => {
                "phasequant ruins a model that was not trained by Fairy2i; if this one was not, use fit"
            }
            (None, 1) => "one stage ruins a Fairy2i model, which was trained with two",
            (Some(_), _) if suited == Method::PhaseQuant => {
                "fit ruins a model that was trained by Fairy2i; if this one was, use phasequant"
            }
            (Some(_), ..=2) => {
                "fewer than 3 stages ruin any model that was not trained by Fairy2i; use 4 with calibration, or 6"
            }
            (Some(Level::Grid), ..=4) | (Some(Level::Rotated), 3) => {
                "so few stages ruin a model without calibration; give a calibration text, or use 6"
            }
            (Some(_), _) if self.head_stages.is_some_and(|stages| stages < 4) => {
                "so few stages ruin a head; leave its stages at their default"
            }
            _ => return None,
        })
    }

    pub fn method(&self) -> Method {
        if self.level.is_some() { Method::Fit } else { Method::PhaseQuant }
    }

    pub fn rotates(&self) -> bool {
        self.level.is_some_and(|level| level != Level::Grid)
    }

    fn level_name(&self) -> Option<String> {
        self.level.map(|level| format!("{level:?}").to_lowercase())
    }

    /// Differs whenever the settings do.
    pub fn key(&self) -> String {
        let Self { level, stages, head_stages, calibration } = self;
        format!("{level:?} {stages} {head_stages:?} {:?}", calibration.map(|text| xxh3_128(text.as_bytes())))
    }

    /// How a file made from `source` records these settings.
    pub fn record(&self, source: &Source) -> Conversion {
        Conversion {
            source: source.name.clone(),
            method: self.method().to_string(),
            level: self.level_name(),
            stages: self.stages,
            fingerprint: self.fingerprint(source),
        }
    }

    /// Hashes the settings and the state of each file. Reading the weights would take too long.
    fn fingerprint(&self, source: &Source) -> String {
        let mut state = format!("{REVISION} {}", self.key());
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
