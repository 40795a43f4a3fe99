//! The text from which `fit` learns what each layer's inputs are like.

use std::path::Path;

use crate::error::{Error, Result};
use crate::format::TOKENIZER;
use crate::progress::{Progress, Report};
use crate::source::Checkpoint;
use crate::text::Tokenizer;

/// Many kinds of text, a paragraph of each. Every calibration has it, so that none fits one kind alone.
pub(super) const BUILT_IN: &str = include_str!("sample.txt");
/// Tokens that the model sees together.
pub(crate) const WINDOW: usize = 256;
/// The windows that calibration adds to the built-in ones.
pub(crate) const CALIBRATION_WINDOWS: usize = 32;
/// The windows of a survey, and their length.
const SURVEY_WINDOWS: usize = 4;
const SURVEY_WINDOW: usize = 128;

/// Tokens that start a sequence.
pub(crate) type Window = Vec<u32>;

pub(crate) struct Samples {
    tokenizer: Tokenizer,
    /// What the tokenizer puts before every text.
    prefix: Vec<u32>,
    /// And after it, for an encoder.
    suffix: Vec<u32>,
    vocabulary: usize,
    context: usize,
}

impl Samples {
    pub fn new(checkpoint: &Checkpoint) -> Result<Self> {
        let tokenizer = Tokenizer::parse(Path::new(TOKENIZER), checkpoint.tokenizer.as_bytes())?;
        let (prefix, suffix) = match checkpoint.config.pooling {
            Some(_) => tokenizer.around_a_text()?,
            None => {
                let is_bos = |id: &u32| Some(*id) == checkpoint.tokens.bos;
                (tokenizer.encode("")?.into_iter().filter(is_bos).take(1).collect(), Vec::new())
            }
        };
        Ok(Self {
            tokenizer,
            prefix,
            suffix,
            vocabulary: checkpoint.config.vocabulary,
            context: checkpoint.config.context,
        })
    }

    /// All of the built-in text.
    pub fn built_in(&self) -> Result<Vec<Window>> {
        self.windows(BUILT_IN, WINDOW, CALIBRATION_WINDOWS)
    }

    /// A few short parts of it.
    pub fn survey(&self) -> Result<Vec<Window>> {
        self.windows(BUILT_IN, SURVEY_WINDOW, SURVEY_WINDOWS)
    }

    /// The first few tokens of each of its paragraphs, from which a model can write on.
    pub fn openings(&self) -> Result<Vec<Window>> {
        const OPENING: usize = 12;
        let mut openings = Vec::new();
        for paragraph in BUILT_IN.lines().collect::<Vec<_>>().split(|line| line.is_empty()) {
            openings.extend(self.windows(&paragraph.join("\n"), OPENING, 1)?);
        }
        Ok(openings)
    }

    /// Parts from all over the user's `text`.
    pub fn calibration(&self, text: &str, report: Report<'_>) -> Result<Vec<Window>> {
        let windows = self.windows(&excerpts(text), WINDOW, CALIBRATION_WINDOWS)?;
        let count: usize = windows.iter().map(Vec::len).sum();
        if count < 32 {
            let problem = format!("the calibration text has {count} tokens; give one of 8,000 or so");
            return Err(Error::InvalidArgument(problem));
        }
        if count < 4096.min(CALIBRATION_WINDOWS * self.context / 2) {
            let warning =
                format!("warning: the calibration text has {count} tokens, and 8,000 would serve better");
            report(Progress::Notice(&warning));
        }
        Ok(windows)
    }

    /// At least one window and at most `most`, spread evenly over `text`.
    fn windows(&self, text: &str, length: usize, most: usize) -> Result<Vec<Window>> {
        let encoded = self.tokenizer.encode(text)?;
        let tokens = encoded.strip_prefix(&self.prefix[..]).unwrap_or(&encoded);
        let tokens = tokens.strip_suffix(&self.suffix[..]).unwrap_or(tokens);
        let is_known = |id: &u32| (*id as usize) < self.vocabulary;
        let mut tokens: Vec<_> = tokens.iter().copied().filter(is_known).collect();
        if tokens.is_empty() {
            tokens.push(0);
        }
        let length = length.min(self.context);
        let prefix: Vec<_> = self.prefix.iter().copied().filter(is_known).take(length - 1).collect();
        let suffix: Vec<_> =
            self.suffix.iter().copied().filter(is_known).take(length - 1 - prefix.len()).collect();
        let parts: Vec<_> = tokens.chunks(length - prefix.len() - suffix.len()).collect();
        let count = parts.len().min(most);
        Ok((0..count).map(|at| [&prefix, parts[at * parts.len() / count], &suffix].concat()).collect())
    }
}

/// A text that is short enough to tokenise whole: all of `text`, or parts from all over it.
fn excerpts(text: &str) -> String {
    const PART: usize = 32 << 10;
    let stride = (text.len() / CALIBRATION_WINDOWS).max(PART);
    let boundary = |at: usize| (at..text.len()).find(|&at| text.is_char_boundary(at)).unwrap_or(text.len());
    (0..text.len()).step_by(stride).map(|start| &text[boundary(start)..boundary(start + PART)]).collect()
}
