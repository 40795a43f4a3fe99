//! Prompts on disk: the same reply after a restart, whatever has become of the files.

use std::fs;
use std::path::PathBuf;

use fairyfuse::batch::{Batch, Capacity, Event, Sequence};
use fairyfuse::{Error, GenerateOptions, KvCache, LoadOptions, Model, Piece, Progress, PromptCache};
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::support::{Outcome, Sandbox, Server, binary, edit_json, fixture, options, seeded, skipped};

const GENERATE: [&str; 9] =
    ["generate", "-m", "model.fairy", "-f", "prompt.txt", "-n", "8", "--json", "--seed=1"];
const CACHE: [&str; 2] = ["--prompt-cache", "prompts"];

/// With a `model.fairy` whose context is long, and a `prompt.txt` of more than 1,024 tokens.
fn sandbox(checkpoint: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    let folder = sandbox.copy(checkpoint, "checkpoint");
    fs::copy(fixture("chat/template.jinja"), folder.join("chat_template.jinja")).unwrap();
    edit_json(&folder.join("config.json"), |config| {
        let config = if config["text_config"].is_object() { &mut config["text_config"] } else { config };
        config["max_position_embeddings"] = json!(8192);
    });
    fairyfuse::convert(folder, sandbox.path("model.fairy"), &Default::default(), |_| ()).unwrap();
    sandbox.write("prompt.txt", "The history of the town begins in the year 1900 . ".repeat(50));
    sandbox
}

fn generate(sandbox: &Sandbox, flags: &[&str]) -> Outcome {
    sandbox.run(&[&GENERATE[..], &CACHE, flags].concat())
}

/// The reply, how many tokens were cached, and the notices.
fn reply(outcome: Outcome) -> (Value, usize, String) {
    let notices = outcome.stderr.lines().filter(|line| line.contains("prompt cache")).collect();
    let mut json = outcome.untimed_json();
    let cached = json.as_object_mut().unwrap().remove("cached_tokens").unwrap();
    (json, cached.as_u64().unwrap() as usize, notices)
}

/// Those of the prompt's first tokens come first.
fn files(sandbox: &Sandbox) -> Vec<PathBuf> {
    sandbox.list("prompts").iter().map(|name| sandbox.path("prompts").join(name)).collect()
}

fn bytes(sandbox: &Sandbox) -> u64 {
    files(sandbox).iter().map(|file| file.metadata().unwrap().len()).sum()
}

fn load(sandbox: &Sandbox, size: Option<u64>, kv_cache: KvCache) -> Model {
    let prompt_cache = size.map(|size| {
        let mut cache = PromptCache::new(sandbox.path("prompts"));
        cache.bytes = size;
        cache
    });
    let options = options(|o: &mut LoadOptions| (o.prompt_cache, o.kv_cache) = (prompt_cache, kv_cache));
    Model::load(sandbox.path("model.fairy"), &options).unwrap()
}

/// The tokens that were reused and the reply, in a fresh context or a fresh batch.
fn answer(model: &Model, prompt: &[u32], in_batch: bool) -> (usize, Vec<Piece>) {
    let options = options(|o: &mut GenerateOptions| (o.max_tokens, o.seed) = (3, Some(1)));
    if !in_batch {
        let mut context = model.context();
        let reply = context.generate(prompt, &options).unwrap();
        return (reply.reused(), reply.map(Result::unwrap).collect());
    }
    let (mut batch, (sender, events)) = (Batch::new(model, Capacity::default()), std::sync::mpsc::channel());
    batch.add(Sequence::new(model, prompt, &options, sender).unwrap());
    while !batch.is_empty() {
        batch.step();
    }
    let Ok(Event::Started { reused, .. }) = events.recv() else { panic!("no start") };
    let piece = |event| if let Event::Piece(piece) = event { piece } else { panic!("{event:?}") };
    (reused, events.try_iter().map(piece).collect())
}

/// One that parts from all others of another `branch` after the `shared` tokens.
fn prompt(shared: usize, branch: u32, own: usize) -> Vec<u32> {
    (0..shared as u32)
        .map(|at| at * 7 % 300)
        .chain((0..own as u32).map(|at| 300 + branch + at % 90))
        .collect()
}

proptest! {
    #![proptest_config(seeded(10))]

    #[test]
    fn any_prompts_get_the_replies_that_they_would_get_without_it(
        checkpoint in prop::sample::select(&["llama3", "qwen/qwen3_5_moe", "families/gemma4_e", "families/gpt_oss", "families/lfm3"]),
        kv_cache in prop::sample::select(&[KvCache::F16, KvCache::Int8]),
        prompts in prop::collection::vec((130..400_usize, 0..2_u32, 10..80_usize, any::<bool>()), 3..6),
    ) {
        let sandbox = sandbox(checkpoint);
        let [plain, saving] = [None, Some(u64::MAX)].map(|size| load(&sandbox, size, kv_cache));
        for (shared, branch, own, in_batch) in prompts {
            let prompt = prompt(shared, branch, own);
            let (_, wanted) = answer(&plain, &prompt, false);
            prop_assert_eq!(&answer(&saving, &prompt, in_batch).1, &wanted);
            let (reused, again) = answer(&saving, &prompt, !in_batch);
            prop_assert!(again == wanted && reused + 40 > prompt.len(), "{reused} of {}", prompt.len());
        }
    }
}

#[test]
fn prompts_share_their_start_and_states_are_kept_where_they_part() {
    for (checkpoint, wanted) in
        [("llama3", [0, 288, 288]), ("qwen/bonsai2", [0, 0, 288]), ("families/gemma3", [0, 0, 288])]
    {
        let sandbox = sandbox(checkpoint);
        let model = load(&sandbox, Some(u64::MAX), KvCache::Auto);
        assert_eq!([0, 1, 2].map(|branch| answer(&model, &prompt(300, branch, 100), false).0), wanted);
    }
}

#[test]
fn the_prompt_that_was_used_longest_ago_goes_first_and_from_its_end() {
    let sandbox = sandbox("llama3");
    let [a, b, c] = [0, 1, 2].map(|branch| prompt(0, branch, 1100));
    answer(&load(&sandbox, Some(u64::MAX), KvCache::Auto), &a, false);
    let size = bytes(&sandbox);
    sandbox.write("prompts/notes.txt", "");
    let reused = |model: &Model, prompt: &[u32]| {
        model.context().generate(prompt, &Default::default()).unwrap().reused()
    };

    let model = load(&sandbox, Some(2 * size), KvCache::Auto);
    [&b, &a, &c].into_iter().for_each(|prompt| _ = answer(&model, prompt, false));
    assert_eq!([&b, &c, &a].map(|prompt| reused(&model, prompt)), [0, 1088, 1088]);
    let model = load(&sandbox, Some(size - 1), KvCache::Auto);
    answer(&model, &a, false);
    assert_eq!([&c, &a].map(|prompt| reused(&model, prompt)), [0, 1024]);
    assert!(bytes(&sandbox) < size && sandbox.path("prompts/notes.txt").exists());
}

#[test]
fn an_entry_serves_only_its_own_model_and_settings() {
    let sandbox = sandbox("llama3");
    let (wanted, ..) = reply(sandbox.run(&GENERATE));
    assert!(!sandbox.path("prompts").exists());
    assert_eq!(reply(generate(&sandbox, &[])), (wanted.clone(), 0, String::new()));
    let (again, cached, _) = reply(generate(&sandbox, &["--threads", "3", "--speculate", "off"]));
    assert!(again == wanted && cached > 1024);
    for flags in [["--kv-cache", "int8"], ["--prefill", "exact"], ["--tune", "entries=words"]] {
        assert_eq!(reply(generate(&sandbox, &flags)).1, 0, "{flags:?}");
    }
    sandbox.run(&["convert", "checkpoint", "-o", "model.fairy", "--stages", "5"]).ok();
    assert_eq!(reply(generate(&sandbox, &[])).1, 0);
    #[cfg(unix)]
    for path in files(&sandbox).into_iter().chain([sandbox.path("prompts")]) {
        assert_eq!(std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap()) & 0o077, 0);
    }
}

#[test]
fn a_damaged_or_foreign_file_is_dropped_with_a_notice_and_made_again() {
    let sandbox = sandbox("qwen/bonsai2");
    let (wanted, ..) = reply(generate(&sandbox, &[]));
    let files = files(&sandbox);
    for (at, path) in files.iter().enumerate() {
        let [sound, other] = [path, &files[(at + 1) % files.len()]].map(|path| fs::read(path).unwrap());
        let mut flipped = sound.clone();
        flipped[sound.len() / 2] ^= 1;
        let damaged = [&flipped[..], &sound[..sound.len() - 1], &other][at % 3];
        fs::write(path, damaged).unwrap();
        let (found, _, notices) = reply(generate(&sandbox, &[]));
        assert!(
            found == wanted && notices.contains("dropped") && fs::read(path).unwrap() == sound,
            "{notices}"
        );
    }
    assert_eq!(files.len(), 3);
}

/// A limit on the size of files kills the process in the middle of a write. With the signal ignored, the write fails as on
/// a full disk.
#[test]
#[cfg(unix)]
fn neither_a_kill_nor_a_full_disk_spoils_a_reply() {
    let sandbox = sandbox("llama3");
    let (wanted, ..) = reply(sandbox.run(&GENERATE));
    let command = [&GENERATE[..], &CACHE].concat();
    let (found, _, notices) = reply(sandbox.shell(r#"trap '' XFSZ; ulimit -f 20; exec "$@""#, &command));
    assert!(
        found == wanted && notices.matches("cannot write").count() == 1 && files(&sandbox).is_empty(),
        "{notices}"
    );

    assert_eq!(sandbox.shell(r#"ulimit -c 0; ulimit -f 20; exec "$@""#, &command).code, None);
    let (found, cached, notices) = reply(generate(&sandbox, &[]));
    assert!(found == wanted && cached == 0 && notices.contains("half-written"), "{notices}");
    let (found, cached, notices) = reply(generate(&sandbox, &[]));
    assert!(found == wanted && cached > 1024 && notices.is_empty(), "{notices}");
}

#[test]
fn processes_share_a_folder() {
    let sandbox = sandbox("families/gemma3");
    let (wanted, ..) = reply(sandbox.run(&GENERATE));
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| assert_eq!(reply(generate(&sandbox, &[])).0, wanted));
        }
    });
    let (found, cached, notices) = reply(generate(&sandbox, &[]));
    assert!(found == wanted && cached > 1024 && notices.is_empty(), "{notices}");
}

#[test]
fn a_server_and_a_chat_find_their_prompts_again() {
    let sandbox = sandbox("llama3");
    let text = fs::read_to_string(sandbox.path("prompt.txt")).unwrap();
    let folder = sandbox.path("prompts").display().to_string();
    let [first, second] = [(); 2].map(|()| {
        let own = Sandbox::new();
        fs::copy(sandbox.path("model.fairy"), own.path("model.fairy")).unwrap();
        let request = json!({"prompt": text, "max_tokens": 8, "seed": 1, "logprobs": 1});
        Server::start(own, &["--prompt-cache", &folder]).complete(request).json()
    });
    let cached = |answer: &Value| answer["usage"]["prompt_tokens_details"]["cached_tokens"].as_u64().unwrap();
    assert!(first["choices"] == second["choices"] && cached(&first) == 0 && cached(&second) > 1024);

    let chat =
        [&["chat", "-m", "model.fairy", "-n", "8", "--stats", "--seed=1", "--system", &text][..], &CACHE]
            .concat();
    let [first, second] = [(); 2].map(|()| sandbox.run_with_input(&chat, "Hello").ok());
    assert!(
        first.stdout == second.stdout && !first.stderr.contains("cached") && second.stderr.contains("cached")
    );
}

#[test]
fn flags_that_cannot_work_are_refused() {
    let sandbox = sandbox("llama3");
    sandbox
        .run(&[&GENERATE[..], &["--prompt-cache", "prompt.txt"]].concat())
        .fails(1, &["prompt.txt", "folder"]);
    sandbox.run(&[&GENERATE[..], &["--prompt-cache-size", "1"]].concat()).fails(2, &["required"]);
}

#[test]
fn a_long_prompt_tells_its_progress_and_keeps_it_when_it_is_cancelled() {
    let sandbox = sandbox("llama3");
    let (model, prompt) = (load(&sandbox, None, KvCache::Auto), prompt(1024, 0, 0));
    let mut context = model.context();
    let (cancel, mut shares) = (context.cancel_handle(), Vec::new());
    let outcome = context.generate(&prompt, &Default::default()).unwrap().read_prompt(|progress| {
        let Progress::Step { done, total, .. } = progress else { panic!("{progress:?}") };
        shares.push(done as f64 / total as f64);
        if shares.len() == 3 {
            cancel.cancel();
        }
    });
    // The later half takes longer.
    assert!(
        matches!(outcome, Err(Error::Cancelled)) && shares.is_sorted() && (0.25..0.5).contains(&shares[2])
    );
    cancel.reset();
    assert_eq!(context.generate(&prompt, &Default::default()).unwrap().reused(), 512);

    assert!(!sandbox.run(&GENERATE).ok().stderr.contains("reading the prompt"));
    if !sandbox.program("script").arg("--version").output().is_ok_and(|output| output.status.success()) {
        return skipped("output to a terminal needs `script` from util-linux");
    }
    let mut command = sandbox.program("script");
    command.args(["-qec", r#""$BINARY" generate -m model.fairy -f prompt.txt -n 1"#, "/dev/null"]);
    let shown = Outcome::of(command.env("BINARY", binary()).env("TERM", "xterm")).ok().stdout;
    assert!(shown.contains("reading the prompt") && shown.contains(" left"), "{shown:?}");
}
