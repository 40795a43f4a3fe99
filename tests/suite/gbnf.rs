//! Replies that are held to a grammar in GBNF.

use serde_json::{Value, json};

use crate::support::{Sandbox, Server, column, with};

/// As llama.cpp's guide writes one: with comments, line feeds in groups, an empty choice and loops.
const LISTS: &str = r#"
# Lists of lists.
root ::= list
list ::=
  "[" ws (
    item ("," ws item){0,3}  # a few
  )? "]"
item ::= list | [1-9] [0-9]? | "\"" [^"\\\x00-\x1F]{1,3} "\"" |
  "true"
ws ::= | " "
"#;

fn texts(server: &Server, grammar: &str) -> Vec<String> {
    let body =
        json!({"prompt": "A", "grammar": grammar, "n": 24, "seed": 1, "temperature": 2, "max_tokens": 200});
    let choices = server.complete(body).json()["choices"].take();
    let whole = choices.as_array().unwrap().iter().filter(|choice| choice["finish_reason"] == "stop");
    whole.map(|choice| choice["text"].as_str().unwrap().into()).collect()
}

#[test]
fn a_reply_is_in_the_language_of_its_grammar_and_can_be_any_of_it() {
    let server = Server::start(Sandbox::with_chat_model(|_| ()), &[]);
    let lists: Vec<Value> =
        texts(&server, LISTS).iter().map(|text| serde_json::from_str(text).expect(text)).collect();
    assert!(lists.len() > 12 && lists.iter().all(Value::is_array), "{lists:?}");

    // Lexemes that take all they can would never let these end.
    let greedy = texts(&server, r#"root ::= [a-c]{0,6} "c" ("ab" | "a") "b""#);
    assert!(
        greedy.len() > 12 && greedy.iter().all(|text| text.ends_with("cab") || text.ends_with("cabb")),
        "{greedy:?}"
    );
    let nested = texts(&server, r#"root ::= "e" root "t" | "é\u00e9.""#);
    let is_balanced =
        |text: &String| text.split_once("éé.").is_some_and(|(left, right)| left.len() == right.len());
    assert!(nested.iter().all(is_balanced) && nested.iter().any(|text| text.starts_with("ee")), "{nested:?}");

    let chat = json!({"messages": [{"role": "user", "content": "Hi"}], "grammar": r#"root ::= "yes" | "no""#, "n": 4});
    let answers = column(&server.chat(chat.clone()).json()["choices"], "/message/content");
    assert!(answers.iter().all(|answer| answer == "yes" || answer == "no"), "{answers:?}");
    server.chat(with(chat.clone(), json!({"json_schema": {}}))).fails(400, &["both a schema and a grammar"]);
    server.chat(with(chat, json!({"tools": [{"name": "f"}]}))).fails(400, &["no calls"]);
}

#[test]
fn an_unsound_grammar_is_refused_with_its_line() {
    let server = Server::start(Sandbox::with_model(), &[]);
    for (grammar, words) in [
        ("a ::= \"x\"", "no rule `root`"),
        ("root ::= a\n\na ::= (\"x\"", "line 3 should have `)`"),
        ("root ::= b", "no rule `b`"),
        ("root ::= \"x\" root", "never ends"),
        ("root ::= <think>", "names a token"),
        ("root ::= \"\\q\"", "unknown escape"),
        ("root ::= \"x\"{3,2}", "wrong way round"),
        (&format!("root ::= {}", "(".repeat(999)), "nests too deeply"),
    ] {
        server.complete(json!({"prompt": "A", "grammar": grammar})).fails(400, &[words]);
    }
}
