//! `fairyfuse chat`, with its lines piped in.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::Stdio;

use serde_json::json;

use crate::support::{Outcome, Sandbox, TINY, edit_json, fixture, phasequant, signal};

fn chat(sandbox: &Sandbox, lines: impl AsRef<[u8]>, flags: &[&str]) -> Outcome {
    sandbox.run_with_input(&[&["chat", "-m", "model.fairy", "--prefill", "exact"], flags].concat(), lines)
}

/// What `generate` makes of a conversation, as `fixtures/chat/template.jinja` writes it.
fn reply(sandbox: &Sandbox, turns: &[(&str, &str)]) -> (String, usize) {
    let turns: String =
        turns.iter().map(|(role, text)| format!("= {role} = \n {} \n ", text.trim())).collect();
    let prompt = format!("<s>{turns}= Assistant = The");
    let found = sandbox
        .run(&["generate", "-m", "model.fairy", &prompt, "-n", "8", "--prefill=exact", "--json"])
        .json();
    (found["text"].as_str().unwrap().into(), found["prompt_tokens"].as_array().unwrap().len())
}

#[test]
fn each_turn_continues_the_template_and_runs_only_what_is_new() {
    let sandbox = Sandbox::with_chat_model(|_| ());
    let mut turns = vec![("System", "Be brief ."), ("User", "Who was he ?")];
    let (first, first_tokens) = reply(&sandbox, &turns);
    turns.extend([("Assistant", &*first), ("User", "And then ?")]);
    let (second, second_tokens) = reply(&sandbox, &turns);

    let lines = "Who was he ?\n\nAnd then ?\n/clear\nWho was he ?\n/exit\nUnread";
    let found = chat(&sandbox, lines, &["--system", "Be brief .", "-n", "8", "--stats"]).ok();
    assert_eq!(found.stdout, format!("{first}\n{second}\n{first}\n"));
    let ran = found
        .stderr
        .lines()
        .filter_map(|line| line.strip_prefix("prompt: ")?.split(' ').next()?.parse().ok());
    let ran: Vec<usize> = ran.collect();
    assert!(ran[0] == first_tokens && ran[1] < second_tokens - first_tokens + 3 && ran[2] <= 3, "{ran:?}");
}

#[test]
fn piped_lines_may_come_from_windows() {
    let sandbox = Sandbox::with_chat_model(|_| ());
    let windows = "\u{feff}Café ?\r\nAnd ?\r\n";
    let wanted = chat(&sandbox, "Café ?\nAnd ?", &["-n", "8"]).ok().stdout;
    for bytes in [windows.into(), windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()] {
        assert_eq!(chat(&sandbox, bytes, &["-n", "8"]).ok().stdout, wanted);
    }
}

#[test]
fn a_full_context_drops_the_oldest_turns_and_says_so() {
    let sandbox = Sandbox::with_chat_model(|_| ());
    let long = "1 2 3 4 5 6 7 8 9 0 ".repeat(4);
    let found =
        chat(&sandbox, format!("{long}\n{long}\nWho {long}\n"), &["--system", "Be brief .", "-n", "8"]).ok();
    assert!(found.stderr.contains("dropped the"), "{found:?}");
    let (wanted, _) = reply(&sandbox, &[("System", "Be brief ."), ("User", &format!("Who {long}"))]);
    assert!(found.stdout.ends_with(&format!("{wanted}\n")), "{found:?}");
    chat(&sandbox, long.repeat(4), &[]).fails(1, &["256"]);
}

#[test]
fn a_template_is_found_wherever_transformers_keeps_it() {
    let sandbox = Sandbox::with_model();
    let file = fixture("chat/template.jinja");
    chat(&sandbox, "Hi", &[]).fails(1, &["no chat template", "--chat-template"]);
    let wanted = chat(&sandbox, "Hi", &["-n", "8", "--chat-template", file.to_str().unwrap()]).ok().stdout;
    sandbox.write("broken.jinja", "\n{% for %}");
    chat(&sandbox, "Hi", &["--chat-template", "broken.jinja"]).fails(1, &["broken.jinja", "line 2"]);

    let text = std::fs::read_to_string(file).unwrap();
    let named = json!([{"name": "tool_use", "template": "no"}, {"name": "default", "template": text}]);
    for (at, (in_config, file)) in [
        (json!(text), None),
        (named, None),
        (json!(null), Some(("chat_template.json", json!({"chat_template": text}).to_string()))),
        (json!("outdated"), Some(("chat_template.jinja", text.replace('\n', "\r\n")))),
    ]
    .into_iter()
    .enumerate()
    {
        let checkpoint = sandbox.copy(TINY, &at.to_string());
        edit_json(&checkpoint.join("tokenizer_config.json"), |config| config["chat_template"] = in_config);
        if let Some((name, contents)) = file {
            std::fs::write(checkpoint.join(name), contents).unwrap();
        }
        phasequant(&checkpoint, &sandbox);
        assert_eq!(chat(&sandbox, "Hi", &["-n", "8"]).ok().stdout, wanted, "{at}");
    }
}

#[test]
#[cfg(unix)]
fn ctrl_c_stops_a_reply_and_not_the_program() {
    let sandbox = Sandbox::with_chat_model(|config| config["max_position_embeddings"] = json!(1 << 20));
    let mut command = sandbox.command(&["chat", "-m", "model.fairy"]);
    let mut process =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut input = process.stdin.take().unwrap();
    let mut output = process.stdout.take().unwrap();
    writeln!(input, "Hi").unwrap();
    output.read_exact(&mut [0]).unwrap();
    signal(&process, "INT");
    let mut notices = BufReader::new(process.stderr.take().unwrap()).lines();
    assert_eq!(notices.next().unwrap().unwrap(), "stopped");
    writeln!(input, "/exit").unwrap();
    assert_eq!(process.wait().unwrap().code(), Some(0));
}
