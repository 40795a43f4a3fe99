//! Kills, full disks, races and damage lose nothing.

use std::fs;

use fairyfuse::{ConvertOptions, LoadOptions, Model};

use crate::pytorch::assert_matches;
use crate::support::{Outcome, Sandbox, TINY, fixture};

/// A limit on the size of files kills the process in the middle of a write. With the signal ignored, the
/// write fails as on a full disk.
#[test]
#[cfg(unix)]
fn a_kill_or_a_full_disk_leaves_the_earlier_output() {
    let sandbox = Sandbox::with_model();
    let source = fixture(TINY);
    let earlier = fs::read(sandbox.path("model.fairy")).unwrap();
    for output in ["model.fairy", "new.fairy"] {
        let convert = ["convert", source.to_str().unwrap(), "-o", output, "--stages", "3"];
        assert_eq!(sandbox.shell(r#"ulimit -c 0; ulimit -f 200; exec "$@""#, &convert).code, None);
        assert!(!sandbox.path("new.fairy").exists());
        sandbox
            .shell(r#"trap '' XFSZ; ulimit -f 200; exec "$@""#, &convert)
            .fails(1, &["cannot write", output]);
        // The second run has also removed the draft of the first.
        assert_eq!(sandbox.list(""), ["model.fairy"]);
        assert!(fs::read(sandbox.path("model.fairy")).unwrap() == earlier);
    }
}

#[test]
#[cfg(unix)]
fn the_output_cannot_replace_an_input() {
    let sandbox = Sandbox::new();
    let weights = sandbox.copy(TINY, "checkpoint").join("model.safetensors");
    std::os::unix::fs::symlink(&weights, sandbox.path("link")).unwrap();
    fs::copy(fixture("gguf/Q8_0.gguf"), sandbox.path("a.gguf")).unwrap();
    for (source, output) in [
        ("checkpoint", "checkpoint/model.safetensors"),
        ("checkpoint", "checkpoint/../checkpoint/tokenizer.json"),
        ("checkpoint", "link"),
        ("a.gguf", "./a.gguf"),
    ] {
        let before = fs::read(sandbox.path(output)).unwrap();
        sandbox.run(&["convert", source, "-o", output]).fails(1, &["replace an input"]);
        assert!(fs::read(sandbox.path(output)).unwrap() == before);
    }
}

#[test]
fn a_model_in_use_outlives_the_replacement_of_its_file() {
    let sandbox = Sandbox::with_model();
    let model = Model::load(sandbox.path("model.fairy"), &LoadOptions::default()).unwrap();
    fairyfuse::convert(fixture("gpt2"), sandbox.path("model.fairy"), &ConvertOptions::default(), |_| ())
        .unwrap();
    assert_matches(&model, TINY);
}

#[test]
fn conversions_into_one_file_at_once_all_succeed() {
    let sandbox = Sandbox::new();
    let source = fixture(TINY);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| sandbox.run(&["convert", source.to_str().unwrap(), "-o", "out"]).ok());
        }
    });
    assert_eq!(sandbox.list(""), ["out"]);
    assert_matches(&Model::load(sandbox.path("out"), &LoadOptions::default()).unwrap(), TINY);
}

#[test]
fn a_damaged_conversion_in_the_cache_is_made_again() {
    let sandbox = Sandbox::new();
    let source = fixture(TINY);
    let run = || {
        let mut command = sandbox.command(&["generate", "-m", source.to_str().unwrap(), "-n", "8"]);
        Outcome::of(command.env("FAIRYFUSE_CACHE", "cache")).ok().stdout
    };
    let wanted = run();
    let path = sandbox.path("cache").join(&sandbox.list("cache")[0]);
    let sound = fs::read(&path).unwrap();
    let mut flipped = sound.clone();
    flipped[sound.len() / 2] ^= 1;
    for damaged in [&flipped[..], &sound[..1000], &[]] {
        fs::write(&path, damaged).unwrap();
        assert!(run() == wanted && fs::read(&path).unwrap() == sound);
    }
}
