//! Prints results, and writes them between their markers in the docs.

use std::fs;

use anyhow::Result;
use fairyfuse::Isa;

const PAGES: [&str; 2] = ["docs/performance.md", "docs/paper.md"];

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
        self.write_sections(&[(name, &table.0), ("machine", &format!("The machine has {}.\n", machine()))])
    }

    /// The same for a table that owes nothing to this machine.
    pub fn modelled(&self, name: &str, table: &Table) -> Result<()> {
        println!("## {name}\n\n{}\nFrom a model of each CPU, not measured.\n", table.0);
        self.write_sections(&[(name, &table.0)])
    }

    /// Replaces these sections, by their names, on the page that has them all.
    fn write_sections(&self, sections: &[(&str, &str)]) -> Result<()> {
        if !self.write {
            return Ok(());
        }
        for path in PAGES.map(|page| crate::root().join(page)) {
            if let Some(page) = sections.iter().try_fold(fs::read_to_string(&path)?, with_section) {
                return Ok(fs::write(path, page)?);
            }
        }
        eprintln!("no page has markers for the table {}, so it was only printed", sections[0].0);
        Ok(())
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

fn with_section(page: String, (name, text): &(&str, &str)) -> Option<String> {
    let start = format!("<!-- table: {name} -->\n");
    let (before, rest) = page.split_once(&start)?;
    Some([before, &start, text, &rest[rest.find("<!-- end -->")?..]].concat())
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
