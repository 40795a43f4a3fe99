//! The names under which people give a model on the hub.

use super::files::is_converted;
use crate::source::folder::is_inside;
use crate::source::gguf::file_names::is_gguf;

/// The models that the hub also knows without their owner, from before it had owners.
const OWNERLESS: [&str; 5] = ["gpt2", "gpt2-medium", "gpt2-large", "gpt2-xl", "distilgpt2"];
const HOSTS: [&str; 4] = ["huggingface.co/", "www.huggingface.co/", "hf.co/", "hf://"];
const FILE_ENDINGS: [&str; 5] = [".fairy", ".gguf", ".safetensors", ".json", ".bin"];
const MAIN: &str = "main";

#[derive(Debug, PartialEq)]
pub(crate) struct HubId {
    /// As in `owner/name`.
    pub repository: String,
    pub revision: String,
    pub wanted: Wanted,
}

/// Which of a repository's models is meant.
#[derive(Debug, PartialEq)]
pub(crate) enum Wanted {
    Best,
    /// A GGUF file by its type, such as `Q4_K_M`.
    Type(String),
    /// A GGUF file or a converted one, by its path.
    File(String),
}

impl HubId {
    /// Reads `owner/name` with an optional `@revision` and `:TYPE`, or the URL of a page or a file on the hub.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let bare =
            ["https://", "http://"].iter().find_map(|scheme| text.strip_prefix(scheme)).unwrap_or(text);
        let id = match HOSTS.iter().find_map(|host| bare.strip_prefix(host)) {
            Some(path) if !path.split(['?', '#']).next()?.contains(['@', ':']) => Self::from_url(path)?,
            path => Self::from_words(path.unwrap_or(text))?,
        };
        let id = Self { revision: id.revision.replace("%2F", "/"), ..id };
        id.is_sound().then_some(id)
    }

    fn from_url(path: &str) -> Option<Self> {
        let (path, query) = path.split('#').next().map(|path| path.split_once('?').unwrap_or((path, "")))?;
        let parts: Vec<_> = path.split('/').filter(|part| !part.is_empty()).collect();
        let page = (1..parts.len()).find(|&at| matches!(parts[at], "tree" | "blob" | "resolve"));
        let owner_and_name = page.unwrap_or(parts.len()).min(2);
        let (revision, file) = match page.map(|page| &parts[page + 1..]) {
            Some(["refs", kind, name, file @ ..]) => (format!("refs/{kind}/{name}"), file),
            Some([name, file @ ..]) => ((*name).into(), file),
            _ => (MAIN.into(), &parts[owner_and_name..]),
        };
        // A model's page names a file in this way when one is clicked.
        let shown = query.split('&').find_map(|pair| pair.strip_prefix("show_file_info="));
        let file = shown.map_or(file.join("/"), Into::into);
        let file = file.replace("%2F", "/").replace("%20", " ").replace("%2B", "+");
        let wanted = if is_model_file(&file) { Wanted::File(file) } else { Wanted::Best };
        Some(Self { repository: parts[..owner_and_name].join("/"), revision, wanted })
    }

    fn from_words(text: &str) -> Option<Self> {
        let (repository, rest) = text.split_at(text.find(['@', ':']).unwrap_or(text.len()));
        let after = |mark: char| rest.split_once(mark).and_then(|(_, rest)| rest.split(['@', ':']).next());
        let repository = repository.trim_end_matches('/');
        let wanted = match after(':') {
            None | Some("latest") => Wanted::Best,
            Some(file) if is_model_file(file) => Wanted::File(file.into()),
            Some(kind) => Wanted::Type(kind.into()),
        };
        // A mistyped path should not go to the network.
        let is_path =
            FILE_ENDINGS.iter().any(|ending| repository.ends_with(ending)) && wanted == Wanted::Best;
        let is_id = repository.contains('/') || OWNERLESS.contains(&repository);
        let revision = after('@').unwrap_or(MAIN).into();
        (is_id && !is_path && rest.matches(['@', ':']).count() <= 2).then(|| Self {
            repository: repository.into(),
            revision,
            wanted,
        })
    }

    /// Whether it is safe in a URL, and as a path in the cache.
    fn is_sound(&self) -> bool {
        let is_name = |part: &str| {
            part.starts_with(|c: char| c.is_ascii_alphanumeric())
                && part.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        };
        let wanted_is_sound = match &self.wanted {
            Wanted::Best => true,
            Wanted::Type(kind) => is_name(kind),
            Wanted::File(name) => is_inside(name),
        };
        let parts = || self.repository.split('/');
        wanted_is_sound && parts().count() <= 2 && parts().chain(self.revision.split('/')).all(is_name)
    }

    /// The repository, with the type or the file if one is wanted.
    pub fn name(&self) -> String {
        match &self.wanted {
            Wanted::Best => self.repository.clone(),
            Wanted::Type(wanted) | Wanted::File(wanted) => format!("{}:{wanted}", self.repository),
        }
    }
}

fn is_model_file(name: &str) -> bool {
    is_gguf(name) || is_converted(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hub_ids_are_read_as_people_paste_them() {
        for (text, id, revision) in [
            ("a/b-1.5", "a/b-1.5", "main"),
            ("a/b/", "a/b", "main"),
            ("gpt2", "gpt2", "main"),
            ("distilgpt2@v2", "distilgpt2", "v2"),
            ("a/b@refs/pr/3", "a/b", "refs/pr/3"),
            ("https://huggingface.co/a/b?library=transformers", "a/b", "main"),
            ("https://huggingface.co/a/b/tree/v2", "a/b", "v2"),
            ("https://huggingface.co/a/b/discussions/4", "a/b", "main"),
            ("https://huggingface.co/a/b/tree/refs/pr/3", "a/b", "refs/pr/3"),
            ("hf://a/b@v2", "a/b", "v2"),
            ("hf.co/a/b/blob/main/model.safetensors", "a/b", "main"),
            ("https://huggingface.co/gpt2/tree/main", "gpt2", "main"),
        ] {
            assert_eq!(
                HubId::parse(text),
                Some(HubId { repository: id.into(), revision: revision.into(), wanted: Wanted::Best }),
                "{text}"
            );
        }
        for text in [
            "model",
            "./a",
            "../a",
            "/a/b",
            "a/b/c",
            "a/b.fairy",
            "a/b@../x",
            "https://example.com/a/b",
            "hf.co/",
            "a/b:",
            "a/b:../c.gguf",
            "hf.co/a/b/resolve/main/../c.gguf",
            "",
        ] {
            assert_eq!(HubId::parse(text), None, "{text}");
        }
    }

    #[test]
    fn a_gguf_file_is_named_by_its_type_or_its_url() {
        let kind = || Wanted::Type("Q4_K_M".into());
        let file = |name: &str| Wanted::File(name.into());
        for (text, revision, wanted) in [
            ("a/b:Q4_K_M", "main", kind()),
            ("hf.co/a/b:Q4_K_M", "main", kind()),
            ("a/b@v2:Q4_K_M", "v2", kind()),
            ("a/b:Q4_K_M@v2", "v2", kind()),
            ("a/b:c.gguf", "main", file("c.gguf")),
            ("hf://a/b/c.gguf", "main", file("c.gguf")),
            ("https://huggingface.co/a/b/resolve/v2/d/c%20e.gguf?download=true", "v2", file("d/c e.gguf")),
            ("https://huggingface.co/a/b/blob/refs%2Fpr%2F3/c.gguf", "refs/pr/3", file("c.gguf")),
            ("https://huggingface.co/a/b?show_file_info=c.gguf", "main", file("c.gguf")),
        ] {
            let wanted = HubId { repository: "a/b".into(), revision: revision.into(), wanted };
            assert_eq!(HubId::parse(text), Some(wanted), "{text}");
        }
    }
}
