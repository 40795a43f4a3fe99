//! The one error type of the library.

use std::io;
use std::path::{Path, PathBuf};

use crate::isa::Isa;
use crate::shape::Shape;

/// A result whose error is [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Everything that can go wrong. Each message names the cause and, where there is one, the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operating system refused to work on a file.
    #[error("cannot {action} {}: {cause}", path.display())]
    #[non_exhaustive]
    Io {
        /// What was tried, such as `read`.
        action: &'static str,
        /// The file or folder.
        path: PathBuf,
        /// What the system said.
        #[source]
        cause: io::Error,
    },
    /// A file is truncated, damaged, incomplete or of another kind.
    #[error("{}: {problem}", path.display())]
    #[non_exhaustive]
    InvalidFile {
        /// The file, or the folder of a checkpoint.
        path: PathBuf,
        /// What is wrong with it.
        problem: String,
    },
    /// A sound file asks for something that FairyFuse does not implement.
    #[error("{}: {problem}", path.display())]
    #[non_exhaustive]
    Unsupported {
        /// The file.
        path: PathBuf,
        /// What it asks for.
        problem: String,
    },
    /// An option or an argument is out of range, or contradicts another.
    #[error("{0}")]
    InvalidArgument(String),
    /// A buffer has the wrong length.
    #[error("{what} has {found} values where {expected} are needed")]
    #[non_exhaustive]
    Length {
        /// Which buffer.
        what: &'static str,
        /// The length that was needed.
        expected: usize,
        /// The length that was given.
        found: usize,
    },
    /// An instruction set was forced that this CPU lacks.
    #[error("cannot run {isa} kernels here, for lack of {}; leave the instruction set on auto", missing.join(", "))]
    #[non_exhaustive]
    IsaUnavailable {
        /// The instruction set that was asked for.
        isa: Isa,
        /// The features that are missing.
        missing: Vec<&'static str>,
    },
    /// Specialised kernels were required, and the kernel set lacks some.
    #[error(
        "no specialised kernel was compiled for {}; build with those shapes, or leave unrolling on auto",
        shapes.iter().map(Shape::to_string).collect::<Vec<_>>().join(", ")
    )]
    #[non_exhaustive]
    MissingKernels {
        /// The model's shapes that have no kernel.
        shapes: Vec<Shape>,
    },
    /// The tokens do not fit in the model's context.
    #[error("{tokens} tokens leave no room in the model's context of {context}; shorten the input")]
    #[non_exhaustive]
    ContextFull {
        /// How many tokens there are.
        tokens: usize,
        /// How many the model can attend to.
        context: usize,
    },
    /// A prompt is so far beyond the context that its tokens were not all counted.
    #[error(
        "the prompt's {bytes} bytes make over {counted} tokens, and the model's context is {context}; shorten the input"
    )]
    #[non_exhaustive]
    PromptTooLong {
        /// The length of its text.
        bytes: usize,
        /// How many tokens were counted.
        counted: usize,
        /// How many the model can attend to.
        context: usize,
    },
    /// A text or a pair is too long for an encoder.
    #[error(
        "the text at index {index} has {tokens} tokens, and the model takes {most}; split it, or ask to truncate it"
    )]
    #[non_exhaustive]
    TextTooLong {
        /// Its place among the texts, from zero.
        index: usize,
        /// How many tokens it has.
        tokens: usize,
        /// How many it may have.
        most: usize,
    },
    /// A token id has no row in the model's embedding.
    #[error("token id {id} is outside the model's vocabulary of {vocabulary}; use the model's own tokenizer")]
    #[non_exhaustive]
    UnknownToken {
        /// The id.
        id: u32,
        /// The number of ids that the model knows.
        vocabulary: usize,
    },
    /// The model computed an infinity or a NaN.
    #[error(
        "the model's output is not finite; check its file with `fairyfuse inspect --verify`, or convert it again"
    )]
    NotFinite,
    /// The tokenizer failed on a text.
    #[error("cannot tokenize the text: {0}")]
    Tokenizer(String),
    /// A chat template refused a conversation, or failed on it.
    #[error("the chat template fails: {0}")]
    Template(String),
    /// A conversion was for a chat, and the checkpoint of this name cannot hold one.
    #[error("{0} has no chat template, so it may not be a chat model")]
    NoChatTemplate(String),
    /// A JSON schema is unsound, too costly, or has a keyword that cannot be enforced.
    #[error("the schema cannot be enforced: {0}")]
    Schema(String),
    /// A download failed.
    #[error("{0}")]
    Hub(String),
    /// The system has no more memory or threads to give.
    #[error("{0}")]
    Exhausted(String),
    /// The caller cancelled the work.
    #[error("cancelled")]
    Cancelled,
}

impl Error {
    /// For `map_err`: says what was being done to which file.
    pub(crate) fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { action, path: path.into(), cause }
    }

    pub(crate) fn invalid_file(path: &Path, problem: impl Into<String>) -> Self {
        Self::InvalidFile { path: path.into(), problem: problem.into() }
    }

    pub(crate) fn unsupported(path: &Path, problem: impl Into<String>) -> Self {
        Self::Unsupported { path: path.into(), problem: problem.into() }
    }

    pub(crate) fn check_length(what: &'static str, found: usize, expected: usize) -> Result<()> {
        if found == expected { Ok(()) } else { Err(Self::Length { what, expected, found }) }
    }
}

#[doc(hidden)]
impl From<fairyfuse_families::Refusal> for Error {
    fn from(fairyfuse_families::Refusal { path, problem, is_invalid }: fairyfuse_families::Refusal) -> Self {
        if is_invalid { Self::invalid_file(&path, problem) } else { Self::unsupported(&path, problem) }
    }
}
