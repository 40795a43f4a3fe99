//! The parsers that no file leads to, for the fuzzers.

use crate::source::{HubId, Wanted, gguf_names};

/// Reads a hub id or URL, and gives its repository, its revision and the file that it names, if any.
pub fn parse_hub_id(text: &str) -> Option<[String; 3]> {
    let HubId { repository, revision, wanted } = HubId::parse(text)?;
    Some([repository, revision, if let Wanted::File(name) = wanted { name } else { String::new() }])
}

/// Picks one of the files with these `names`, by its type if one is `wanted`.
pub fn choose_gguf(names: Vec<String>, wanted: Option<&str>) -> Option<String> {
    gguf_names::choose(&gguf_names::models(names), wanted).ok().map(Into::into)
}

/// Reads a reply that comes in these `pieces`, once for each way to write calls and reasoning.
#[cfg(feature = "chat")]
pub fn read_reply(pieces: &[&str]) -> Vec<crate::chat::Message> {
    crate::chat::read_in_every_dialect(pieces)
}
