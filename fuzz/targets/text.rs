//! Text in any encoding, which is then read as a hub id.

#![cfg_attr(fuzzing, no_main)]

use std::path::{Component, Path};

use fairyfuse::text::{Decoding, decode_text};
use fairyfuse::unstable::parsers::{choose_gguf, parse_hub_id};

fairyfuse_fuzz::target!(check);

fn check(bytes: &[u8]) {
    assert_eq!(decode_text(bytes, &Decoding::Exact).ok().as_deref(), str::from_utf8(bytes).ok());
    let _ = decode_text(bytes, &Decoding::Named("shift_jis".into()));
    let Ok(text) = decode_text(bytes, &Decoding::Detect) else { return };
    assert!(!text.contains(['\0', '\r']) && !text.starts_with('\u{feff}'));

    if let Some(parts) = parse_hub_id(&text) {
        let is_plain =
            |part: &String| Path::new(part).components().all(|part| matches!(part, Component::Normal(_)));
        assert!(parts.iter().all(is_plain));
    }
    let names: Vec<_> = text.lines().map(String::from).collect();
    for wanted in [None, text.lines().next()] {
        assert!(choose_gguf(names.clone(), wanted).is_none_or(|name| names.contains(&name)));
    }
}
