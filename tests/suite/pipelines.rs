//! `fairyfuse run` without a terminal, and shell completions.

use std::fs;

use serde_json::{Value, json};

use crate::support::{Outcome, Sandbox};

const RUN: [&str; 6] = ["run", "model.fairy", "--prefill", "exact", "-n", "8"];

fn run(sandbox: &Sandbox, more: &[&str], input: &str) -> Outcome {
    sandbox.run_with_input(&[&RUN, more].concat(), input)
}

/// What `generate` makes of the prompt that the fixture's template should give.
fn wanted(sandbox: &Sandbox, turns: &[(&str, &str)], max_tokens: usize) -> Value {
    let turns: String = turns.iter().map(|(role, text)| format!("= {role} = \n {text} \n ")).collect();
    let prompt = format!("{turns}= Assistant = The");
    let flags = ["--prefill", "exact", "--json", "-n", &max_tokens.to_string()];
    sandbox.run(&[&["generate", "-m", "model.fairy", &prompt], &flags[..]].concat()).json()
}

fn lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn piped_text_and_the_prompt_are_one_message() {
    let sandbox = Sandbox::with_chat_model(|_| ());
    let wanted = wanted(&sandbox, &[("System", "Be brief"), ("User", "/exit\nb\n\nSum it up")], 8);
    let flags = ["--system", "Be brief", "Sum", "it up"];
    let found = run(&sandbox, &[&flags[..], &["--json"]].concat(), "\u{feff}/exit\r\nb\r\n").json();
    assert_eq!((&found["prompt_tokens"], &found["tokens"]), (&wanted["prompt_tokens"], &wanted["tokens"]));
    assert_eq!(
        run(&sandbox, &flags, "/exit\nb").ok().stdout,
        format!("{}\n", found["content"].as_str().unwrap())
    );

    sandbox.write("schema.json", r#"{"enum": [1, 2]}"#);
    assert!(["1\n", "2\n"].contains(&&*run(&sandbox, &["--schema", "schema.json"], "Hi").ok().stdout));
    run(&sandbox, &[], " \n").fails(2, &["nothing to answer"]);
    Sandbox::with_model().run(&["run", "model.fairy", "Hi"]).fails(1, &["--chat-template"]);
}

#[test]
fn a_batch_answers_each_line_in_order_and_a_failure_keeps_its_place() {
    let sandbox = Sandbox::with_chat_model(|_| ());
    // Later ones end sooner, and there are more than run at once.
    let mut requests: Vec<_> =
        (0..20).map(|at| json!({"id": at, "prompt": format!("In {at}"), "max_tokens": 20 - at})).collect();
    requests[3] = json!("the war ".repeat(300));
    requests[4] =
        json!({"messages": [{"role": "user", "content": "Hi"}], "system": "Be long", "max_tokens": null});
    let input: String = requests.iter().map(|request| format!("{request}\n\n")).collect();
    let outcome = run(&sandbox, &["--batch", "-", "--system", "Be brief"], &input);
    let found = lines(&outcome.stdout);
    assert!(outcome.stderr.contains("1 of 20 requests failed") && found.len() == 20, "{outcome:?}");
    assert!(found[3]["error"].as_str().unwrap().contains("256"));
    assert_eq!(found[4]["tokens"], wanted(&sandbox, &[("System", "Be long"), ("User", "Hi")], 8)["tokens"]);
    for at in [0, 5, 19] {
        let wanted = wanted(&sandbox, &[("System", "Be brief"), ("User", &format!("In {at}"))], 20 - at);
        assert_eq!(
            json!([found[at]["id"], found[at]["line"], found[at]["tokens"]]),
            json!([at, 2 * at + 1, wanted["tokens"]])
        );
    }

    for (line, words) in [
        ("Hi", "not JSON"),
        ("{}", "`prompt` or `messages`"),
        (r#"{"prompt": "a", "heat": 1}"#, "no option `heat`"),
        (r#"{"messages": [{"role": "user"}]}"#, "messages[0]"),
    ] {
        run(&sandbox, &["--batch", "-"], &format!("\"a\"\n{line}")).fails(1, &["line 2", words]);
    }
}

#[test]
fn a_batch_goes_on_from_wherever_it_was_cut_and_spares_other_files() {
    let sandbox = Sandbox::with_chat_model(|_| ());
    let input = "\"One\"\n\"Two\"\n\"Three\"\n";
    let whole = run(&sandbox, &["--batch", "-"], input).ok().stdout;
    let resume = |input| run(&sandbox, &["--batch", "-", "-o", "out.jsonl"], input);
    let held = || fs::read_to_string(sandbox.path("out.jsonl")).unwrap();
    let first = whole.find('\n').unwrap();
    for cut in [0, 3, first, first + 1, first + 40, whole.len()] {
        sandbox.write("out.jsonl", &whole[..cut]);
        assert_eq!((resume(input).ok().stdout, held()), (String::new(), whole.clone()), "{cut}");
    }
    // What is there is not written again.
    let marked = whole[..=first].replacen(r#""content":""#, r#""content":"kept"#, 1);
    sandbox.write("out.jsonl", &marked);
    assert!(resume(input).ok().stderr.contains("1 of 3") && held() == marked + &whole[first + 1..]);

    for (contents, input) in
        [(&*whole, "\"One\"\n\"Other\"\n\"Three\""), (&whole, "\"One\""), (input, input), ("notes", input)]
    {
        sandbox.write("out.jsonl", contents);
        resume(input).fails(1, &["out.jsonl", "name another file"]);
        assert_eq!(held(), contents);
    }
}

#[test]
fn bash_completes_commands_and_flags() {
    let sandbox = Sandbox::new();
    sandbox.write("script", sandbox.run(&["completions", "bash"]).ok().stdout);
    let complete = r#". ./script; COMP_WORDS=(fairyfuse "$@"); COMP_CWORD=$#; _fairyfuse fairyfuse "${!#}" ""; echo "${COMPREPLY[@]}""#;
    for (words, wanted) in [(&["r"][..], "run\n"), (&["run", "--bat"], "--batch\n")] {
        assert_eq!(
            Outcome::of(sandbox.program("bash").args(["-c", complete, "bash"]).args(words)).ok().stdout,
            wanted
        );
    }
}
