//! Conversations in files. Each is an object whose `messages` are in OpenAI's form.

use std::io::Write;
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use fairyfuse::chat::Message;
use fairyfuse::text::{Decoding, parse_json, read_text};
use serde_json::{Value, json};

/// The messages of a file, which may also be a bare list, and the names of its other fields.
pub fn load(path: &Path, decoding: &Decoding) -> Result<(Vec<Message>, Vec<String>)> {
    let unsound = |problem| anyhow!("{}: this is no saved conversation: {problem}", path.display());
    let json = parse_json(&read_text(path, decoding)?).map_err(unsound)?;
    let messages = Message::list_from_json(json.get("messages").unwrap_or(&json));
    let others =
        json.as_object().into_iter().flat_map(|fields| fields.keys()).filter(|key| *key != "messages");
    Ok((messages.map_err(|error| unsound(error.to_string()))?, others.cloned().collect()))
}

/// The file appears whole or not at all, and replaces only another conversation.
pub fn save(path: &Path, messages: &[Message]) -> Result<()> {
    let is_conversation =
        || path.is_file() && load(path, &Decoding::Detect).is_ok_and(|(_, others)| others.is_empty());
    if path.exists() && !is_conversation() {
        bail!("{} exists, and is no saved conversation; name another file", path.display());
    }
    let json = json!({"messages": Value::from_iter(messages.iter().map(Message::to_json))});
    write(path, &format!("{json:#}\n"))
        .map_err(|cause| anyhow!("cannot write {}: {}", path.display(), cause.kind()))
}

fn write(path: &Path, text: &str) -> std::io::Result<()> {
    // Renaming over a symbolic link would replace the link.
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let mut draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
    draft.write_all(text.as_bytes())?;
    draft.as_file().sync_all()?;
    draft.persist(path).map(drop).map_err(|failure| failure.error)
}
