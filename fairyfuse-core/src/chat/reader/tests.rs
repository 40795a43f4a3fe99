//! Any value survives being written and read, in every form, and no text is lost on the way.

use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::chat::Role;
use crate::chat::dialect::CallForm::{
    Bare, Gemma, Harmony, List, MistralList, MistralNamed, Python, TaggedJson, TaggedXml,
};
use crate::generate::Token;

const JSON_CALL: &str = "<tool_call>\n{\"name\": \"f\", \"arguments\": {\"a\": \"x\"}}\n</tool_call>";
const XML_CALL: &str = "<tool_call>\n<function=f>\n<parameter=a>\nx\n</parameter>\n</function>\n</tool_call>";

fn expected(form: CallForm, properties: Value) -> ExpectedCalls {
    let parameters = json!({"properties": properties, "$defs": {"digit": {"enum": ["1", "2"]}}});
    let tool = Tool::new(json!({"name": "f", "parameters": parameters})).unwrap();
    let tools = [Callable { tool, enforced: None }].into();
    ExpectedCalls { form, tools, may_follow_text: form != Bare, may_be_several: true, are_guided: false }
}

fn of_texts(form: CallForm) -> ExpectedCalls {
    expected(form, json!({"a": {"type": "string"}, "b": {"type": "string", "minLength": 0}}))
}

fn reader(expected: ExpectedCalls, in_thought: bool) -> ReplyReader {
    if expected.form == Harmony {
        return ReplyReader::of_channels(true, false, Some(expected));
    }
    ReplyReader::new(Some(ThoughtMarkers::USUAL), in_thought, Some(expected))
}

/// The reasoning, the answer, and the arguments of each call.
type Outcome = (String, String, Vec<Value>);

fn read_pieces(mut reader: ReplyReader, pieces: &[&str], finish: FinishReason) -> Outcome {
    let mut message = Message::new(Role::Assistant, "");
    pieces.iter().for_each(|piece| message.append(&reader.push(piece, None)));
    message.append(&reader.push("", Some(finish)));
    let arguments = message.tool_calls.iter().map(|call| serde_json::from_str(&call.arguments).unwrap());
    (message.reasoning.clone(), message.content.clone(), arguments.collect())
}

fn read(expected: ExpectedCalls, reply: &str) -> Outcome {
    read_pieces(reader(expected, false), &[reply], FinishReason::Stop)
}

fn outcome(reasoning: &str, answer: &str, calls: usize) -> Outcome {
    (reasoning.into(), answer.into(), vec![json!({"a": "x"}); calls])
}

/// Two calls of `f`, or one where the form allows no more, as the makers' templates write them.
fn written(form: CallForm, arguments: &Value) -> (String, usize) {
    let call = json!({"name": "f", "arguments": arguments});
    let tags = arguments.as_object().unwrap().iter().map(|(key, value)| {
        format!("<parameter={key}>\n{}\n</parameter>\n", value.as_str().map_or(value.to_string(), Into::into))
    });
    let one = match form {
        TaggedJson => format!("<tool_call>\n{call}\n</tool_call>\n"),
        TaggedXml => {
            format!("<tool_call>\n<function=f>\n{}</function>\n</tool_call>\n", tags.collect::<String>())
        }
        Bare => return (json!({"name": "f", "parameters": arguments}).to_string(), 1),
        MistralList => return (format!("[TOOL_CALLS][{call}, {call}]"), 2),
        MistralNamed => format!("[TOOL_CALLS]f[ARGS]{arguments}"),
        List => return (format!("<|tool_call|>[{call}, {call}]"), 2),
        Python => {
            let members = arguments.as_object().unwrap().iter().map(|(key, value)| format!("{key}={value}"));
            let call = format!("f({})", members.collect::<Vec<_>>().join(", "));
            return (format!("<|tool_call_start|>[{call}, {call}]<|tool_call_end|>"), 2);
        }
        Gemma => format!("<|tool_call>call:f{}<tool_call|>", as_gemma_writes(arguments)),
        Harmony => return (format!("<|channel|>commentary to=functions.f json<|message|>{arguments}"), 1),
    };
    (one.repeat(2), 2)
}

fn as_gemma_writes(value: &Value) -> String {
    let member = |(key, value): (&String, _)| {
        let is_bare = key.len() == 1 && key.chars().all(char::is_alphabetic);
        format!(
            "{}:{}",
            if is_bare { key.clone() } else { as_gemma_writes(&json!(key)) },
            as_gemma_writes(value)
        )
    };
    match value {
        Value::String(text) => format!("<|\"|>{text}<|\"|>"),
        Value::Array(items) => {
            format!("[{}]", items.iter().map(as_gemma_writes).collect::<Vec<_>>().join(","))
        }
        Value::Object(members) => format!("{{{}}}", members.iter().map(member).collect::<Vec<_>>().join(",")),
        other => other.to_string(),
    }
}

/// Every marker and tag. No two of them spell a boundary of the tagged form, which no reader could tell from a real one.
fn text() -> impl Strategy<Value = String> {
    let parts = [
        "<think>",
        "<tool_call>.",
        "</tool_call>.",
        "<function=f>",
        "</function>.",
        ".<parameter=b>",
        "</parameter>",
        ".</parameter><parameter=b>.",
        ".</parameter></function></tool_call>.",
        XML_CALL,
        JSON_CALL,
        "</think>",
        "[TOOL_CALLS]",
        "[ARGS]",
        "<tool_call|>",
        ")]<|tool_call_end|>",
        "<|python_tag|>",
        "\"",
        "\\",
        "\\u",
        "{",
        "}",
        "]",
        ",",
        "\n",
        "\t",
        " ",
        "é🦀",
        "1",
        "null",
        "True",
    ];
    prop::collection::vec(prop::sample::select(parts.to_vec()), 0..6).prop_map(|parts| parts.concat())
}

fn value() -> impl Strategy<Value = Value> {
    let scalar = prop_oneof![
        text().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<Option<bool>>().prop_map(Value::from)
    ];
    scalar.prop_recursive(2, 6, 3, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..3).prop_map(Value::from),
            prop::collection::vec((text(), inner), 0..3).prop_map(Value::from_iter),
        ]
    })
}

proptest! {
    #![proptest_config(crate::tests::seeded(512))]

    #[test]
    fn any_value_survives_in_every_form_however_it_is_cut(a in text(), b in text(), c in value(), cut: prop::sample::Index) {
        let arguments = json!({"a": a, "b": b, "c": [c]});
        for form in CallForm::ALL {
            let (reply, count) = written(form, &arguments);
            let cuts: Vec<_> = reply.char_indices().map(|(at, _)| at).collect();
            let (before, after) = reply.split_at(*cut.get(&cuts));
            let found = read_pieces(reader(of_texts(form), false), &[before, after], FinishReason::Stop);
            prop_assert_eq!(found, (String::new(), String::new(), vec![arguments.clone(); count]), "{}", reply);
        }
    }

    /// Only the closing tag may be missing.
    #[test]
    fn an_unfinished_call_is_the_start_of_the_call_that_it_becomes(a in text(), b in text(), c in value()) {
        for form in CallForm::ALL {
            let (reply, _) = written(form, &json!({"a": format!("A long start, {a}"), "b": b, "c": c}));
            let (mut reader, mut shown, mut calls) = (reader(of_texts(form), false), Vec::new(), Vec::new());
            for next in reply.chars() {
                calls.extend(reader.push(&next.to_string(), None).tool_calls);
                shown.extend(reader.unfinished_call().cloned());
            }
            calls.extend(reader.push("", Some(FinishReason::Stop)).tool_calls);
            prop_assert!(shown.iter().any(|it| it.arguments.ends_with("A long")), "{form:?}");
            for start in shown {
                let whole = calls.iter().find(|call| call.id == start.id);
                prop_assert!(whole.is_some_and(|it| it.arguments.starts_with(&start.arguments)), "{start:?} in {reply}");
            }
        }
    }

    #[test]
    fn a_call_that_is_cut_short_is_text_and_never_a_shorter_call(a in "[a-z\n\"{}<>/]{0,9}", cut: prop::sample::Index) {
        let arguments = json!({"a": format!("{a}</parameter>{a}"), "b": "y"});
        for form in [TaggedJson, TaggedXml, Bare, MistralNamed, Gemma] {
            let (reply, count) = written(form, &arguments);
            let reply = &reply[..cut.index(reply.len() / count)];
            let (_, answer, calls) = read_pieces(reader(of_texts(form), false), &[reply], FinishReason::Length);
            prop_assert!((answer == reply && calls.is_empty()) || (answer.is_empty() && calls == [arguments.clone()]), "{}", reply);
        }
    }
}

/// The values are those that Python's `ast.literal_eval` gives.
#[test]
fn pythons_literals_are_read_as_python_reads_them() {
    for (written, wanted) in [
        (r"a='it\'s \x41\u00e9\U0001F980\d\n'", json!({"a": "it's Aé🦀\\d\n"})),
        ("a=\"\"\"x \"y\"\nz\"\"\", b='',", json!({"a": "x \"y\"\nz", "b": ""})),
        (
            "a=(1, -2.5e3, None), b={'k': [True, False]}",
            json!({"a": [1, -2500.0, null], "b": {"k": [true, false]}}),
        ),
        ("**{'a b': 1}", json!({"a b": 1})),
    ] {
        let reply = format!("<|tool_call_start|>[f({written})]<|tool_call_end|>Wait.");
        assert_eq!(read(of_texts(Python), &reply), (String::new(), "Wait.".into(), vec![wanted]));
    }
    for unsound in ["1", "a=b", "a=1 + 1", &format!("a={}", "[".repeat(100_000))] {
        let reply = format!("<|tool_call_start|>[f({unsound})]<|tool_call_end|>");
        assert_eq!(read(of_texts(Python), &reply), outcome("", &reply, 0));
    }
}

#[test]
fn a_call_in_a_thought_is_made_only_if_the_thought_is_never_closed() {
    for (form, call) in [(TaggedJson, JSON_CALL), (TaggedXml, XML_CALL)] {
        let (stop, length) = (FinishReason::Stop, FinishReason::Length);
        let other = call.replace("\"f\"", "\"g\"").replace("=f", "=g");
        for (reply, finish, wanted) in [
            (format!("\nPlan.\n\n{call}\n{call}\n"), stop, outcome("Plan.", "", 2)),
            (format!("Plan.\n\n{call}"), length, outcome("Plan.", "", 1)),
            (format!("A\n{call} No,\n{call} Done.\n"), stop, outcome(&format!("A\n{call} No, Done."), "", 1)),
            (format!("A\n{call} but"), length, outcome(&format!("A\n{call} but"), "", 0)),
            (format!("A\n{other}"), stop, outcome(&format!("A\n{other}"), "", 0)),
            (
                format!("A\n{call}\n{call}\n</think>\n\nNo."),
                stop,
                outcome(&format!("A\n{call}\n{call}"), "No.", 0),
            ),
            (format!("{}</think>{call}", &call[..46]), stop, outcome(call[..46].trim_end(), "", 1)),
        ] {
            assert_eq!(read_pieces(reader(of_texts(form), true), &[&reply], finish), wanted, "{reply}");
        }
        let single = ExpectedCalls {
            may_be_several: false,
            may_follow_text: false,
            are_guided: true,
            ..of_texts(form)
        };
        assert_eq!(read(single, &format!("<think>A\n{call}\n{call}")), outcome(&format!("A\n{call}"), "", 1));
    }
    let reply = r#"<think>A [TOOL_CALLS]f[ARGS]{"a": "x"}"#;
    assert_eq!(read(of_texts(MistralNamed), reply), outcome("A", "", 1));
    assert_eq!(
        read(ExpectedCalls { are_guided: true, ..of_texts(MistralNamed) }, reply),
        outcome(&reply[7..], "", 0)
    );
}

#[test]
fn a_mention_of_a_marker_is_text_and_hides_no_call() {
    for (form, call) in [
        (TaggedJson, JSON_CALL),
        (TaggedXml, XML_CALL),
        (MistralNamed, r#"[TOOL_CALLS]f[CALL_ID]a1[ARGS]{"a": "x"}"#),
    ] {
        let marker = form.marker();
        for mention in [
            "tag.",
            "",
            "<",
            "{name} or",
            "{\"a",
            "[1]",
            "[]",
            "<function=f> and",
            "<function=>",
            "f[ARGS] 1",
            &"a".repeat(600),
        ] {
            let sentence = format!("Write a {marker} {mention}");
            let found = read(of_texts(form), &format!("{sentence}\n{call}\n Then more."));
            assert_eq!(found, outcome("", &format!("{}Then more.", sentence.trim_end()), 1), "{mention}");
        }
    }
}

#[test]
fn slips_with_one_meaning_are_forgiven() {
    for (arguments, wanted) in [
        ("{\"a\": \"x\ny\t\u{1}\"}}", json!({"a": "x\ny\t\u{1}"})),
        (r#"{"a": "\d\u12\u00e9 it\'s, ] True"}}"#, json!({"a": r"\d\u12é it's, ] True"})),
        (r#"{"a": [True, False, None, ],},}"#, json!({"a": [true, false, null]})),
        ("\"{\\\"a\\\": \\\"x\ny\\\"}\"}", json!({"a": "x\ny"})),
        (r#"{"a": -1.5e+3}"#, json!({"a": -1500.0})),
        (r#"{"a": 1}}}"#, json!({"a": 1})),
    ] {
        let reply = format!("<tool_call>{{\"name\": \"f\", \"arguments\": {arguments}\n</tool_call>");
        assert_eq!(
            read(of_texts(TaggedJson), &reply),
            (String::new(), String::new(), vec![wanted]),
            "{reply}"
        );
    }
    let object = r#"{"name": "f", "arguments": {"a": "x"}}"#;
    let compact = "<tool_call><function=f><parameter=a>x</parameter></function></tool_call>";
    for (reply, answer) in [
        (format!("<tool_call>{object}\n{object}</tool_call>"), ""),
        (format!("<tool_call>{object}\n<tool_call>{object}</tool"), ""),
        (XML_CALL.replace("</tool_call>", "").repeat(2), ""),
        (XML_CALL.replace("</parameter>\n", "").repeat(2), ""),
        (format!("{compact} And {compact} So."), "AndSo."),
        (format!("{XML_CALL} And {JSON_CALL}"), "And"),
    ] {
        assert_eq!(read(of_texts(TaggedXml), &reply), outcome("", answer, 2), "{reply}");
    }
    assert_eq!(read(of_texts(Bare), &format!("{object}; {object}")), outcome("", "", 2));
    let two =
        "<tool_call><function=f><parameter=a>x</parameter><parameter=b>y</parameter></function></tool_call>";
    assert_eq!(read(of_texts(TaggedXml), two).2, [json!({"a": "x", "b": "y"})]);
}

#[test]
fn what_is_no_call_stays_text() {
    let unclosed =
        XML_CALL.replace("\n</parameter>\n</function>\n</tool_call>", &format!("\n{XML_CALL}\nand"));
    for (form, reply) in [
        (TaggedJson, r#"<tool_call>{"name": "f"} calls it"#),
        (TaggedJson, r#"<tool_call>{"name": ""}</tool_call>"#),
        (TaggedXml, "<tool_call>\n<function=f>\n<parameter=a>\nx</function></tool_call> and"),
        (TaggedXml, "<tool_call>\n<function=f>\n<parameter=a>\nx\n</function>"),
        (MistralList, r#"[TOOL_CALLS]{"name": "f", "arguments": {}<"#),
        (Bare, r#"{"name": "f"}"#),
        (Bare, r#"{"parameters": {}, "name": "f"}"#),
        (Bare, r#"So <|python_tag|>{"name": "f", "parameters": {}}"#),
        (Bare, r#"<|py{"name": "f", "parameters": {}}"#),
        (Bare, r#"So {"name": "f", "parameters": {}}"#),
    ] {
        assert_eq!(read(of_texts(form), reply), outcome("", reply, 0));
    }
    // The outer call never ends, so its value is not cut at the inner one's ending.
    assert_eq!(read(of_texts(TaggedXml), &unclosed).1, "<tool_call>\n<function=f>\n<parameter=a>\nxand");
}

#[test]
fn a_value_ends_at_its_own_tag_and_not_at_one_of_a_call_inside_it() {
    let (inner, _) = written(TaggedXml, &json!({"a": "x", "b": "y"}));
    let arguments = json!({"a": inner, "b": "z"});
    assert_eq!(
        read(of_texts(TaggedXml), &written(TaggedXml, &arguments).0).2,
        [arguments.clone(), arguments]
    );

    // One line feed beside the tag is enough.
    for tag in ["\n</parameter>", "</parameter>\n"] {
        let reply = XML_CALL.replace("x\n", &format!("x{tag}<parameter=b>\ny\n"));
        assert_eq!(read(of_texts(TaggedXml), &reply).2, [json!({"a": "x", "b": "y"})], "{reply}");
    }
}

#[test]
fn a_guided_call_ends_where_its_grammar_does() {
    let guided = || ExpectedCalls { are_guided: true, ..of_texts(TaggedXml) };
    let arguments = json!({"a": "<tool_call><function=f> </parameter></function></tool_call> .", "b": "</function></tool_call>"});
    let (reply, _) = written(TaggedXml, &arguments);
    assert_eq!(read(guided(), &reply).2, [arguments.clone(), arguments]);
    assert_eq!(reader(guided(), false).push(XML_CALL, None).tool_calls.len(), 1);
}

#[test]
fn the_schema_says_whether_a_value_in_a_tag_is_a_text() {
    for (schema, text, wanted) in [
        (json!({"enum": ["1", "2"]}), "1", json!("1")),
        (json!({"enum": ["1", "2"]}), "3", json!("3")),
        (json!({"enum": ["1", 2]}), "2", json!(2)),
        (json!({"enum": ["1", 2]}), "1", json!("1")),
        (json!({"const": "true"}), "true", json!("true")),
        (json!({"oneOf": [{"const": "null"}, {"type": "null"}]}), "null", json!("null")),
        (json!({"allOf": [{"$ref": "#/$defs/digit"}]}), "2", json!("2")),
        (json!({"anyOf": [{"type": "string", "maxLength": 5}, {"type": "null"}]}), "12", json!("12")),
        (json!({"type": ["string", "null"]}), "None", json!(null)),
        (json!({"type": "string", "nullable": true}), "null", json!(null)),
        (json!({"type": "string", "pattern": "."}), "\"a\"", json!("\"a\"")),
        (json!({"type": "integer"}), " 7 ", json!(7)),
        (json!({"type": "boolean"}), "False", json!(false)),
        (json!({"type": "array"}), "[\"a\nb\"]", json!(["a\nb"])),
        (json!({}), "{}", json!({})),
    ] {
        let (reply, _) = written(TaggedXml, &json!({"a": text}));
        assert_eq!(read(expected(TaggedXml, json!({"a": schema})), &reply).2[0]["a"], wanted, "{schema}");
    }
}

#[test]
fn text_is_held_back_no_longer_than_it_must_be() {
    let mut reader = reader(of_texts(TaggedJson), false);
    let mut push = |text| reader.push(text, None);
    assert_eq!(push("<think>\nHm </th").reasoning, "Hm");
    assert_eq!(push("ink>\nSo <tool").text, "So");
    assert_eq!(push("_call> t").text, " <tool_call> t");
    assert_eq!(push("<tool_call>{ ?").text, "<tool_call>{ ?");
    assert_eq!(push("<tool_call>{\"name\": \"f\"}?").text, "<tool_call>{\"name\": \"f\"}?");
    assert_eq!(push(JSON_CALL).tool_calls.len(), 1);
    assert_eq!(push(&format!("<tool_call>{}", " ".repeat(512))).text, "<tool_call>");
    assert_eq!(self::reader(of_texts(Bare), false).push("{\"a", None).text, "{\"a");
}

/// A reader that went back to each opening in turn would take minutes.
#[test]
fn many_openings_that_never_end_are_read_in_one_go() {
    for opening in ["<tool_call><function=f><parameter=a>", "<tool_call>[\"\\\""] {
        let reply = opening.repeat(20_000);
        assert!(read(of_texts(TaggedXml), &reply) == outcome("", &reply, 0));
    }
}

#[test]
fn only_the_answer_is_open_to_stop_strings() {
    let open_part = |form, reply: &str| {
        let mut reader = reader(of_texts(form), false);
        reply.chars().filter(|&next| !reader.covers(next)).collect::<String>()
    };
    assert_eq!(open_part(TaggedJson, "<think>\nHm.\n</think>\n\nYes.\n\nNo"), "<think>Yes.\n\nNo");
    assert_eq!(open_part(TaggedJson, &format!("A {JSON_CALL}\nB")), "A <tool_call></tool_call>B");
    assert_eq!(open_part(TaggedXml, &format!("{XML_CALL}\nB")), "<tool_call><B");
    let reader = reader(of_texts(Bare), false);
    assert!(reader.yields_to("\n</think>") && !reader.yields_to("\n"));
}

#[test]
fn tokens_of_reasoning_are_counted_with_their_markers() {
    let mut reader = reader(of_texts(TaggedJson), false);
    let token = Some(Token { id: 1, logprob: 0.0 });
    let piece = |text: &str, token, finish| Piece {
        text: text.into(),
        token,
        alternatives: Vec::new(),
        finish,
        eos: None,
        stop_string: None,
    };
    for (text, token, count) in
        [("<think>", token, 1), ("Hm", token, 2), ("", None, 2), ("</think>", token, 3), ("Yes", token, 3)]
    {
        assert_eq!(
            (reader.read(&piece(text, token, None)).token, reader.reasoning_tokens()),
            (token, count),
            "{text}"
        );
    }
    let finish = Some(FinishReason::Length);
    assert_eq!(reader.read(&piece("", None, finish)).finish, finish);
}

#[test]
fn space_at_the_start_is_kept_unless_it_is_to_be_skipped() {
    for (skips, wanted) in [(false, " a"), (true, "a")] {
        let mut reader = ReplyReader::new(None, false, None);
        reader.skip_leading_space(skips);
        assert_eq!(reader.push(" a", None).text, wanted);
    }
}
