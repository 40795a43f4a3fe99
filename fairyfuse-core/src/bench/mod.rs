//! Measures this machine and a model on it, as `fairyfuse bench` does.
//!
//! ```
//! # use fairyfuse_core as fairyfuse;
//! let machine = fairyfuse::bench::Machine::detect();
//! println!("{} looks up with {} on {} threads", machine.cpu, machine.lookup, machine.threads);
//! ```

#![forbid(unsafe_code)]

mod machine;
mod timing;

pub use machine::Machine;
pub use timing::{Bench, peak_resident_bytes};

pub use crate::convert::{RandomModel, RandomWeights};
pub use crate::kernel::self_check::{KernelCheck, check_kernels};
