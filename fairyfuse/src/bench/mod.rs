//! Measures this machine, as `fairyfuse bench` does.
//!
//! ```
//! let machine = fairyfuse::bench::Machine::detect();
//! println!("{} looks up with {} on {} threads", machine.cpu, machine.lookup, machine.threads);
//! ```

#![forbid(unsafe_code)]

mod machine;

pub use machine::Machine;

pub use crate::kernel::self_check::{KernelCheck, check_kernels};
