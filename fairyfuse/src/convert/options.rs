//! What the caller asks of a conversion, and what is chosen where the caller is silent.

use std::fmt::Write;

use xxhash_rust::xxh3::xxh3_128;

use crate::format::Conversion;
use crate::progress::Report;
use crate::source::Source;
use crate::{Method, Progress, Result, Shape};

/// Goes up whenever the same source and settings would give another file, which outdates the cache.
const REVISION: u32 = 1;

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
    /// By default quantised for PhaseQuant and dense for `fit`.
    pub head: Option<Head>,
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
        Shape::new(1, 1, self.stages.unwrap_or(1)).check().map(drop)
    }
}

#[derive(Debug)]
pub(super) struct Settings {
    pub method: Method,
    pub stages: usize,
    /// The head's stages, if it is packed.
    pub head_stages: Option<usize>,
}

impl Settings {
    /// Always says which method it chose, since the wrong one gives a bad model and no error.
    pub fn choose(source: &Source, options: &ConvertOptions, report: Report<'_>) -> Self {
        let (suited, reason) = match &source.fairy2i_sign {
            Some(sign) => (Method::PhaseQuant, format!("it looks like a Fairy2i checkpoint: {sign}")),
            None => (Method::Fit, "nothing marks it as a Fairy2i checkpoint".into()),
        };
        let method = options.method.unwrap_or(suited);
        let stages = options.stages.unwrap_or(if method == Method::PhaseQuant { 2 } else { 6 });
        let head =
            options.head.unwrap_or(if method == Method::PhaseQuant { Head::Quantized } else { Head::Dense });
        let name = &source.name;
        report(Progress::Notice(&match options.method {
            None => format!("{name}: method {method} with {stages} stages, because {reason}"),
            Some(_) => format!("{name}: method {method} with {stages} stages, as asked"),
        }));
        if method != suited {
            report(Progress::Notice(&format!(
                "warning: {reason}, and only phasequant suits those, and nothing else"
            )));
        }
        Self { method, stages, head_stages: (head == Head::Quantized).then_some(stages) }
    }

    /// How a file made from `source` records these settings.
    pub fn record(&self, source: &Source) -> Conversion {
        Conversion {
            source: source.name.clone(),
            method: self.method.to_string(),
            level: (self.method == Method::Fit).then(|| "grid".into()),
            stages: self.stages,
            fingerprint: self.fingerprint(source),
        }
    }

    /// Hashes the settings and the state of each file. Reading the weights would take too long.
    fn fingerprint(&self, source: &Source) -> String {
        let mut state = format!("{REVISION} {self:?}");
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
