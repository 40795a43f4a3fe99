//! Conversions that are made once and kept.

pub(super) mod listing;

use std::fs;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_64;

use super::options::Settings;
use super::{CachedModel, ConvertOptions, with_source, write};
use crate::error::{Error, Result};
use crate::format::{Conversion, ModelFile};
use crate::os::{cache_home, lock, remove_abandoned_drafts, variable};
use crate::progress::{Progress, Report};
use crate::quantize::Method;
use crate::source::{Destination, Location};

/// The path of a model file for `model`. A `.fairy` file is its own, here or on the hub; any other source is
/// converted once, and again whenever it or the options change. The name of a [`CachedModel`] stands for its file.
///
/// The cache is `$FAIRYFUSE_CACHE`, or else `fairyfuse` in `$XDG_CACHE_HOME` or in `~/.cache`.
///
/// ```no_run
/// # use fairyfuse_core as fairyfuse;
/// use fairyfuse::{ConvertOptions, LoadOptions, Model, prepare};
///
/// let path = prepare("openai-community/gpt2", &ConvertOptions::default(), |_| ())?;
/// let model = Model::load(path, &LoadOptions::default())?;
/// # Ok::<(), fairyfuse::Error>(())
/// ```
pub fn prepare(
    model: impl AsRef<Path>,
    options: &ConvertOptions,
    mut progress: impl FnMut(Progress<'_>),
) -> Result<PathBuf> {
    options.check()?;
    let location =
        Location::parse(model.as_ref()).or_else(|error| cached_by_name(model.as_ref()).ok_or(error))?;
    if options.card.is_some() {
        return Err(Error::InvalidArgument("a cached model has no card; use `convert` for that".into()));
    }
    if let Location::Model(path) = &location {
        return as_it_is(path, options, &mut progress);
    }
    let folder = cache_path()?;
    let destination = options.destination(&folder, "set FAIRYFUSE_CACHE to a folder on another disk");
    let destination = Destination { is_optional: options.are_default(), ..destination };
    with_source(&location, options, destination, &mut progress, |source, report| {
        if let Some(path) = source.converted() {
            ModelFile::open(path)?;
            return as_it_is(path, options, report);
        }
        let settings = Settings::choose(source, options)?;
        let fingerprint = settings.fingerprint(source);
        let name: String =
            source.name.chars().take(40).map(|c| if c.is_alphanumeric() { c } else { '-' }).collect();
        let adapters = options.adapters.iter().flat_map(fs::canonicalize).map(|path| format!(" {path:?}"));
        let key = format!("{} {}{}", location.identity(), settings.key(), adapters.collect::<String>());
        let key = xxh3_64(key.as_bytes());
        let path = cache_folder()?.join(format!("{name}-{key:016x}.fairy"));
        let mut cached = current(&path, &fingerprint);
        let mut _lock = None;
        if cached.is_none() {
            _lock = Some(lock(&path.with_extension("lock"), || {
                report(Progress::Notice("waiting for another conversion of this model"))
            })?);
            cached = current(&path, &fingerprint);
        }
        let Some(conversion) = cached else {
            write::convert(source, &settings, Destination { path: &path, ..destination }, report)?;
            report(Progress::Notice(&format!("converted into {}", path.display())));
            return Ok(path);
        };
        let is_exact = conversion.method == Method::Exact.to_string();
        let settings = if is_exact { settings.for_repacking() } else { settings };
        settings.warn(source, report);
        repeat_notices(&conversion, report);
        Ok(path)
    })
}

/// The `path` of a model that is converted already.
fn as_it_is(path: &Path, options: &ConvertOptions, report: Report<'_>) -> Result<PathBuf> {
    if !options.are_default() {
        let problem = format!(
            "{} is converted already; leave out the conversion settings, or give its checkpoint",
            path.display()
        );
        return Err(Error::InvalidArgument(problem));
    }
    // Whoever loads a damaged file gets the error for it.
    if let Ok(file) = ModelFile::open(path) {
        repeat_notices(&file.manifest.conversion, report);
    }
    Ok(path.into())
}

/// A name from the list of cached models. None is a hub id too, since those have a slash or no hash.
fn cached_by_name(name: &Path) -> Option<Location> {
    CachedModel::find(name.to_str()?).ok().map(|model| Location::Model(model.path))
}

/// Says again what the conversion left out.
fn repeat_notices(conversion: &Conversion, report: Report<'_>) {
    conversion.notices.iter().for_each(|notice| report(Progress::Notice(notice)));
}

/// The folder of cached models, which now exists, and has nothing left in it from a conversion that was killed.
pub fn cache_folder() -> Result<PathBuf> {
    let folder = cache_path()?;
    let created = fs::create_dir_all(&folder);
    created.map_err(|cause| {
        Error::invalid_file(
            &folder,
            format!("cannot create the cache ({cause}); set FAIRYFUSE_CACHE to another folder"),
        )
    })?;
    remove_abandoned_drafts(&folder);
    Ok(folder)
}

fn cache_path() -> Result<PathBuf> {
    variable("FAIRYFUSE_CACHE").map_or_else(|| Ok(cache_home()?.join("fairyfuse")), Ok)
}

/// How the file at `path` was made, if it is whole and has this `fingerprint`.
fn current(path: &Path, fingerprint: &str) -> Option<Conversion> {
    let file = ModelFile::open(path).ok()?;
    let is_current = file.manifest.conversion.fingerprint == fingerprint && file.verify(&|_| ()).is_ok();
    is_current.then_some(file.manifest.conversion)
}
