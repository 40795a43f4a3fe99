//! The slips that models make in JSON, and that can have only one meaning.

/// Python's names, which templates show in earlier calls.
const CONSTANTS: [(&str, &str); 3] = [("True", "true"), ("False", "false"), ("None", "null")];

/// Escapes the line feeds and stray backslashes in strings, drops a comma before a closing bracket, and translates
/// Python's constants. Sound JSON stays as it is.
pub(super) fn mend(mut text: &str) -> String {
    let mut mended = String::with_capacity(text.len());
    let mut in_string = false;
    while let Some(next) = text.chars().next() {
        let (own, after) = text.split_at(next.len_utf8());
        let constant = CONSTANTS.iter().find(|(python, _)| !in_string && text.starts_with(python));
        let control;
        let (taken, written) = match next {
            '\\' if in_string && is_escape(after) => (2, &text[..2]),
            '\\' if in_string && after.starts_with('\'') => (2, "'"),
            '\\' if in_string => (1, r"\\"),
            ..' ' if in_string => {
                control = serde_json::json!(own).to_string();
                (1, &control[1..control.len() - 1])
            }
            ',' if !in_string && after.trim_start().starts_with(['}', ']']) => (1, ""),
            _ => constant.map_or((own.len(), own), |&(python, json)| (python.len(), json)),
        };
        in_string ^= next == '"';
        mended += written;
        text = &text[taken..];
    }
    mended
}

/// Whether JSON allows `text` after a backslash.
fn is_escape(text: &str) -> bool {
    match text.as_bytes() {
        [b'u', digits @ ..] => digits.get(..4).is_some_and(|it| it.iter().all(u8::is_ascii_hexdigit)),
        other => other.first().is_some_and(|first| br#""\/bfnrt"#.contains(first)),
    }
}
