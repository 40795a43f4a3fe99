//! The parsers that no file leads to, for the fuzzers.

/// Reads a hub id or URL, and gives its id and revision.
pub fn parse_hub_id(text: &str) -> Option<(String, String)> {
    match crate::source::hub_id(text)? {
        crate::source::Location::Hub { id, revision } => Some((id, revision)),
        _ => None,
    }
}

/// Reads a body as both kinds of request, and gives the options of each kind that accepts it.
#[cfg(feature = "server")]
pub fn parse_request(body: &[u8]) -> Vec<crate::generate::GenerateOptions> {
    use crate::server::{Endpoint, Request};
    let requests = [Endpoint::Completions, Endpoint::Chat].map(|endpoint| Request::parse(endpoint, body));
    requests.into_iter().flatten().map(|request| request.generate).collect()
}
