//! Where a batch's answers go, and how many of them an earlier run has left there.

use std::fs::{File, TryLockError};
use std::io::{BufRead, BufReader, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail};
use serde::{Deserialize, Serialize};

use super::answer::Answer;
use super::requests::{Label, Request};
use crate::terminal;

/// How each line starts.
const START: &[u8] = br#"{"line":"#;

#[derive(Serialize)]
struct Line<'a> {
    #[serde(flatten)]
    label: &'a Label,
    #[serde(flatten)]
    answer: Option<&'a Answer>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

/// What matters of a line that was written before.
#[derive(Deserialize)]
struct EarlierLine {
    #[serde(flatten)]
    label: Label,
    error: Option<String>,
}

/// By default, standard output.
#[derive(Default)]
pub struct Results {
    file: Option<(File, PathBuf)>,
    pub written: usize,
    /// How many of those have an error.
    pub failed: usize,
}

impl Results {
    /// Opens a file that is new, or has the answers to the first of the `requests`. Any other is left as it is.
    pub fn resume(path: &Path, requests: &[Request]) -> Result<Self> {
        let name = path.display();
        if path.exists() && !path.is_file() {
            bail!("{name}: the output must be a regular file; name one, such as answers.jsonl");
        }
        let failed = || format!("cannot write {name}");
        // Windows would not truncate a file that is open only to append.
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(path)
            .with_context(failed)?;
        if matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
            bail!("{name}: another run is writing it; wait for that, or name another file");
        }
        let (mut results, mut reader, mut whole_bytes) = (Self::default(), BufReader::new(&file), 0);
        loop {
            let mut text = Vec::new();
            reader.read_until(b'\n', &mut text).with_context(|| format!("cannot read {name}"))?;
            let is_torn = !text.ends_with(b"\n") && text.iter().zip(START).all(|(a, b)| a == b);
            if is_torn {
                break;
            }
            let wanted = requests.get(results.written).map(|request| &request.label);
            let Some(line) =
                serde_json::from_slice::<EarlierLine>(&text).ok().filter(|line| Some(&line.label) == wanted)
            else {
                bail!(
                    "{name}: line {} is no answer to that request of this batch; name another file, or remove this one",
                    results.written + 1
                );
            };
            results.count(line.error.is_some());
            whole_bytes += text.len() as u64;
        }
        file.set_len(whole_bytes).and_then(|()| (&file).seek(SeekFrom::End(0))).with_context(failed)?;
        Ok(Self { file: Some((file, path.into())), ..results })
    }

    pub fn add(&mut self, label: &Label, answer: &fairyfuse::Result<Answer>) -> Result<()> {
        let error = answer.as_ref().err().map(ToString::to_string);
        let line = serde_json::to_string(&Line { label, answer: answer.as_ref().ok(), error })?;
        self.count(answer.is_err());
        match &mut self.file {
            Some((file, path)) => file
                .write_all((line + "\n").as_bytes())
                .with_context(|| format!("cannot write {}", path.display())),
            None => terminal::line(line),
        }
    }

    fn count(&mut self, has_failed: bool) {
        self.written += 1;
        self.failed += usize::from(has_failed);
    }
}
