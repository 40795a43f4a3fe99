//! The native part of the Python package. It moves values between Python and the library, and keeps Python's rules on the
//! GIL, signals and `fork`. The classes that users see are in `../fairyfuse`, and `_native.pyi` there describes this module.

#![forbid(unsafe_code)]

// Each module imports only from those above it.
mod errors;
mod fork;
mod values;
mod work;

mod convert;
mod stream;
mod writer;

mod model;

#[pyo3::pymodule]
mod _native {
    use std::ffi::OsString;

    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::convert::{convert, prepare};
    #[pymodule_export]
    use crate::model::Model;
    #[pymodule_export]
    use crate::stream::Stream;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    /// Runs the command, and returns its exit code.
    #[pyfunction]
    fn run_command(py: Python<'_>, words: Vec<OsString>) -> u8 {
        py.detach(|| fairyfuse_cli::run(words))
    }

    /// Says how to start the command in a new process, where chat templates run.
    #[pyfunction]
    fn set_command(program: OsString, arguments: Vec<OsString>) {
        fairyfuse::text::hide_contained_panics();
        fairyfuse_cli::OwnProcess::start_with(program, arguments);
    }
}
