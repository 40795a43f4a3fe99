//! The prompt that asks a model for the text between two others.

use crate::error::{Error, Result};
use crate::kernel::KernelSet;
use crate::model::Model;
use crate::text::Tokenizer;

/// The tokens before the prefix, the suffix and the middle, as each family spells them.
const MARKERS: [[&str; 3]; 7] = [
    ["<|fim_prefix|>", "<|fim_suffix|>", "<|fim_middle|>"],
    ["<fim_prefix>", "<fim_suffix>", "<fim_middle>"],
    ["<fim-prefix>", "<fim-suffix>", "<fim-middle>"],
    ["<|fim_pre|>", "<|fim_suf|>", "<|fim_mid|>"],
    ["<｜fim▁begin｜>", "<｜fim▁hole｜>", "<｜fim▁end｜>"],
    ["▁<PRE>", "▁<SUF>", "▁<MID>"],
    ["<PRE>", "<SUF>", "<MID>"],
];
const BEFORE_FILE: [&str; 3] = ["<|file_sep|>", "<file_sep>", "<|file_separator|>"];
const BEFORE_REPOSITORY: [&str; 2] = ["<|repo_name|>", "<repo_name>"];
const OTHER_ENDS: [&str; 5] = ["<|endoftext|>", "<|fim_pad|>", "<fim_pad>", "▁<EOT>", "<EOT>"];

/// A prompt for the middle of a text.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Infill {
    /// The tokens that the middle follows.
    pub tokens: Vec<u32>,
    /// What to add to [`GenerateOptions::stop_tokens`](super::GenerateOptions::stop_tokens).
    pub stop_tokens: Vec<u32>,
}

impl<K: KernelSet> Model<K> {
    /// Asks for what lies between a `prefix` and a `suffix`, after other `files`, each a name and a text. The model must
    /// have tokens for that. No text becomes one of them.
    pub fn infill(&self, prefix: &str, suffix: &str, files: &[(String, String)]) -> Result<Infill> {
        let tokenizer = self.tokenizer();
        let find = |names: &[&str]| names.iter().filter_map(|name| tokenizer.id(name)).collect::<Vec<_>>();
        let Some(markers) = MARKERS.iter().find_map(|names| <[u32; 3]>::try_from(find(names)).ok()) else {
            let problem = "this model has no tokens for filling in the middle; leave the suffix out, or use a model for code";
            return Err(Error::InvalidArgument(problem.into()));
        };
        let [before_file, before_repository] = [find(&BEFORE_FILE).pop(), find(&BEFORE_REPOSITORY).pop()];
        let stop_tokens: Vec<_> = markers
            .into_iter()
            .chain(before_file)
            .chain(before_repository)
            .chain(find(&OTHER_ENDS))
            .collect();

        let mut tokens = tokenizer.around_a_text()?.0;
        let mut add =
            |marker: Option<u32>, text: &str| -> Result<()> {
                tokens.extend(marker);
                tokens.extend(tokenizer.encode_prompt(text, self.context_length(), |text| {
                    as_text(tokenizer, text, &stop_tokens)
                })?);
                Ok(())
            };
        if !files.is_empty() && before_repository.is_some() {
            add(before_repository, "project\n")?;
        }
        for (name, text) in files {
            add(before_file, &format!("{name}\n{text}{}", if before_file.is_some() { "" } else { "\n\n" }))?;
        }
        if !files.is_empty() && before_file.is_some() {
            add(before_file, "current\n")?;
        }
        markers
            .into_iter()
            .zip([prefix, suffix, ""])
            .try_for_each(|(marker, text)| add(Some(marker), text))?;
        Ok(Infill { tokens, stop_tokens })
    }
}

/// Other added tokens, such as runs of spaces, are kept unless the text spells a special token or one of the `markers`.
fn as_text(tokenizer: &Tokenizer, text: &str, markers: &[u32]) -> Result<Vec<u32>> {
    let ids = tokenizer.encode_plain(text)?;
    if ids.iter().any(|id| markers.contains(id) || tokenizer.is_special(*id)) {
        tokenizer.encode_literal(text)
    } else {
        Ok(ids)
    }
}
