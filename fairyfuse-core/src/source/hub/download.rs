//! Downloads one blob: resumes where an earlier try broke off, and checks its size and hash.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use sha1::{Digest, Sha1};
use sha2::Sha256;

use super::client::{Client, Failure, Remote, back_off, header};
use crate::cancel::Cancel;
use crate::error::{Error, Result};
use crate::progress::{Progress, Report};

/// Where a `blob` lies until it is whole.
pub(super) fn partial(blob: &Path) -> PathBuf {
    blob.with_extension("incomplete")
}

/// `file` is a commit and a name. The caller holds the blob's lock.
pub(super) fn download(
    client: &Client,
    file: (&str, &str),
    remote: &Remote,
    blob: &Path,
    cancel: &Cancel,
    report: Report<'_>,
) -> Result<()> {
    let partial = partial(blob);
    let length = || partial.metadata().map_or(0, |partial| partial.len());
    let mut tries = 0;
    let mut furthest = length();
    loop {
        let outcome = resume(client, file, remote, &partial, cancel, report)
            .and_then(|()| verify(file.1, remote, &partial));
        let Err(failure) = outcome else { break };
        // A long download may break many times, so long as it gets further each time.
        if length() > furthest {
            (tries, furthest) = (0, length());
        }
        back_off(failure, &mut tries, report)?;
    }
    fs::rename(&partial, blob).map_err(Error::io("create", blob))
}

fn resume(
    client: &Client,
    file: (&str, &str),
    remote: &Remote,
    partial: &Path,
    cancel: &Cancel,
    report: Report<'_>,
) -> Result<(), Failure> {
    let disk = |cause| Failure::Final(Error::io("write", partial)(cause));
    // Windows would not truncate a file that is open only to append.
    let mut out = File::options().create(true).truncate(false).write(true).open(partial).map_err(disk)?;
    let mut done = out.seek(SeekFrom::End(0)).map_err(disk)?;
    if remote.size.is_some_and(|size| done >= size) {
        return Ok(());
    }
    let response = client.get(file, done)?;
    if response.status() == 416 {
        return Ok(());
    }
    if !header(&response, "content-range").is_some_and(|range| range.starts_with(&format!("bytes {done}-"))) {
        out.set_len(0).and_then(|()| out.rewind()).map_err(disk)?;
        done = 0;
    }
    // One byte too many is enough to tell that the size was wrong.
    let mut body = response
        .into_body()
        .into_reader()
        .take(remote.size.map_or(u64::MAX, |size| (size - done).saturating_add(1)));
    let task = format!("downloading {}", file.1);
    let mut buffer = vec![0; 1 << 20];
    let broken = |cause: &dyn std::fmt::Display| {
        Failure::passing(format!("the download of {} broke off ({cause})", file.1))
    };
    loop {
        cancel.check().map_err(Failure::Final)?;
        match body.read(&mut buffer) {
            Ok(0) if remote.size.is_some_and(|size| done < size) => {
                return Err(broken(&format!("after {done} bytes")));
            }
            Ok(0) => return out.sync_all().map_err(disk),
            Ok(count) => {
                out.write_all(&buffer[..count]).map_err(disk)?;
                done += count as u64;
                report(Progress::Step { task: &task, done, total: remote.size.unwrap_or(done) });
            }
            Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
            Err(cause) => return Err(broken(&cause)),
        }
    }
}

fn verify(name: &str, remote: &Remote, partial: &Path) -> Result<(), Failure> {
    let size = partial.metadata().map_or(0, |partial| partial.len());
    let problem = match remote.size {
        Some(wanted) if size != wanted => {
            format!("{name} came with another size than the {wanted} bytes that the hub stated")
        }
        _ if !matches(partial, &remote.etag).map_err(Failure::Final)? => {
            format!("{name} came with another hash than the hub stated")
        }
        _ => return Ok(()),
    };
    fs::remove_file(partial).map_err(|cause| Failure::Final(Error::io("remove", partial)(cause)))?;
    Err(Failure::passing(problem))
}

/// Whether a file has the hash in `etag`. An ETag that is no hash matches anything.
pub(super) fn matches(path: &Path, etag: &str) -> Result<bool> {
    if !super::is_hash(etag) {
        return Ok(true);
    }
    let mut file = File::open(path).map_err(Error::io("read", path))?;
    let length = file.metadata().map_err(Error::io("read", path))?.len();
    let digest = match etag.len() {
        64 => digest(Sha256::new(), &mut file),
        _ => digest(Sha1::new().chain_update(format!("blob {length}\0")), &mut file),
    };
    Ok(digest.map_err(Error::io("read", path))?.eq_ignore_ascii_case(etag))
}

/// In hexadecimal. Reads a part at a time, since a mapped file would count as the process's memory.
fn digest(mut hash: impl Digest, file: &mut File) -> std::io::Result<String> {
    let mut buffer = vec![0; 1 << 20];
    loop {
        match file.read(&mut buffer) {
            Ok(0) => return Ok(hash.finalize().iter().map(|byte| format!("{byte:02x}")).collect()),
            Ok(count) => hash.update(&buffer[..count]),
            Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
    }
}
