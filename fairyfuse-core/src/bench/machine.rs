//! What FairyFuse finds and chooses on this machine.

use std::env::consts::{ARCH, OS};

use serde::Serialize;

use crate::kernel::int8::Multiplier;
use crate::kernel::{Cpu, Lookup, Tuned};
use crate::os::{Cores, cpu_name};

/// The machine, and the paths that default options take on it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Machine {
    /// The operating system and the architecture, such as `linux aarch64`.
    pub system: String,
    /// The CPU's name, as far as the system gives one.
    pub cpu: String,
    /// The logical CPUs that this process may use.
    pub logical_cpus: usize,
    /// The physical cores among them.
    pub cores: usize,
    /// Those that are not efficiency cores.
    pub performance_cores: usize,
    /// The default number of threads.
    pub threads: usize,
    /// The instruction set and the lookup of the `permute` kernel, such as `neon tbl`.
    pub lookup: &'static str,
    /// The same for its tables of bytes, if it has any.
    pub byte_lookup: Option<&'static str>,
    /// The instructions of the `int8` path, if there is one.
    pub int8: Option<&'static str>,
}

impl Machine {
    /// Asks the CPU and the system.
    pub fn detect() -> Self {
        let cores = Cores::detect();
        let tuned = Tuned::of(Cpu::best());
        Self {
            system: format!("{OS} {ARCH}"),
            cpu: cpu_name().unwrap_or_else(|| "unknown".into()),
            logical_cpus: cores.logical,
            cores: cores.physical,
            performance_cores: cores.performance,
            threads: cores.default_threads(),
            lookup: tuned.words.name(),
            byte_lookup: tuned.bytes.map(Lookup::name),
            int8: tuned.multiplier.map(Multiplier::name),
        }
    }
}
