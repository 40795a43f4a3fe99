//! A conversion that is killed goes on from its last block.

use std::fs;

use crate::support::converted::off_its_grid;
use crate::support::{Outcome, Sandbox};

const CONVERT: [&str; 6] = ["convert", "dense", "-o", "out/model", "--bits", "6"];

/// A sandbox with a dense copy of a `checkpoint`, and its conversion when nothing interrupts that.
fn prepared(checkpoint: &str) -> (Sandbox, Vec<u8>) {
    let sandbox = Sandbox::new();
    off_its_grid(&sandbox, checkpoint);
    fs::create_dir(sandbox.path("out")).unwrap();
    sandbox.run(&CONVERT).ok();
    let whole = fs::read(sandbox.path("out/model")).unwrap();
    fs::remove_file(sandbox.path("out/model")).unwrap();
    (sandbox, whole)
}

/// Leaves the files that a kill would, once this `share` of a conversion is done.
fn interrupt(sandbox: &Sandbox, share: f64) {
    let mut options = fairyfuse::ConvertOptions::default();
    options.bits = Some(6.0);
    let mut left = None;
    let watch = |progress: fairyfuse::Progress<'_>| {
        if let fairyfuse::Progress::Step { task: "converting", done, total, .. } = progress
            && done as f64 >= share * total as f64
        {
            let read = |name: String| (fs::read(sandbox.path(&format!("out/{name}"))).unwrap(), name);
            left.get_or_insert_with(|| sandbox.list("out").into_iter().map(read).collect::<Vec<_>>());
        }
    };
    fairyfuse::convert(sandbox.path("dense"), sandbox.path("out/model"), &options, watch).unwrap();
    fs::remove_file(sandbox.path("out/model")).unwrap();
    left.unwrap().into_iter().for_each(|(bytes, name)| _ = sandbox.write(&format!("out/{name}"), bytes));
}

#[track_caller]
fn assert_finishes(sandbox: &Sandbox, whole: &[u8], goes_on: bool) {
    let Outcome { stderr, .. } = sandbox.run(&CONVERT).ok();
    assert_eq!(stderr.contains("going on with an interrupted conversion"), goes_on, "{stderr}");
    assert!(fs::read(sandbox.path("out/model")).unwrap() == whole);
    assert_eq!(sandbox.list("out"), ["model"]);
    fs::remove_file(sandbox.path("out/model")).unwrap();
}

#[test]
fn the_file_is_the_same_to_the_bit() {
    // The last blocks of Gemma 4's small forms borrow keys and values.
    for checkpoint in ["qwen/qwen3_5_moe", "families/gemma4_e"] {
        let (sandbox, whole) = prepared(checkpoint);
        for share in [0.5, 0.75] {
            interrupt(&sandbox, share);
            assert_finishes(&sandbox, &whole, true);
        }
    }
}

#[test]
fn it_starts_again_if_its_draft_or_its_notes_are_damaged_or_its_settings_differ() {
    let (sandbox, whole) = prepared("qwen3");
    for ending in ["unfinished", "notes"] {
        interrupt(&sandbox, 0.7);
        let name = sandbox.list("out").into_iter().find(|name| name.ends_with(ending)).unwrap();
        let path = sandbox.path(&format!("out/{name}"));
        let mut bytes = fs::read(&path).unwrap();
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
        fs::write(path, bytes).unwrap();
        assert_finishes(&sandbox, &whole, false);
    }
    interrupt(&sandbox, 0.7);
    assert!(!sandbox.run(&[&CONVERT[..5], &["5"]].concat()).ok().stderr.contains("going on"));
    assert_eq!(sandbox.list("out"), ["model"]);
}
