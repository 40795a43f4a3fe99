//! Finds the licence under which a source was published.

use std::path::Path;

use super::gguf::Gguf;
use super::locate::files::Files;
use super::{Location, Source};
use crate::os::Bytes;
use crate::text::read_bounded;

const MOST_BYTES: usize = 1 << 20;

/// In the terms of a model card.
pub(crate) struct Licence {
    /// Such as `apache-2.0`, or `other`.
    pub id: String,
    pub name: Option<String>,
    pub link: Option<String>,
}

impl Licence {
    /// From the source's model card, or else from its GGUF file, or else from Ollama's store.
    pub fn find(location: &Location, source: &Source) -> Option<Self> {
        let of_gguf = || if let Files::Gguf(paths) = &source.files { Self::of_gguf(&paths[0]) } else { None };
        let of_ollama = || Self::of_text(&source.ollama.as_ref()?.licence()?);
        location.card().and_then(|card| Self::of_card(&card)).or_else(of_gguf).or_else(of_ollama)
    }

    /// A card starts with YAML, in which a value follows its key or is the first of a list.
    fn of_card(path: &Path) -> Option<Self> {
        let text = read_bounded(path, MOST_BYTES).ok()?;
        let mut lines = text.trim_start().lines().map(str::trim_end);
        lines.next().filter(|&first| first == "---")?;
        let lines: Vec<_> = lines.take_while(|&line| line != "---").collect();
        let value = |key: &str| {
            let (at, rest) =
                lines.iter().enumerate().find_map(|(at, line)| Some((at, line.strip_prefix(key)?)))?;
            let value = if rest.is_empty() { lines.get(at + 1)?.trim().strip_prefix('-')? } else { rest };
            let value = value.split(" #").next()?.trim().trim_matches(['"', '\'', '[', ']']);
            (!value.is_empty()).then(|| value.to_owned())
        };
        Some(Self { id: value("license:")?, name: value("license_name:"), link: value("license_link:") })
    }

    fn of_gguf(path: &Path) -> Option<Self> {
        let file = Gguf::parse(path, Bytes::map(path).ok()?).ok()?;
        let [id, name, link] = ["", ".name", ".link"].map(|end| file.text(&format!("general.license{end}")));
        Some(Self { id: id?, name, link })
    }

    /// The whole text of a licence is named by its first line.
    fn of_text(path: &Path) -> Option<Self> {
        let text = read_bounded(path, MOST_BYTES).ok()?;
        let name = text.lines().map(str::trim).find(|line| !line.is_empty())?;
        Some(Self { id: "other".into(), name: Some(format!("{name:.100}")), link: None })
    }
}
