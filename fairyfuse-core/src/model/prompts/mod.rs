//! Keeps what long prompts have computed on disk, for later processes.
//!
//! Prompts that start alike share their files, and a prompt that goes on adds only what is new. Two processes need no lock:
//! a file appears whole or not at all, its name says what it holds, and whoever misses one computes it again.

mod entry;
mod folder;
mod name;
mod stops;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use self::entry::{Fault, Record};
use self::folder::Folder;
use self::name::{FILE_PAGES, Hash, Name};
pub(crate) use self::stops::Stops;
use crate::error::Result;
use crate::kernel::attention::PAGE;
use crate::layer::Cache;
use crate::os::{Grain, Pages, Team};

/// A folder in which long prompts survive a restart. It holds what users wrote, so its files are for their owner only.
///
/// It serves [`Context::generate`](crate::Context::generate) and a [`Batch`](crate::batch::Batch). Models and processes can
/// share it, and no fault in it fails a reply.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// # let (path, folder) = (fairyfuse::unstable::example_file(), tempfile::tempdir().unwrap());
/// use fairyfuse::{LoadOptions, Model, PromptCache};
///
/// let mut cache = PromptCache::new(folder.path());
/// cache.notice = |text| eprintln!("{text}");
/// let mut options = LoadOptions::default();
/// options.prompt_cache = Some(cache);
/// for reused in [0, 192] {
///     let model = Model::load(&path, &options)?;
///     let mut context = model.context();
///     let mut reply = context.generate(&[1; 200], &Default::default())?;
///     assert_eq!(reply.reused(), reused);
///     reply.next();
/// }
/// # Ok::<(), fairyfuse::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PromptCache {
    /// It is made if need be.
    pub folder: PathBuf,
    /// The most that its files take together; 8 GiB by default. Those that were used longest ago go first.
    pub bytes: u64,
    /// Is told when a file is dropped as unsound, or cannot be written.
    pub notice: fn(&str),
}

impl PromptCache {
    /// With the default size, and without notices.
    pub fn new(folder: impl Into<PathBuf>) -> Self {
        Self { folder: folder.into(), bytes: 8 << 30, notice: |_| () }
    }
}

/// A [`PromptCache`], as one model uses it.
pub(crate) struct PromptStore {
    folder: Folder,
    /// Of the model, and of every setting that changes its results.
    key: Hash,
    /// Whether the last write failed. Only the first of a run of failures is told.
    is_failing: AtomicBool,
}

/// A file, and those of its pages that a prompt takes.
struct Link {
    name: Name,
    pages: Range<usize>,
}

impl PromptStore {
    pub fn open(options: &PromptCache, model: &[u8], settings: &str) -> Result<Self> {
        Ok(Self {
            folder: Folder::open(options)?,
            key: name::key(model, settings),
            is_failing: AtomicBool::new(false),
        })
    }

    /// Gives `cache`, which holds a start of `prompt`, any longer one that is on disk. Returns where the rest is to be
    /// [saved](Self::save).
    pub fn restore(&self, cache: &mut Cache, prompt: &[u32], mut stops: Stops, team: &Team) -> Stops {
        // The last token must run, for its logits.
        let hashes = name::hashes(self.key, cache.is_long(), &prompt[..prompt.len() - 1]);
        let mut names = self.folder.names();
        loop {
            let mut chain = self.chain(&mut names, &hashes);
            let covered = chain.last().map_or(0, |link| link.pages.end);
            stops.expect_fork(covered * PAGE);
            let can_resume =
                |&end: &usize| !cache.has_passing_parts() || names.contains(&Name::new(&hashes, end..end));
            let Some(end) = (cache.len() / PAGE + 1..=covered).rfind(can_resume) else { return stops };
            chain.retain(|link| link.pages.start < end);
            let passing = cache.has_passing_parts().then(|| Name::new(&hashes, end..end));
            let pages = cache.len() / PAGE..end;
            let records = records(cache, &chain, passing, pages.clone());
            // Memory that is taken all at once gets huge pages, which attention reads faster.
            let Ok(mut parts) = records.iter().map(Record::room).collect::<Result<Vec<_>>>() else {
                return stops;
            };
            match self.read(&records, &mut parts, team) {
                Ok(()) => {
                    cache.resume(pages, parts);
                    self.folder.touch(chain.iter().map(|link| link.name).chain(passing));
                    return stops;
                }
                Err((name, fault)) => self.folder.discard(&mut names, name, &fault),
            }
        }
    }

    /// Writes what the disk lacks of `cache`, which has just reached one of the stops of this `prompt`.
    pub fn save(&self, cache: &Cache, prompt: &[u32]) {
        let hashes = name::hashes(self.key, cache.is_long(), &prompt[..cache.len()]);
        let mut names = self.folder.names();
        let chain = self.chain(&mut names, &hashes);
        let (covered, end) = (chain.last().map_or(0, |link| link.pages.end), cache.len() / PAGE);
        let mut used: Vec<_> = chain.iter().map(|link| link.name).collect();
        let lasting = (covered..end).step_by(FILE_PAGES).map(|first| first..end.min(first + FILE_PAGES));
        let outcome: Result<()> =
            lasting.chain(cache.has_passing_parts().then_some(end..end)).try_for_each(|pages| {
                let name = Name::new(&hashes, pages.clone());
                if !names.contains(&name) {
                    let parts: Vec<_> = match pages.is_empty() {
                        true => cache.passing_parts().collect(),
                        false => cache.lasting_parts(pages.clone()).collect(),
                    };
                    self.folder.write(name, &hashes[pages.start + 1..pages.end + 1], &parts, &used)?;
                }
                used.push(name);
                Ok(())
            });
        self.folder.touch(used.into_iter());
        // Another process may have counted on the same room.
        self.folder.make_room(0, &[]);
        if let (false, Err(error)) = (self.is_failing.swap(outcome.is_err(), Ordering::Relaxed), outcome) {
            self.folder.tell(&format!("a prompt was not kept whole: {error}"));
        }
    }

    /// The files that have the most pages of the prompt with these `hashes`, from its first on.
    fn chain(&self, names: &mut Vec<Name>, hashes: &[Hash]) -> Vec<Link> {
        let mut fitting = Vec::new();
        for name in names.clone().into_iter().filter(|name| name.starts_within(hashes)) {
            match entry::common_pages(&self.folder.path(name), name, hashes) {
                Ok(pages) => fitting.push(Link { name, pages }),
                Err(fault) => self.folder.discard(names, name, &fault),
            }
        }
        let (mut chain, mut covered) = (Vec::new(), 0);
        while let Some(best) =
            fitting.iter().filter(|link| link.pages.contains(&covered)).max_by_key(|link| link.pages.end)
        {
            chain.push(Link { name: best.name, pages: covered..best.pages.end });
            covered = best.pages.end;
        }
        chain
    }

    fn read(&self, records: &[Record], parts: &mut [Pages], team: &Team) -> Result<(), (Name, Fault)> {
        let failure = OnceLock::new();
        team.for_chunks(parts, 1, Grain::ONE, |at, part| {
            let name = records[at].name;
            if let Err(fault) = records[at].read(&self.folder.path(name), &mut part[0]) {
                failure.get_or_init(|| (name, fault));
            }
        });
        failure.into_inner().map_or(Ok(()), Err)
    }
}

/// Where the parts lie that [`Cache::resume`] takes for these `pages`.
fn records(cache: &Cache, chain: &[Link], passing: Option<Name>, pages: Range<usize>) -> Vec<Record> {
    let sizes = cache.lasting_sizes();
    let lasting = chain.iter().flat_map(|Link { name, pages: own }| {
        let wanted = own.start.max(pages.start)..own.end.min(pages.end);
        let all = Record::all(*name, &sizes.repeat(name.end - name.start));
        all.into_iter().skip((wanted.start - name.start) * sizes.len()).take(wanted.len() * sizes.len())
    });
    lasting
        .chain(passing.into_iter().flat_map(|name| Record::all(name, &cache.passing_sizes(pages.end))))
        .collect()
}
