//! Prints results, and writes them between their markers in `docs/performance.md`.

use std::fs;

use anyhow::{Context, Result};
use fairyfuse::Isa;

/// A Markdown table.
pub struct Table(String);

impl Table {
    /// `header` has the titles of the columns, with ` | ` between them.
    pub fn new(header: &str) -> Self {
        Self(format!("| {header} |\n|{}\n", " --- |".repeat(header.split(" | ").count())))
    }

    /// Adds a row, whose cells are parted likewise.
    pub fn row(&mut self, cells: impl std::fmt::Display) {
        self.0 += &format!("| {cells} |\n");
    }

    /// Adds a sentence below the last row.
    pub fn note(&mut self, sentence: impl std::fmt::Display) {
        self.0 += &format!("\n{sentence}\n");
    }
}

/// Where results go.
pub struct Report {
    /// Whether they go into the docs too.
    pub write: bool,
}

impl Report {
    /// Prints `table`, and replaces section `name` of the docs by it.
    pub fn table(&self, name: &str, table: &Table) -> Result<()> {
        println!("## {name}\n\n{}\nMeasured on {}.\n", table.0, machine());
        self.write_section(name, &table.0)?;
        self.write_section("machine", &format!("The machine has {}.\n", machine()))
    }

    /// The same for a table that owes nothing to this machine.
    pub fn modelled(&self, name: &str, table: &Table) -> Result<()> {
        println!("## {name}\n\n{}\nFrom a model of each CPU, not measured.\n", table.0);
        self.write_section(name, &table.0)
    }

    fn write_section(&self, name: &str, text: &str) -> Result<()> {
        if !self.write {
            return Ok(());
        }
        let path = crate::root().join("docs/performance.md");
        let start = format!("<!-- table: {name} -->\n");
        let page = fs::read_to_string(&path)?;
        let parts = page
            .split_once(&start)
            .and_then(|(before, rest)| Some((before, &rest[rest.find("<!-- end -->")?..])));
        let (before, after) =
            parts.with_context(|| format!("docs/performance.md has no markers for table {name}"))?;
        Ok(fs::write(path, [before, &start, text, after].concat())?)
    }

    /// Writes `docs/plots/NAME.svg`.
    pub fn plot(&self, name: &str, svg: &str) -> Result<()> {
        if self.write {
            let folder = crate::root().join("docs/plots");
            fs::create_dir_all(&folder)?;
            fs::write(folder.join(name).with_extension("svg"), svg)?;
        }
        Ok(())
    }
}

/// Such as `2 CPUs of an AMD EPYC (family 25, model 1), with avx2`.
pub fn machine() -> String {
    let info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let field = |name: &str| {
        let value = info.lines().filter_map(|line| line.split_once(':')).find(|(key, _)| key.trim() == name);
        value.map_or("unknown", |(_, value)| value.trim())
    };
    let isa = Isa::ALL.iter().find(|isa| isa.is_available()).unwrap_or(&Isa::Portable);
    format!(
        "{} CPUs of an {} (family {}, model {}), with `{isa}`",
        crate::cores(),
        field("model name"),
        field("cpu family"),
        field("model")
    )
}
