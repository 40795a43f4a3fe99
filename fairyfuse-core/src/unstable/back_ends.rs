//! The rows of the table of tuned choices that this CPU can run.

use std::time::Instant;

use crate::kernel::int8::Multiplier;
use crate::kernel::{Cpu, Entries, Isa, Lookup};

/// A way to look bytes up, with a way to multiply them.
pub struct BackEnd {
    /// Its instruction set.
    pub isa: Isa,
    /// What selects it as a [`Tuning`](crate::Tuning).
    pub tuning: String,
    /// The instructions with which that set can look words up.
    pub words: Vec<&'static str>,
    multiplier: Multiplier,
}

impl BackEnd {
    /// The products per second of one thread that does nothing but multiply and add bytes in registers.
    pub fn peak(&self) -> f64 {
        let start = Instant::now();
        self.multiplier.keep_busy(500_000) as f64 / start.elapsed().as_secs_f64()
    }
}

/// All of them, the fastest first.
pub fn back_ends() -> Vec<BackEnd> {
    let mut found = Vec::new();
    for cpu in Cpu::available() {
        let lookups = |entries| {
            Lookup::available(cpu)
                .into_iter()
                .filter(move |lookup| lookup.entries() == entries)
                .map(Lookup::instruction)
        };
        for bytes in lookups(Entries::Bytes) {
            found.extend(Multiplier::available(cpu).into_iter().map(|multiplier| BackEnd {
                isa: cpu.isa(),
                tuning: format!("bytes={bytes},int8={}", multiplier.instruction()),
                words: lookups(Entries::Words).collect(),
                multiplier,
            }));
        }
    }
    found
}
