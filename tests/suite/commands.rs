//! Each command's results and streams.

use std::fs;

use serde_json::json;

use crate::support::{Sandbox, TINY, expected, largest_difference};

#[test]
fn generate_prints_the_continuation_and_then_its_speed() {
    let sandbox = Sandbox::with_model();
    let case = &expected(TINY).greedy[0];
    let outcome =
        sandbox.run(&["generate", "-m", "model.fairy", &case.prompt, "-n", "24", "--isa", "portable"]).ok();
    assert_eq!(outcome.stdout, format!("{}\n", case.text));
    assert!(
        outcome.stderr.contains("tokens/s") && outcome.stderr.contains("permute kernel, portable"),
        "{outcome:?}"
    );
}

#[test]
fn generate_gives_json() {
    let sandbox = Sandbox::with_model();
    for case in expected(TINY).greedy {
        sandbox.write("prompt.txt", &case.prompt);
        let mut found =
            sandbox.run(&["generate", "-m", "model.fairy", "-f", "prompt.txt", "-n", "24", "--json"]).json();
        let logprobs: Vec<f32> = serde_json::from_value(found["logprobs"].take()).unwrap();
        assert!(largest_difference(&logprobs, &case.logprobs) < 0.01);
        assert!(found["decode_tokens_per_second"].take().as_f64().unwrap() > 0.0);
        let wanted = json!({
            "prompt_tokens": case.prompt_tokens,
            "cached_tokens": 0,
            "tokens": case.tokens,
            "logprobs": null,
            "text": case.text,
            "finish_reason": "length",
            "decode_tokens_per_second": null,
        });
        assert_eq!(found, wanted);
    }
    for (limit, count) in [(&[][..], 128), (&["-n", "0"], 0)] {
        let found =
            sandbox.run(&[&["generate", "-m", "model.fairy", "The", "--json"], limit].concat()).json();
        assert_eq!(found["tokens"].as_array().unwrap().len(), count);
    }
}

#[test]
fn perplexity_scores_all_but_the_first_token_of_each_window() {
    let sandbox = Sandbox::with_model();
    sandbox.write("text.txt", "The history of the city began in the north . ".repeat(20));
    let found = sandbox
        .run(&[
            "perplexity",
            "-m",
            "model.fairy",
            "text.txt",
            "--context",
            "16",
            "--max-tokens",
            "40",
            "--json",
        ])
        .json();
    assert_eq!(found["tokens"], 15 + 15 + 7);
}

#[test]
fn bench_reports_every_field() {
    let found = Sandbox::with_model()
        .run(&[
            "bench",
            "-m",
            "model.fairy",
            "-p",
            "8",
            "-n",
            "3",
            "--depth",
            "40",
            "--threads",
            "3",
            "--json",
        ])
        .json();
    for field in ["prefill_tokens_per_second", "decode_tokens_per_second", "read_bytes_per_second"] {
        assert!(found[field].as_f64().unwrap() > 0.0, "{field}");
    }
    // Two bits per weight, with 352 padded to 384.
    assert_eq!(found["bytes_per_token"], (3 * (4 * 128 * 128 + 3 * 384 * 128) + 512 * 128) / 4);
    assert_eq!((&found["kernel"], &found["threads"]), (&json!("permute"), &json!(3)));
    assert_eq!(found["peak_rss_bytes"].is_u64(), cfg!(target_os = "linux"));
}

#[test]
fn inspect_lists_each_layer_and_verifies() {
    let sandbox = Sandbox::with_model();
    let found = sandbox.run(&["inspect", "model.fairy", "--verify", "--json"]).json();
    assert_eq!(found["layers"].as_array().unwrap().len(), 3 * 7 + 1);
    let gate = json!({"name": "blocks.0.gate", "outputs": 352, "inputs": 128, "stages": 2, "form": "complex", "exact": false, "bytes": 12288, "kernel": "permute", "unroll": "block"});
    assert_eq!((&found["layers"][4], &found["conversion"]["method"]), (&gate, &json!("phasequant")));
    assert_eq!(found["bytes"], fs::metadata(sandbox.path("model.fairy")).unwrap().len());
}

#[test]
fn wrong_usage_exits_with_2() {
    let sandbox = Sandbox::with_model();
    for (flags, word) in [
        (["--temperature", "-1"], "temperature"),
        (["--temperature", "nan"], "temperature"),
        (["--top-p", "1.5"], "top-p"),
        (["--threads", "0"], "--threads"),
        (["--threads", "100000"], "threads"),
        (["--isa", "mmx"], "--isa"),
        (["--stop", ""], "stop string"),
        (["--stages", "9"], "stages"),
        (["--stages", "4"], "converted already"),
    ] {
        sandbox.run(&[&["generate", "-m", "model.fairy", "The"][..], &flags].concat()).fails(2, &[word]);
    }
}

#[test]
fn what_the_model_cannot_do_is_refused_with_its_sizes() {
    let sandbox = Sandbox::with_model();
    sandbox.run(&["generate", "-m", "model.fairy", &"\n".repeat(298)]).fails(1, &["300", "256"]);
    sandbox
        .run(&["generate", "-m", "model.fairy", "--unroll", "full"])
        .fails(1, &["128 x 128: 2", "352 x 128: 2", "512 x 128: 2"]);
    sandbox.run(&["bench", "-m", "model.fairy", "--depth", "250"]).fails(1, &["282", "256"]);
}

#[test]
#[cfg(target_os = "linux")]
fn threads_follow_affinity_and_pinning_changes_no_result() {
    let sandbox = Sandbox::with_model();
    let case = &expected(TINY).greedy[0];
    let arguments = ["generate", "-m", "model.fairy", &case.prompt, "-n", "24", "--pin"];
    assert_eq!(
        sandbox.run(&[&arguments[..], &["--threads", "3"]].concat()).ok().stdout.trim_end(),
        case.text
    );

    let status = fs::read_to_string("/proc/self/status").unwrap();
    let first_cpu = status
        .split_once("Cpus_allowed_list:")
        .unwrap()
        .1
        .trim_start()
        .split([',', '-', '\n'])
        .next()
        .unwrap();
    let mut confined = sandbox.program("taskset");
    confined.args(["-c", first_cpu]).arg(crate::support::binary()).args(arguments);
    assert!(crate::support::Outcome::of(&mut confined).ok().stderr.ends_with("1 thread\n"));
}

#[test]
fn a_report_checks_every_kernel_that_can_run() {
    let sandbox = Sandbox::new();
    let report = sandbox.run(&["bench", "--report", "--json"]).json();
    let kernels = report["kernels"].as_array().unwrap();
    assert!(
        kernels.iter().all(|kernel| kernel["passed"] == true && kernel["microseconds"].as_f64() > Some(0.0))
    );
    for options in crate::support::every_kernel() {
        let isa = options.isa.unwrap().to_string();
        let on_isa = kernels.iter().filter(|kernel| kernel["path"].as_str().unwrap().starts_with(&isa));
        assert!(on_isa.filter(|kernel| kernel["kernel"] == options.kernel.to_string()).count() >= 3, "{isa}");
    }
    let text = sandbox.run(&["bench", "--report"]).ok().stdout;
    assert!(text.contains(report["machine"]["lookup"].as_str().unwrap()) && text.contains("| ok"), "{text}");
    assert_eq!(sandbox.run(&["bench", "--report", "--isa", "portable"]).code, Some(2));
}
