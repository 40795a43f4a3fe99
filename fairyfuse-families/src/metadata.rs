//! The settings of a GGUF file's architecture. It keeps count of what a family has read, so that the rest can be named.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::path::Path;

use crate::{Refusal, Result};

/// Keys that would change the results, each with the value that does not. They are refused unless a family reads them.
const NEUTRAL: [(&str, f64); 17] = [
    ("attention.causal", 1.0),
    ("attention.clamp_kqv", 0.0),
    ("attention.max_alibi_bias", 0.0),
    ("attention.scale", 0.0),
    ("attention.shared_kv_layers", 0.0),
    ("attention.temperature_scale", 0.0),
    ("attn_logit_softcapping", 0.0),
    ("embedding_scale", 1.0),
    ("expert_count", 0.0),
    ("expert_gating_func", 1.0),
    ("expert_weights_scale", 1.0),
    ("final_logit_softcapping", 0.0),
    ("logit_scale", 1.0),
    ("residual_scale", 1.0),
    ("rope.scaling.attn_factor", 1.0),
    ("rope.scaling.yarn_ext_factor", 1.0),
    ("rope.scaling.yarn_log_multiplier", 0.0),
];

/// How the keys start that follow from the tensors, or only count together with one that is read or refused.
const HARMLESS: [&str; 9] = [
    "vocab_size",
    "expert_used_count",
    "expert_feed_forward_length",
    "expert_shared_feed_forward_length",
    "rope.dimension_sections",
    "rope.scaling.factor",
    "rope.scaling.finetuned",
    "rope.scaling.original_context_length",
    "ssm.",
];

/// What is needed of a GGUF file. A single value counts as a list of one.
pub trait GgufFile {
    fn path(&self) -> &Path;
    fn keys(&self) -> Vec<&str>;
    fn numbers(&self, key: &str) -> Option<Vec<f64>>;
    fn text(&self, key: &str) -> Option<String>;
    /// Outermost first.
    fn shape(&self, tensor: &str) -> Option<&[usize]>;
    /// The values of a vector of this length, or else what is wrong with it.
    fn vector(&self, tensor: &str, len: usize) -> Result<Vec<f32>, String>;
}

/// Keys are given without the architecture's name before them.
pub struct Metadata<'a> {
    file: &'a dyn GgufFile,
    pub architecture: String,
    /// The keys and the tensors.
    read: RefCell<BTreeSet<String>>,
    notices: RefCell<Vec<String>>,
}

impl<'a> Metadata<'a> {
    pub fn new(file: &'a dyn GgufFile) -> Self {
        let architecture = file.text("general.architecture").unwrap_or_default();
        Self { file, architecture, read: RefCell::default(), notices: RefCell::default() }
    }

    /// Whether `tensor` held settings, which are in the description now.
    pub fn has_read(&self, tensor: &str) -> bool {
        self.read.borrow().contains(tensor)
    }

    /// How many of the file's last blocks draft several tokens at once, and are no part of the model itself.
    pub fn draft_blocks(&self) -> usize {
        self.numbers("nextn_predict_layers").and_then(|count| count.first().copied()).unwrap_or(0.0) as usize
    }

    fn full(&self, key: &str) -> String {
        format!("{}.{key}", self.architecture)
    }

    fn numbers(&self, key: &str) -> Option<Vec<f64>> {
        self.read.borrow_mut().insert(self.full(key));
        self.file.numbers(&self.full(key))
    }

    /// For keys that follow from the tensors.
    pub(crate) fn pass_over(&self, keys: &[&str]) {
        self.read.borrow_mut().extend(keys.iter().map(|key| self.full(key)));
    }

    pub(crate) fn text(&self, key: &str) -> Option<String> {
        self.read.borrow_mut().insert(self.full(key));
        self.file.text(&self.full(key))
    }

    /// One that all blocks share.
    pub(crate) fn number(&self, key: &str) -> Result<Option<f64>> {
        let values = self.numbers(key).unwrap_or_default();
        if values.windows(2).any(|pair| pair[0] != pair[1]) {
            let key = self.full(key);
            return Err(self.unsupported(format!("`{key}` differs between layers, which is not implemented")));
        }
        Ok(values.first().copied())
    }

    /// The same, where zero stands for the default.
    pub(crate) fn nonzero(&self, key: &str) -> Result<Option<f64>> {
        Ok(self.number(key)?.filter(|&value| value != 0.0))
    }

    pub(crate) fn size(&self, key: &str) -> Result<Option<usize>> {
        self.nonzero(key)?.map(|value| self.whole(key, value)).transpose()
    }

    pub(crate) fn required(&self, key: &str) -> Result<usize> {
        self.size(key)?
            .ok_or_else(|| self.invalid(format!("it lacks `{}`; get the file again", self.full(key))))
    }

    /// One for each of so many `blocks`.
    pub(crate) fn sizes(&self, key: &str, blocks: usize) -> Result<Option<Vec<usize>>> {
        let Some(values) = self.numbers(key) else { return Ok(None) };
        if values.len() != 1 && values.len() < blocks {
            let (key, count) = (self.full(key), values.len());
            return Err(self.invalid(format!("`{key}` has {count} values for {blocks} layers")));
        }
        values.into_iter().cycle().take(blocks).map(|value| self.whole(key, value).map(Some)).collect()
    }

    /// For each block, whether it has a window. Unless the file lists them, every `period`-th has none.
    pub(crate) fn windowed(&self, blocks: usize, period: usize) -> Result<Vec<bool>> {
        const KEY: &str = "attention.sliding_window_pattern";
        let period = match self.numbers(KEY).as_deref() {
            None => period,
            Some(&[period]) if blocks > 1 => period as usize,
            Some(_) => return Ok(self.sizes(KEY, blocks)?.into_iter().flatten().map(|it| it != 0).collect()),
        };
        Ok((1..=blocks).map(|number| !number.is_multiple_of(period)).collect())
    }

    fn whole(&self, key: &str, value: f64) -> Result<usize> {
        if f64::from(value as u32) == value {
            return Ok(value as usize);
        }
        Err(self.invalid(format!("`{}` is {value}, and must be a whole number below 2^32", self.full(key))))
    }

    /// Refuses a value other than the `wanted` one.
    pub(crate) fn expect(&self, key: &str, wanted: f64) -> Result<()> {
        let Some(value) = self.number(key)?.filter(|&value| value != wanted) else { return Ok(()) };
        Err(self.unsupported(format!("`{}` is {value}, and only {wanted} is implemented", self.full(key))))
    }

    pub(crate) fn shape(&self, tensor: &str) -> Option<&[usize]> {
        self.file.shape(tensor)
    }

    pub(crate) fn has(&self, block: usize, tensor: &str) -> bool {
        self.shape(&format!("blk.{block}.{tensor}")).is_some()
    }

    /// A tensor of settings, if the file has it.
    pub(crate) fn vector(&self, tensor: &str, len: usize) -> Result<Option<Vec<f64>>> {
        if self.shape(tensor).is_none() {
            return Ok(None);
        }
        self.read.borrow_mut().insert(tensor.into());
        let values = self.file.vector(tensor, len).map_err(|problem| self.invalid(problem))?;
        Ok(Some(values.into_iter().map(f64::from).collect()))
    }

    pub(crate) fn notice(&self, notice: impl Into<String>) {
        self.notices.borrow_mut().push(notice.into());
    }

    /// Refuses the keys that are left and would change the results. Gives all notices, with one for any other such key.
    pub(crate) fn finish(&self) -> Result<Vec<String>> {
        for (key, neutral) in NEUTRAL.into_iter().filter(|(key, _)| !self.has_read(&self.full(key))) {
            self.expect(key, neutral)?;
        }
        let is_unknown = |key: &str| !HARMLESS.iter().any(|start| key.starts_with(start));
        let mut left = self.file.keys();
        left.retain(|key| key.strip_prefix(&self.full("")).is_some_and(is_unknown) && !self.has_read(key));
        left.sort_unstable();
        if !left.is_empty() {
            self.notice(format!(
                "warning: not used, as it is no setting of this family: {:.300}",
                left.join(", ")
            ));
        }
        Ok(self.notices.take())
    }

    pub(crate) fn invalid(&self, problem: impl Into<String>) -> Refusal {
        Refusal::invalid(self.file.path(), problem)
    }

    pub(crate) fn unsupported(&self, problem: impl Into<String>) -> Refusal {
        Refusal::unsupported(self.file.path(), problem)
    }
}
