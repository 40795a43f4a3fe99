//! Why a checkpoint's settings cannot be used.

use std::path::{Path, PathBuf};

pub type Result<T, E = Refusal> = std::result::Result<T, E>;

#[derive(Debug)]
pub struct Refusal {
    pub path: PathBuf,
    pub problem: String,
    /// Whether the file is at fault. If not, it asks for what is not implemented.
    pub is_invalid: bool,
}

impl Refusal {
    pub fn invalid(path: &Path, problem: impl Into<String>) -> Self {
        Self { path: path.into(), problem: problem.into(), is_invalid: true }
    }

    pub fn unsupported(path: &Path, problem: impl Into<String>) -> Self {
        Self { is_invalid: false, ..Self::invalid(path, problem) }
    }
}
