//! Each form of call, as its makers' templates write it, must be read back and must fit our grammar.

use std::sync::LazyLock;

use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::error::Error;
use crate::generate::FinishReason;
use crate::model::Model;
use crate::schema::Schema;
use crate::unstable::example_model;

/// Its tokens are the 256 bytes.
static MODEL: LazyLock<Model> = LazyLock::new(example_model);

/// The words by which each dialect's template is known.
const QWEN3: &str = r#"tools tool_calls <tool_call> "arguments" </think>"#;
const QWEN35: &str = "tools tool_calls <tool_call> <function= <parameter= </think>";
const LLAMA3: &str = r#"tools tool_calls ipython "parameters": "#;
const NEMO: &str = "tools tool_calls [TOOL_CALLS]";
const MINISTRAL: &str = "tools tool_calls [TOOL_CALLS] [ARGS] [THINK]";
const PLAIN: &str = "";
const DIALECTS: [&str; 6] = [QWEN3, QWEN35, LLAMA3, NEMO, MINISTRAL, PLAIN];

const ARGUMENTS: &str =
    r#"{"city": "A \"b\"\n</c>", "days": 3, "unit": "C", "near": {"x": [1]}, "rain": true}"#;
const IN_TAGS: &str = "<parameter=city>\nA \"b\"\n</c>\n</parameter>\n<parameter=days>\n3\n</parameter>\n\
    <parameter=unit>\nC\n</parameter>\n<parameter=near>\n{\"x\": [1]}\n</parameter>\n<parameter=rain>\nTrue\n</parameter>\n";

fn options(tool_choice: ToolChoice, strict: bool) -> ChatOptions {
    let parameters = json!({
        "type": "object",
        "properties": {
            "city": {"type": "string"},
            "days": {"type": "integer", "maximum": 9},
            "unit": {"$ref": "#/$defs/Unit"},
            "near": {"$ref": "#/$defs/Place"},
            "rain": {"type": "boolean"},
        },
        "required": ["city"],
        "$defs": {"Unit": {"type": "string", "enum": ["C", "F"]}, "Place": {"type": "object"}},
    });
    let tools =
        [json!({"name": "weather", "parameters": parameters, "strict": strict}), json!({"name": "now"})];
    ChatOptions {
        tools: tools.map(|it| Tool::new(it).unwrap()).into(),
        tool_choice,
        ..ChatOptions::default()
    }
}

fn prompt(dialect: &str, ending: &str, options: &ChatOptions) -> Prompt {
    let template = ChatTemplate::new(&MODEL, &format!("{{# {dialect} #}}>{ending}"), InProcess).unwrap();
    template.prompt(&MODEL, &[Message::new(Role::User, "")], options).unwrap()
}

/// A call of `weather` with these arguments, and one of `now` where the form allows several.
fn calls(dialect: &str) -> (String, usize) {
    let weather = format!(r#"{{"name": "weather", "arguments": {ARGUMENTS}"#);
    let now = r#"{"name": "now", "arguments": {}"#;
    let text = match dialect {
        QWEN35 => format!(
            "<tool_call>\n<function=weather>\n{IN_TAGS}</function>\n</tool_call>\n\
             <tool_call>\n<function=now>\n</function>\n</tool_call>"
        ),
        LLAMA3 => return (format!(r#"{{"name": "weather", "parameters": {ARGUMENTS}}}"#), 1),
        NEMO => format!(r#"[TOOL_CALLS][{weather}, "id": "abcdefgh1"}}, {now}}}]"#),
        MINISTRAL => {
            format!("[TOOL_CALLS]weather[ARGS]{ARGUMENTS}[TOOL_CALLS]now[CALL_ID]abcdefgh1[ARGS]{{}}")
        }
        _ => format!("<tool_call>\n{weather}}}\n</tool_call>\n<tool_call>\n{now}}}\n</tool_call>"),
    };
    (text, 2)
}

/// Whether the prompt's grammar, if it has one, allows `reply` and its end.
fn allows(prompt: &Prompt, reply: &str) -> bool {
    let Some(grammar) = &prompt.options.grammar else { return true };
    let mut constraint = MODEL.constraint(grammar).unwrap();
    const EOS: u8 = 0xFF;
    reply.bytes().chain([EOS]).all(|byte| {
        let allowed = constraint.allowed(&[EOS.into()]).unwrap();
        let is_allowed = allowed[usize::from(byte / 32)] >> (byte % 32) & 1 == 1;
        is_allowed && (byte == EOS || constraint.advance(byte.into()).is_ok())
    })
}

/// Reads a reply a character at a time.
fn read(prompt: &Prompt, reply: &str) -> Message {
    let mut reader = prompt.reader.clone();
    let mut message = Message::new(Role::Assistant, "");
    reply.split("").for_each(|piece| message.append(&reader.push(piece, false)));
    message.append(&reader.push("", true));
    message
}

fn named_arguments(message: &Message) -> Vec<(&str, Value)> {
    message
        .tool_calls
        .iter()
        .map(|call| (&*call.name, serde_json::from_str(&call.arguments).unwrap()))
        .collect()
}

#[test]
fn every_form_of_call_is_allowed_and_read_back() {
    let wanted = [("weather", serde_json::from_str(ARGUMENTS).unwrap()), ("now", json!({}))];
    for dialect in DIALECTS {
        let (reply, count) = calls(dialect);
        for (choice, strict) in
            [(ToolChoice::Auto, false), (ToolChoice::Auto, true), (ToolChoice::Required, false)]
        {
            let prompt = prompt(dialect, "", &options(choice, strict));
            assert!(allows(&prompt, &reply), "{reply} {:?}", prompt.options.grammar);
            let message = read(&prompt, &reply);
            assert_eq!((&*message.content, &named_arguments(&message)[..]), ("", &wanted[..count]));
        }
    }
}

#[test]
fn a_grammar_rules_out_what_the_options_do() {
    for dialect in DIALECTS {
        let (reply, count) = calls(dialect);
        let strict = prompt(dialect, "", &options(ToolChoice::Auto, true));
        let required = prompt(dialect, "", &options(ToolChoice::Required, false));
        for (right, wrong) in
            [("3", "30"), ("weather", "other"), ("city", "town"), ("C\"", "K\""), ("\nC", "\nK")]
        {
            let wrong = reply.replacen(right, wrong, 1);
            assert!(wrong == reply || (!allows(&strict, &wrong) && !allows(&required, &wrong)), "{wrong}");
        }
        for text in ["It is {sunny} <b>.", ""] {
            assert!(allows(&strict, text) && !allows(&required, text), "{dialect} {text}");
            assert_eq!(read(&strict, text).content, text);
        }
        let single = ChatOptions { parallel_tool_calls: false, ..options(ToolChoice::Auto, false) };
        assert_eq!(allows(&prompt(dialect, "", &single), &reply), count == 1);
        let only_now =
            ChatOptions { allowed_tools: Some(vec!["now".into()]), ..options(ToolChoice::Auto, false) };
        assert!(!allows(&prompt(dialect, "", &only_now), &reply));
    }
}

#[test]
fn reasoning_and_text_may_come_before_calls() {
    for (dialect, ending, thought) in [
        (QWEN3, "", "<think>\nUse <tool_call>.\n</think>\n\n"),
        (QWEN35, "<think>\n\n", "Use <tool_call>.\n</think>\n\n"),
        (MINISTRAL, "", "[THINK]Use <tool_call>.[/THINK]"),
    ] {
        for (choice, text) in [(ToolChoice::Auto, "Let me see."), (ToolChoice::Required, "")] {
            let prompt = prompt(dialect, ending, &options(choice, true));
            let reply = format!("{thought}{text}{}", calls(dialect).0);
            let message = read(&prompt, &reply);
            assert!(allows(&prompt, &reply), "{reply}");
            assert_eq!((&*message.reasoning, &*message.content), ("Use <tool_call>.", text));
            assert_eq!(message.tool_calls.len(), 2);
        }
    }
}

#[test]
fn reasoning_stays_in_the_text_or_is_turned_off_as_asked() {
    let reply = "<think>\nHm.\n</think>\n\nYes.";
    let inline = ChatOptions { separate_reasoning: false, ..ChatOptions::default() };
    assert_eq!(read(&prompt(QWEN3, "", &inline), reply).content, reply);

    let off = ChatOptions { thinking: Some(false), ..ChatOptions::default() };
    let text = |ending: &str| MODEL.tokenizer().decode(&prompt(QWEN3, ending, &off).tokens);
    assert_eq!(text("{{ enable_thinking }}"), ">False");
    assert_eq!(text("<think>\n\n"), "><think>\n\n</think>\n\n");
}

#[test]
fn with_tools_and_a_schema_a_reply_is_either() {
    let answer = r#"{"name": "a <tool_call> [TOOL_CALLS]"}"#;
    for dialect in DIALECTS {
        let mut options = options(ToolChoice::Auto, true);
        let schema =
            json!({"properties": {"name": {"$ref": "#/$defs/a"}}, "type": "object", "$defs": {"a": {}}});
        options.generate.schema = Some(Schema::new(schema).unwrap());
        let prompt = prompt(dialect, "", &options);
        let (reply, count) = calls(dialect);
        assert!(allows(&prompt, &reply) && allows(&prompt, answer) && !allows(&prompt, "Yes"), "{dialect}");
        assert_eq!(read(&prompt, &reply).tool_calls.len(), count);
        assert_eq!(read(&prompt, &format!(" {answer}")).content, answer);
    }
}

#[test]
fn a_free_model_is_read_leniently_and_nothing_is_lost() {
    let free = |dialect| prompt(dialect, "", &options(ToolChoice::Auto, false));
    for (dialect, reply, arguments) in [
        (QWEN3, r#"<tool_call>{"arguments":"{\"days\":1}","name":"weather"}"#, json!({"days": 1})),
        (QWEN3, r#"<tool_call>[{"name": "weather"}]</tool_call>"#, json!({})),
        (LLAMA3, r#"<|python_tag|>{"type": "function", "name": "weather", "parameters": {}}"#, json!({})),
        (NEMO, r#"[TOOL_CALLS] [{"name": "weather", "arguments": {}}]"#, json!({})),
        (
            QWEN35,
            "<tool_call><function=weather><parameter=days>x</parameter><parameter=city>12</parameter></function></tool_call>",
            json!({"days": "x", "city": "12"}),
        ),
    ] {
        assert_eq!(named_arguments(&read(&free(dialect), reply)), [("weather", arguments)]);
    }
    for (dialect, reply) in [
        (QWEN3, r#"<tool_call>{"name": "weather", "arguments": {"city": "Par"#),
        (QWEN3, r#"<tool_call>{"name": "weather", "arguments": 1}</tool_call>"#),
        (QWEN3, "a <tool_ \n"),
        (LLAMA3, r#"{"name": "Ada", "parameters": {}}"#),
    ] {
        assert_eq!(read(&free(dialect), reply), Message::new(Role::Assistant, reply));
    }
}

#[test]
fn a_forced_call_of_a_model_that_babbles_fits_its_schema() {
    let properties = json!({"code": {"type": "string", "pattern": "^[0-9]{2}$"}, "a>": {"enum": [1, "x"]}});
    for (dialect, key, seed) in DIALECTS.into_iter().flat_map(|it| [(it, "code", 1), (it, "a>", 2)]) {
        let parameters = json!({"type": "object", "properties": {key: properties[key]}, "required": [key]});
        let mut options =
            ChatOptions { tool_choice: ToolChoice::Named("f".into()), ..ChatOptions::default() };
        options.tools.push(Tool::new(json!({"name": "f", "parameters": parameters})).unwrap());
        options.thinking = Some(false);
        options.generate.temperature = Some(1.0);
        options.generate.seed = Some(seed);
        let mut prompt = prompt(dialect, "", &options);
        let mut context = MODEL.context();
        let pieces = context.generate(&prompt.tokens, &prompt.options).unwrap();
        let last = pieces.map(|piece| prompt.reader.read(&piece.unwrap())).last().unwrap();
        assert_eq!(last.finish, Some(FinishReason::Stop));
        let mut message = Message::new(Role::Assistant, "");
        message.append(&last);
        let [("f", arguments)] = &named_arguments(&message)[..] else { panic!("{message:?}") };
        let is_code =
            arguments["code"].as_str().is_some_and(|code| code.len() == 2 && code.parse::<u8>().is_ok());
        assert!(is_code || arguments["a>"] == 1 || arguments["a>"] == "x", "{arguments}");
    }
}

#[test]
fn a_history_reaches_a_template_in_the_shape_that_it_takes() {
    let mut asked = Message::new(Role::Assistant, "");
    asked.tool_calls =
        vec![ToolCall::new("call_1", "now", ""), ToolCall::new("abcdefgh1", "now", r#"{"b":1,"a":2}"#)];
    let results = [Message::tool_result("call_1", "noon"), Message::tool_result("abcdefgh1", "late")];
    let messages = [&[Message::new(Role::User, "Hi"), asked][..], &results].concat();
    let shape = |dialect: &str, check: &str| -> Value {
        let template = ChatTemplate::new(
            &MODEL,
            &format!("{{# {dialect} #}}{check}{{{{ messages | tojson }}}}"),
            InProcess,
        );
        serde_json::from_str(&template.unwrap().render(&messages, &options(ToolChoice::Auto, false)).unwrap())
            .unwrap()
    };
    let second = &shape(QWEN3, "")[1]["tool_calls"][1];
    assert_eq!(second["function"].to_string(), r#"{"name":"now","arguments":{"b":1,"a":2}}"#);
    assert_eq!(shape(LLAMA3, "")[2]["tool_calls"], json!([second]));

    let mistral = shape(NEMO, "");
    let id = &mistral[1]["tool_calls"][0]["id"];
    assert!(id.as_str().unwrap().len() == 9 && *id == mistral[2]["tool_call_id"]);
    assert_eq!(mistral[3]["tool_call_id"], "abcdefgh1");

    let plain = shape(PLAIN, "");
    assert!(
        plain[0]["role"] == "system"
            && plain[0]["content"].as_str().unwrap().contains(r#""name": "weather""#)
    );
    assert!(plain[2]["content"].as_str().unwrap().ends_with("{\"b\": 1, \"a\": 2}}\n</tool_call>"));
    let text =
        "The function returned:\nnoon\n\nThe function returned:\nlate\n\nNow answer me with this result.";
    assert_eq!(plain[3], json!({"role": "user", "content": text}));
    let no_system =
        shape(PLAIN, "{% if messages[0].role == 'system' %}{{ raise_exception('no') }}{% endif %}");
    assert_eq!(no_system[0]["content"], format!("{}\n\nHi", plain[0]["content"].as_str().unwrap()));
}

#[test]
fn a_template_that_runs_in_the_process_is_bounded() {
    let again = |times: usize, value: &str| {
        format!(
            "{{% set n = namespace(s='ab') %}}{{% for i in range({times}) %}}{{% set n.s = {value} %}}{{% endfor %}}{{{{ n.s }}}}"
        )
    };
    for source in [
        "{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}".into(),
        again(64, "n.s + n.s"),
        again(64, "[n.s, n.s]"),
        again(9999, "[n.s]"),
        again(1, "n"),
        "{% macro again() %}{{ again() }}{% endmacro %}{{ again() }}".into(),
    ] {
        let outcome =
            ChatTemplate::new(&MODEL, &source, InProcess).unwrap().render(&[], &ChatOptions::default());
        assert!(matches!(&outcome, Err(Error::Template(problem)) if problem.contains("limit")), "{source}");
    }
}

proptest! {
    #![proptest_config(crate::tests::seeded(256))]

    #[test]
    fn a_reply_reads_the_same_however_it_is_cut(
        parts in prop::collection::vec(prop::sample::select(&[
            "<think>", "</think>", "[THINK]", "[/THINK]", "<tool_call>", "</tool_call>", "[TOOL_CALLS]", "f[ARGS]{}",
            r#"{"name": "f", "parameters": {}}"#, "<function=f>", "<parameter=text>", "</parameter>", "</function>",
            "<|python_tag|>", " ", "\n", "é", "<", ";", "1",
        ][..]), 0..10),
    ) {
        let whole = parts.concat();
        let without_ids = |mut messages: Vec<Message>| {
            messages.iter_mut().flat_map(|it| &mut it.tool_calls).for_each(|call| call.id.clear());
            messages
        };
        let characters: Vec<_> = whole.split("").collect();
        prop_assert_eq!(without_ids(read_in_every_dialect(&[&whole])), without_ids(read_in_every_dialect(&characters)));
    }
}
