//! The one place where the bytes of a file become text.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::error::{Error, Result};

/// The size past which [`read_text`] refuses a file.
pub const MOST_TEXT_BYTES: u64 = 64 << 20;

/// How to read a text file.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum Decoding {
    /// UTF-8, UTF-16 or UTF-32, less a byte-order mark, with every line ending in LF.
    #[default]
    Detect,
    /// The same, but a file with no byte-order mark is in the encoding of this label.
    Named(String),
    /// UTF-8, byte for byte.
    Exact,
}

/// Reads a file, or standard input for the path `-`.
pub fn read_text(path: &Path, decoding: &Decoding) -> Result<String> {
    let too_long = || {
        Error::invalid_file(
            path,
            format!("the text is over the limit of {MOST_TEXT_BYTES} bytes; use a part of it"),
        )
    };
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(std::io::stdin())
    } else {
        let file = File::open(path).map_err(Error::io("read", path))?;
        if file.metadata().is_ok_and(|file| file.len() > MOST_TEXT_BYTES) {
            return Err(too_long());
        }
        Box::new(file)
    };
    let mut bytes = Vec::new();
    source.take(MOST_TEXT_BYTES + 1).read_to_end(&mut bytes).map_err(Error::io("read", path))?;
    if bytes.len() as u64 > MOST_TEXT_BYTES {
        return Err(too_long());
    }
    decode_text(&bytes, decoding).map_err(|problem| Error::invalid_file(path, problem))
}

/// Decodes bytes, or says why they cannot be.
pub fn decode_text(bytes: &[u8], decoding: &Decoding) -> Result<String, String> {
    let named = match decoding {
        Decoding::Exact => return decode(bytes, UTF_8),
        Decoding::Detect => None,
        Decoding::Named(label) => {
            Some(Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
                format!("unknown encoding `{label}`; try one such as windows-1252 or shift_jis")
            })?)
        }
    };
    let mut text = if let Some(rest) = bytes.strip_prefix(b"\xFF\xFE\0\0") {
        decode_utf32(rest, u32::from_le_bytes)?
    } else if let Some(rest) = bytes.strip_prefix(b"\0\0\xFE\xFF") {
        decode_utf32(rest, u32::from_be_bytes)?
    } else if let Some((encoding, mark)) = Encoding::for_bom(bytes) {
        decode(&bytes[mark..], encoding)?
    } else {
        decode(bytes, named.unwrap_or_else(|| unmarked_encoding(bytes)))?
    };
    if text.contains('\0') {
        return Err(
            "it holds NUL characters, so it is binary or in an unmarked encoding; save it as UTF-8".into()
        );
    }
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    for ending in ["\r\n", "\r"] {
        if text.contains(ending) {
            text = text.replace(ending, "\n");
        }
    }
    Ok(text)
}

/// Text has no NULs, so many of them on one side of each pair of bytes mean UTF-16.
fn unmarked_encoding(bytes: &[u8]) -> &'static Encoding {
    let pairs = bytes.as_chunks::<2>().0;
    let [first, second] = [0, 1].map(|side| pairs.iter().filter(|pair| pair[side] == 0).count());
    if second > 4 * first && 10 * second >= pairs.len() {
        UTF_16LE
    } else if first > 4 * second && 10 * first >= pairs.len() {
        UTF_16BE
    } else {
        UTF_8
    }
}

fn decode(bytes: &[u8], encoding: &'static Encoding) -> Result<String, String> {
    if let Some(text) = encoding.decode_without_bom_handling_and_without_replacement(bytes) {
        return Ok(text.into_owned());
    }
    if encoding != UTF_8 {
        return Err(format!(
            "it is not valid {}; it may be truncated, so save it again, as UTF-8",
            encoding.name()
        ));
    }
    let at = Encoding::utf8_valid_up_to(bytes);
    let line = 1 + bytes[..at].iter().filter(|&&byte| byte == b'\n').count();
    Err(format!(
        "line {line} is not UTF-8 (byte {:#04X}), but perhaps a legacy code page such as windows-1252; \
         save it as UTF-8, or for a text file name its encoding with --encoding",
        bytes[at]
    ))
}

fn decode_utf32(bytes: &[u8], number: fn([u8; 4]) -> u32) -> Result<String, String> {
    let (units, rest) = bytes.as_chunks();
    let text: Option<String> = units.iter().map(|&unit| char::from_u32(number(unit))).collect();
    text.filter(|_| rest.is_empty()).ok_or_else(|| "it is not valid UTF-32; save it again, as UTF-8".into())
}
