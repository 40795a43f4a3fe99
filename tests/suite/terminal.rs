//! Neither a model's text nor its metadata can control a terminal.

use serde_json::json;

use crate::support::{Outcome, Sandbox, TINY, binary, edit_json, skipped};

const TITLE: &str = "\u{1b}]0;title\u{7}\u{9b}";

#[test]
fn control_characters_reach_a_pipe_and_not_a_terminal() {
    let sandbox = Sandbox::new();
    let folder = format!("Fairy2i{TITLE}");
    let checkpoint = sandbox.copy(TINY, &folder);
    edit_json(&checkpoint.join("tokenizer.json"), |json| {
        json["decoder"]["decoders"][0]["content"] = json!(TITLE)
    });
    std::fs::write(checkpoint.join("chat_template.jinja"), "The").unwrap();
    let is_shown =
        |text: &str| text.contains(r"\u001b]0;title\u0007\u009b") && !text.contains(['\u{7}', '\u{9b}']);
    assert!(is_shown(&sandbox.run(&["convert", &folder, "-o", "model.fairy"]).ok().stderr));
    assert!(is_shown(&sandbox.run(&["inspect", "model.fairy"]).ok().stdout));
    assert!(sandbox.run(&["generate", "-m", "model.fairy", "The"]).ok().stdout.contains(TITLE));
    let json = sandbox.run(&["generate", "-m", "model.fairy", "The", "--json"]);
    assert!(is_shown(&json.stdout) && json.json()["text"].as_str().unwrap().contains(TITLE));
    edit_json(&checkpoint.join("config.json"), |config| config["hidden_act"] = json!(TITLE));
    assert!(is_shown(&sandbox.run(&["convert", &folder, "-o", "out"]).stderr));

    if !sandbox.program("script").arg("--version").output().is_ok_and(|output| output.status.success()) {
        return skipped("output to a terminal needs `script` from util-linux");
    }
    for line in
        [r#""$BINARY" generate -m model.fairy The"#, r#"echo Hi | "$BINARY" chat -m model.fairy -n 30"#]
    {
        let mut command = sandbox.program("script");
        let shown =
            Outcome::of(command.args(["-qec", line, "/dev/null"]).env("BINARY", binary())).ok().stdout;
        assert!(is_shown(&shown), "{shown:?}");
    }
}
