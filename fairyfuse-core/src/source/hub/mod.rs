//! Checkpoints on the Hugging Face hub, kept in the cache that its other clients use.
//!
//! ```text
//! models--owner--name/
//!     refs/main                      the commit of a branch
//!     blobs/ETAG                     the contents of a file
//!     snapshots/COMMIT/config.json   a link to a blob
//!     .no_exist/COMMIT/vocab.json    a note that the commit lacks a file
//! ```

mod client;
mod download;
mod proxy;

use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::{env, fs};

use self::client::{Client, Failure, Remote};
use super::Destination;
use super::folder::{Store, is_inside, names_under};
use super::gguf::file_names::is_gguf;
use super::locate::files::{Files, is_converted};
use super::locate::hub_id::{HubId, Wanted};
use crate::error::{Error, Result};
use crate::os::{AtomicFile, Need, check_room, hub_cache, hub_home};
use crate::progress::{Progress, Report};

const PROBE: &str = "config.json";

/// Brings a checkpoint's files into the cache.
pub(super) fn fetch(id: &HubId, destination: Destination<'_>, report: Report<'_>) -> Result<Files> {
    let mut snapshot = Snapshot { destination: Some(destination), ..Snapshot::open(id, report)? };
    let files = Files::find(&mut snapshot, &id.wanted, report)?;
    snapshot.record()?;
    Ok(files)
}

/// Brings one more file into the cache, if the repository has it.
pub(super) fn fetch_file(id: &HubId, name: &str) -> Option<PathBuf> {
    let mut snapshot = Snapshot::open(id, &mut |_| ()).ok()?;
    snapshot.fetch(name, &mut |_| ()).ok()?.then(|| snapshot.folder.join(name))
}

pub(super) fn discard_damaged(id: &HubId, report: Report<'_>) -> bool {
    Snapshot::open(id, &mut |_| ()).is_ok_and(|snapshot| snapshot.discard_damaged(report))
}

/// Checks the weights among `paths` against their hashes.
pub(super) fn check_weights(paths: &[PathBuf], report: Report<'_>) -> Result<()> {
    let weights: Vec<_> = paths
        .iter()
        .filter(|path| path.extension().is_some_and(|it| it == "safetensors" || it == "gguf"))
        .collect();
    for (done, path) in weights.iter().enumerate() {
        report(Progress::Step {
            task: "checking the download",
            done: done as u64,
            total: weights.len() as u64,
        });
        if damaged_blob(path).is_some() {
            let problem =
                "the download no longer has its hash; run again with the hub in reach, to fetch it anew";
            return Err(Error::invalid_file(path, problem));
        }
    }
    Ok(())
}

/// The blob behind `link`, if its contents are not those that its name promises.
fn damaged_blob(link: &Path) -> Option<PathBuf> {
    // One step only: a blob may itself link to a store that repositories share, under another hash.
    let blob = link.parent()?.join(fs::read_link(link).ok()?);
    (!download::matches(&blob, blob.file_name()?.to_str()?).ok()?).then_some(blob)
}

/// One commit of a repository.
struct Snapshot<'a> {
    id: String,
    commit: String,
    repository: PathBuf,
    folder: PathBuf,
    /// Without a client, only the cache counts.
    client: Option<Client>,
    /// The file that records the commit of the branch, until it has been written.
    unrecorded: Option<PathBuf>,
    /// What the hub has said of its files.
    described: HashMap<String, Remote>,
    destination: Option<Destination<'a>>,
}

impl Snapshot<'_> {
    /// Asks the hub for the newest commit. Falls back on the cached one if the hub cannot say.
    fn open(hub_id: &HubId, report: Report<'_>) -> Result<Self> {
        let id = hub_id.repository.as_str();
        let revision = hub_id.revision.as_str();
        let cache = hub_cache()?;
        let repository = cache.join(format!("models--{}", id.replace('/', "--")));
        let reference = repository.join("refs").join(revision);
        let recorded =
            fs::read_to_string(&reference).map_or(revision.into(), |commit| commit.trim().to_owned());
        let cached = Some(recorded)
            .filter(|commit| is_hash(commit) && repository.join("snapshots").join(commit).is_dir());

        let offline = is_on("HF_HUB_OFFLINE") || is_on("TRANSFORMERS_OFFLINE");
        let (commit, client) = if offline {
            let problem = || {
                Error::Hub(format!(
                    "{id} is not in {}, and HF_HUB_OFFLINE or TRANSFORMERS_OFFLINE is set; unset it to download",
                    cache.display()
                ))
            };
            (cached.clone().ok_or_else(problem)?, None)
        } else {
            let client = Client::new(id, &hub_home()?)?;
            let probe = if let Wanted::File(name) = &hub_id.wanted { name } else { PROBE };
            let found = match &cached {
                Some(_) => client.commit(revision, probe, true),
                None => client.retry(report, || client.commit(revision, probe, false)),
            };
            if client.is_token_refused.get() {
                report(Progress::Notice(
                    "warning: the hub refuses your token, which may have expired; going on without it",
                ));
            }
            match (found, &cached) {
                (Ok(commit), _) => (commit, Some(client)),
                (Err(failure), Some(commit)) => {
                    report(Progress::Notice(&format!("using the cached copy of {id}: {}", failure.cause())));
                    (commit.clone(), None)
                }
                (Err(failure), None) => return Err(failure.into()),
            }
        };
        let unrecorded = (cached.as_ref() != Some(&commit) && commit != revision).then_some(reference);
        let folder = repository.join("snapshots").join(&commit);
        Ok(Self {
            id: id.into(),
            commit,
            repository,
            folder,
            client,
            unrecorded,
            described: HashMap::new(),
            destination: None,
        })
    }

    /// Points the branch at this commit. Until its files are all here, an older one stays usable offline.
    fn record(&mut self) -> Result<()> {
        let Some(reference) = self.unrecorded.take() else { return Ok(()) };
        create_parent(&reference)?;
        let mut file = AtomicFile::create(&reference)?;
        file.write(self.commit.as_bytes())?;
        file.commit()
    }

    fn absence_note(&self, name: &str) -> PathBuf {
        self.repository.join(".no_exist").join(&self.commit).join(name)
    }

    /// What the hub says of a file that is not in the snapshot.
    fn describe(&mut self, name: &str, report: Report<'_>) -> Result<Option<Remote>> {
        if let Some(remote) = self.described.get(name) {
            return Ok(Some(remote.clone()));
        }
        let note = self.absence_note(name);
        let Some(client) = self.client.as_ref().filter(|_| !note.exists()) else { return Ok(None) };
        let remote = client.retry(report, || client.describe(&self.commit, name, false))?;
        if remote.is_none() {
            // The note only saves a request, so a cache that cannot be written is no error.
            let _ = create_parent(&note).map(|()| fs::write(&note, ""));
        }
        self.described.extend(remote.clone().map(|remote| (name.into(), remote)));
        Ok(remote)
    }

    /// The blob that a file is to become, and its size, unless it is here already.
    fn pending(&mut self, name: &str) -> Option<(PathBuf, u64)> {
        let is_here = self.folder.join(name).exists();
        let remote = (!is_here).then(|| self.describe(name, &mut |_| ()).ok())???;
        let blob = self.repository.join("blobs").join(&remote.etag);
        (!blob.exists()).then_some((blob, remote.size?))
    }

    /// Removes the damaged blobs, if they can be fetched again.
    fn discard_damaged(&self, report: Report<'_>) -> bool {
        let links = names_under(&self.folder).into_iter().filter(|_| self.client.is_some());
        let damaged = links.filter_map(|link| damaged_blob(&self.folder.join(link)));
        let removed = damaged.filter(|blob| fs::remove_file(blob).is_ok()).count();
        if removed > 0 {
            report(Progress::Notice(&format!(
                "the cached copy of {} is damaged; downloading it again",
                self.id
            )));
        }
        removed > 0
    }
}

impl Store for Snapshot<'_> {
    fn folder(&self) -> &Path {
        &self.folder
    }

    fn fetch(&mut self, name: &str, report: Report<'_>) -> Result<bool> {
        let link = self.folder.join(name);
        if link.exists() {
            return Ok(true);
        }
        let (Some(remote), Some(client)) = (self.describe(name, report)?, &self.client) else {
            return Ok(false);
        };
        let blob = self.repository.join("blobs").join(&remote.etag);
        let repository_name = self.repository.file_name().unwrap_or_default();
        let lock = self
            .repository
            .with_file_name(".locks")
            .join(repository_name)
            .join(format!("{}.lock", remote.etag));
        [&link, &blob, &lock].into_iter().try_for_each(|path| create_parent(path))?;

        let _lock = crate::os::lock(&lock, || {
            report(Progress::Notice(&format!("waiting for another download of {name}")))
        })?;
        if link.exists() {
            return Ok(true);
        }
        if !blob.exists() {
            let cancel = self.destination.and_then(|it| it.cancel).cloned().unwrap_or_default();
            download::download(client, (&self.commit, name), &remote, &blob, &cancel, report)?;
        }
        // Windows follows a link only if it is written with its own separators.
        let up: PathBuf = std::iter::repeat_n("..", Path::new(name).components().count() + 1).collect();
        let _ = fs::remove_file(&link); // It may dangle.
        link_blob(&up.join("blobs").join(&remote.etag), &blob, &link).map_err(Error::io("create", &link))?;
        Ok(true)
    }

    fn has(&mut self, name: &str) -> Result<bool> {
        Ok(self.folder.join(name).exists() || self.describe(name, &mut |_| ())?.is_some())
    }

    fn remote_size(&mut self, name: &str) -> Option<u64> {
        self.pending(name).map(|(_, size)| size)
    }

    fn remote_part(&mut self, name: &str, range: Range<u64>) -> Option<Vec<u8>> {
        self.client.as_ref()?.get_part((&self.commit, name), range)
    }

    fn prefers_converted(&self) -> bool {
        self.destination.is_some_and(|destination| destination.is_optional)
    }

    fn check_room(&mut self, names: &[String], weights: usize) -> Result<()> {
        let length = |path: PathBuf| path.metadata().map_or(0, |file| file.len());
        let (mut all, mut missing) = (0, 0);
        for name in names {
            let pending = self.pending(name);
            all += pending.as_ref().map_or_else(|| length(self.folder.join(name)), |&(_, size)| size);
            missing +=
                pending.map_or(0, |(blob, size)| size.saturating_sub(length(download::partial(&blob))));
        }
        let remedy = "set HF_HUB_CACHE to a folder on another disk";
        let download = Need { path: &self.repository, bytes: missing, what: "the download", remedy };
        let converted = self.destination.map(|it| it.need(all.min((weights as f64 * it.bits / 8.0) as u64)));
        check_room(&[download].into_iter().chain(converted).collect::<Vec<_>>())
    }

    /// Without the hub, or if it cannot say, the files in the cache.
    fn list_all(&mut self, report: Report<'_>) -> Result<Vec<String>> {
        let cached = names_under(&self.folder);
        let Some(client) = &self.client else { return Ok(cached) };
        let is_usable = cached.iter().any(|name| is_gguf(name) || is_converted(name));
        let listing = if is_usable {
            client.list(&self.commit, true)
        } else {
            client.retry(report, || client.list(&self.commit, false))
        };
        match listing {
            Ok(listing) => Ok(listing.names.into_iter().filter(|name| is_inside(name)).collect()),
            Err(failure) if is_usable => {
                report(Progress::Notice(&format!(
                    "using the cached copy of {}: {}",
                    self.id,
                    failure.cause()
                )));
                Ok(cached)
            }
            // What a checkpoint lacks is the better thing to report.
            Err(Failure::Final(_)) if self.has(PROBE)? => Ok(cached),
            Err(failure) => Err(failure.into()),
        }
    }

    fn refusal(&self, problem: &str) -> Error {
        let extent = if self.client.is_some() { "" } else { ", as far as it is cached" };
        Error::Hub(format!("{}{extent}: {problem}", self.id))
    }
}

fn is_on(variable: &str) -> bool {
    env::var(variable).is_ok_and(|value| ["1", "on", "yes", "true"].contains(&&*value.to_lowercase()))
}

fn is_hash(text: &str) -> bool {
    matches!(text.len(), 40 | 64) && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn create_parent(path: &Path) -> Result<()> {
    let parent = path.parent().unwrap_or(path);
    fs::create_dir_all(parent).map_err(Error::io("create", parent))
}

/// Windows allows symbolic links only in its developer mode. Without them a hard link serves, or the blob itself.
fn link_blob(relative: &Path, blob: &Path, link: &Path) -> std::io::Result<()> {
    #[cfg(unix)]
    use std::os::unix::fs::symlink;
    #[cfg(windows)]
    use std::os::windows::fs::symlink_file as symlink;

    symlink(relative, link).or_else(|_| fs::hard_link(blob, link)).or_else(|_| fs::rename(blob, link))
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Passing { cause, .. } => {
                Self::Hub(format!("{cause}; check the network and HF_ENDPOINT, then try again"))
            }
            Failure::Final(error) => error,
        }
    }
}
