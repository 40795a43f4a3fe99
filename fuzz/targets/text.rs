//! Text in any encoding, which is then read as a hub id.

#![cfg_attr(fuzzing, no_main)]

use std::path::{Component, Path};

use fairyfuse::unstable::parsers::parse_hub_id;
use fairyfuse::unstable::{Decoding, decode_text};

fairyfuse_fuzz::target!(check);

fn check(bytes: &[u8]) {
    assert_eq!(decode_text(bytes, &Decoding::Exact).ok().as_deref(), str::from_utf8(bytes).ok());
    let _ = decode_text(bytes, &Decoding::Named("shift_jis".into()));
    let Ok(text) = decode_text(bytes, &Decoding::Detect) else { return };
    assert!(!text.contains(['\0', '\r']) && !text.starts_with('\u{feff}'));

    if let Some((id, revision)) = parse_hub_id(&text) {
        assert!(Path::new(&id).join(revision).components().all(|part| matches!(part, Component::Normal(_))));
    }
}
