//! Which kernels to run where several would do: the measured choices of `table`, and a user's changes to them.

mod overrides;
mod table;

pub use self::overrides::Tuning;
use self::table::Row;
use super::int8::Multiplier;
use super::layout::{Form, Layout};
use super::{Cpu, Entries, Lookup};
use crate::error::{Error, Result};

/// The choices for one CPU.
#[derive(Clone, Copy)]
pub(crate) struct Tuned {
    /// The lookup for exact results.
    pub words: Lookup,
    /// The faster and coarser one, if there is one and it may be used.
    pub bytes: Option<Lookup>,
    pub multiplier: Option<Multiplier>,
    row: &'static Row,
    changes: Tuning,
}

impl Tuned {
    /// With no changes.
    pub fn of(cpu: Cpu) -> Self {
        Self::new(cpu, Tuning::default()).expect("only a change can ask for what the CPU lacks")
    }

    pub fn new(cpu: Cpu, changes: Tuning) -> Result<Self> {
        let lookup = |key: &str, entries: Entries, wanted: Option<&str>| {
            let lookups = Lookup::available(cpu).into_iter().filter(|lookup| lookup.entries() == entries);
            choose(cpu, key, wanted, lookups.map(|lookup| (lookup.instruction(), lookup)).collect())
        };
        let bytes = lookup("bytes", Entries::Bytes, changes.bytes)?;
        let multipliers = Multiplier::available(cpu).into_iter().map(|it| (it.instruction(), it)).collect();
        let multiplier = choose(cpu, "int8", changes.multiplier, multipliers)?;
        if bytes.is_none() && changes.entries == Some(Entries::Bytes) {
            return Err(Error::InvalidArgument(format!(
                "{} has no tables of bytes; leave `entries` out",
                cpu.isa()
            )));
        }
        if multiplier.is_none() && changes.int8_from.is_some() {
            return Err(Error::InvalidArgument(format!(
                "{} on this CPU cannot multiply bytes; leave `int8-from` out",
                cpu.isa()
            )));
        }
        let row = table::row(bytes.map_or("", Lookup::name), multiplier.map_or("", Multiplier::instruction));
        let words = lookup("words", Entries::Words, changes.words.or(Some(row.words)))?;
        Ok(Self {
            words: words.expect("the row or the user has named one"),
            bytes: bytes.filter(|_| changes.entries != Some(Entries::Words)),
            multiplier,
            row,
            changes,
        })
    }

    pub fn cpu(&self) -> Cpu {
        self.words.cpu()
    }

    /// Whether the user asked for tables of bytes, also where the default keeps to words.
    pub fn insists_on_bytes(&self) -> bool {
        self.changes.entries == Some(Entries::Bytes)
    }

    /// The fewest tokens for which a pass is to multiply, if the user has said.
    pub fn given_int8_from(&self) -> Option<usize> {
        self.changes.int8_from
    }

    /// The fewest tokens for which multiplying a layer is faster than looking it up, if it ever is.
    pub fn int8_from(&self, layout: Layout) -> Option<usize> {
        let measured = match layout.form {
            Form::Real => self.row.planes_from[layout.stages.min(self.row.planes_from.len()) - 1],
            Form::Complex => self.row.stages_from[layout.stages.min(self.row.stages_from.len()) - 1],
        };
        // Words are slower than multiplying, given tokens enough.
        let against_words = self.bytes.is_none().then_some(table::AGAINST_WORDS);
        self.changes.int8_from.or(Some(measured).filter(|&from| from != table::NEVER)).or(against_words)
    }

    /// Whether fully unrolled lookups are as fast for a layer as the loop over blocks.
    pub fn unrolls(&self, layout: Layout) -> bool {
        layout.form == Form::Complex || layout.stages >= self.row.unrolls_from
    }

    /// The same for the paper's kernel.
    pub fn unrolls_masked(&self) -> bool {
        self.row.unrolls_masked
    }
}

/// The one of `options` that is `wanted`, or else the first.
fn choose<T: Copy>(cpu: Cpu, key: &str, wanted: Option<&str>, options: Vec<(&str, T)>) -> Result<Option<T>> {
    let found = options.iter().find(|(name, _)| wanted.is_none_or(|wanted| wanted == *name));
    if let (None, Some(wanted)) = (found, wanted) {
        let names: Vec<_> = options.iter().map(|(name, _)| *name).collect();
        let remedy =
            if names.is_empty() { "leave it out".into() } else { format!("it has {}", names.join(" and ")) };
        return Err(Error::InvalidArgument(format!(
            "{} on this CPU has no {key}={wanted}; {remedy}",
            cpu.isa()
        )));
    }
    Ok(found.map(|&(_, option)| option))
}
