//! The user's side of a chat: lines that are typed, with editing and history, or piped in.

use std::io::{BufRead, IsTerminal, Read, stdin};
use std::path::Path;

use anyhow::{Result, anyhow};
use fairyfuse::text::{Decoding, MOST_TEXT_BYTES, decode_text, read_text};

use super::editor::Editor;

pub enum Lines {
    Typed(Box<Editor>),
    /// With the lines that are decoded already, the next one last.
    Piped(Decoding, Vec<String>),
}

impl Lines {
    pub fn new(decoding: Decoding) -> Result<Self> {
        if !stdin().is_terminal() {
            return Ok(Self::Piped(decoding, Vec::new()));
        }
        Ok(Self::Typed(Box::new(Editor::new()?)))
    }

    pub fn is_typed(&self) -> bool {
        matches!(self, Self::Typed(_))
    }

    /// The next line, or the lines that were typed or pasted as one, until the input ends.
    pub fn next(&mut self) -> Result<Option<String>> {
        match self {
            Self::Typed(editor) => editor.read(),
            Self::Piped(decoding, ready) => {
                if ready.is_empty() {
                    ready.extend(piped(decoding)?.lines().rev().map(String::from));
                }
                Ok(ready.pop())
            }
        }
    }
}

/// One line, so that a program can wait for each reply. UTF-16 and UTF-32 cannot be cut at a byte, and are
/// read to their end.
fn piped(decoding: &Decoding) -> Result<String> {
    if stdin().lock().fill_buf()?.contains(&0) {
        return Ok(read_text(Path::new("-"), decoding)?);
    }
    let mut line = Vec::new();
    stdin().lock().take(MOST_TEXT_BYTES).read_until(b'\n', &mut line)?;
    decode_text(&line, decoding).map_err(|problem| anyhow!("standard input: {problem}"))
}
