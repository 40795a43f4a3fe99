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
const GRANITE3: &str = "tools <|tool_call|>";
const LFM2: &str = "List of tools: ";
const GEMMA4: &str = "tools tool_calls <|tool_call>call: <channel|>";
const GPT_OSS: &str = "tools tool_calls <|channel|>analysis<|message|>";
const DIALECTS: [&str; 10] = [QWEN3, QWEN35, LLAMA3, NEMO, MINISTRAL, PLAIN, GRANITE3, LFM2, GEMMA4, GPT_OSS];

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
        GRANITE3 => format!("<|tool_call|>[{weather}}}, {now}}}]"),
        LFM2 => r#"<|tool_call_start|>[weather(city='A "b"\n</c>', days=3, unit="C", near={"x": [1]}, rain=True), now()]<|tool_call_end|>"#.into(),
        GEMMA4 => "<|tool_call>call:weather{city:<|\"|>A \"b\"\n</c><|\"|>,days:3,unit:<|\"|>C<|\"|>,near:{\"x\":[1]},rain:true}\
            <tool_call|><|tool_call>call:now{}<tool_call|>".into(),
        GPT_OSS => return (harmony_call("weather", ARGUMENTS), 1),
        MINISTRAL => {
            format!("[TOOL_CALLS]weather[ARGS]{ARGUMENTS}[TOOL_CALLS]now[CALL_ID]abcdefgh1[ARGS]{{}}")
        }
        _ => format!("<tool_call>\n{weather}}}\n</tool_call>\n<tool_call>\n{now}}}\n</tool_call>"),
    };
    (text, 2)
}

fn harmony_call(name: &str, arguments: &str) -> String {
    format!("<|channel|>commentary to=functions.{name} <|constrain|>json<|message|>{arguments}")
}

fn answer(dialect: &str, text: &str) -> String {
    if dialect == GPT_OSS { format!("<|channel|>final<|message|>{text}") } else { text.into() }
}

/// A call of `f` with these `members`, in their order.
fn one_call(dialect: &str, members: &[(&str, Value)]) -> String {
    let pairs: Vec<_> = members.iter().map(|(key, value)| format!("\"{key}\": {value}")).collect();
    let arguments = format!("{{{}}}", pairs.join(", "));
    let tags = members.iter().map(|(key, value)| {
        format!("<parameter={key}>\n{}\n</parameter>\n", value.as_str().map_or(value.to_string(), Into::into))
    });
    let literals = |write: fn(&str, &Value) -> String| {
        members.iter().map(|(key, value)| write(key, value)).collect::<Vec<_>>().join(",")
    };
    match dialect {
        GRANITE3 => format!(r#"<|tool_call|>[{{"name": "f", "arguments": {arguments}}}]<|/tool_call|>"#),
        LFM2 => {
            format!("<|tool_call_start|>[f({})]<|tool_call_end|>", literals(|key, it| format!("{key}={it}")))
        }
        GEMMA4 => {
            let members = literals(|key, value| match value {
                Value::String(text) => format!("{key}:<|\"|>{text}<|\"|>"),
                other => format!("{key}:{other}"),
            });
            format!("<|tool_call>call:f{{{members}}}<tool_call|>")
        }
        GPT_OSS => harmony_call("f", &arguments),
        QWEN35 => format!("<tool_call>\n<function=f>\n{}</function>\n</tool_call>", tags.collect::<String>()),
        LLAMA3 => format!(r#"{{"name": "f", "parameters": {arguments}}}"#),
        NEMO => format!(r#"[TOOL_CALLS][{{"name": "f", "arguments": {arguments}}}]"#),
        MINISTRAL => format!("[TOOL_CALLS]f[ARGS]{arguments}"),
        _ => format!("<tool_call>\n{{\"name\": \"f\", \"arguments\": {arguments}}}\n</tool_call>"),
    }
}

/// Whether the prompt's grammar, if it has one, allows `reply` and its end.
fn allows(prompt: &Prompt, reply: &str) -> bool {
    let Some(grammar) = &prompt.options.grammar else { return true };
    let mut constraint = MODEL.core.constraint(grammar).unwrap();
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
    reply.split("").for_each(|piece| message.append(&reader.push(piece, None)));
    message.append(&reader.push("", Some(FinishReason::Stop)));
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
        for (right, wrong) in [
            ("3", "30"),
            ("weather", "other"),
            ("city", "town"),
            ("C\"", "K\""),
            ("\nC", "\nK"),
            (">C", ">K"),
        ] {
            let wrong = reply.replacen(right, wrong, 1);
            assert!(wrong == reply || (!allows(&strict, &wrong) && !allows(&required, &wrong)), "{wrong}");
        }
        for text in ["It is {sunny} <b>.", ""] {
            let reply = answer(dialect, text);
            assert!(allows(&strict, &reply) && !allows(&required, &reply), "{dialect} {text}");
            assert_eq!(read(&strict, &reply).content, text);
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
        (GEMMA4, "", "<|channel>thought\nUse <tool_call>.\n<channel|>"),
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
fn a_grammar_takes_the_arguments_in_any_order_and_each_once() {
    let inner = json!({"type": "object", "properties": {"x": {"type": "integer"}, "y": {"type": "integer"}}});
    let list = json!({"anyOf": [{"type": "array", "items": {"$ref": "#/$defs/inner"}}, {"type": "null"}]});
    let properties =
        json!({"a": {"type": "string"}, "b": {"enum": ["1", "2"]}, "c": list, "d": {"type": "string"}});
    let mut options = ChatOptions { tool_choice: ToolChoice::Required, ..ChatOptions::default() };
    let parameters = json!({"properties": properties, "required": ["d"], "$defs": {"inner": inner}});
    options.tools.push(Tool::new(json!({"name": "f", "parameters": parameters})).unwrap());
    let text = json!("x </parameter> y\n  </parameter>\n  <parameter name=\"z\">");
    for dialect in DIALECTS {
        let prompt = prompt(dialect, "", &options);
        for (members, is_sound) in [
            (
                vec![
                    ("d", text.clone()),
                    ("c", json!([{"y": 1, "x": 2}, {}])),
                    ("b", json!("1")),
                    ("a", json!("")),
                ],
                true,
            ),
            (vec![("c", json!(null)), ("a", text.clone()), ("d", json!("\n"))], true),
            (vec![("b", json!("2")), ("a", json!("x"))], false),
            (vec![("d", json!("x")), ("d", json!("y"))], false),
            (vec![("d", json!("x")), ("c", json!([{"z": 1}]))], false),
        ] {
            let reply = one_call(dialect, &members);
            assert_eq!(allows(&prompt, &reply), is_sound, "{reply}");
            assert!(
                !is_sound || named_arguments(&read(&prompt, &reply)) == [("f", Value::from_iter(members))],
                "{reply}"
            );
        }
    }
}

#[test]
fn a_grammar_lets_a_text_mention_a_call_and_a_thought_end_in_one() {
    for dialect in [QWEN3, QWEN35] {
        let (calls, _) = calls(dialect);
        let strict = prompt(dialect, "<think>", &options(ToolChoice::Auto, true));
        for (reply, answer, count) in [
            (format!("</think>Write a <tool_call> tag.\n{calls}"), "Write a <tool_call> tag.", 2),
            (format!("Plan.\n\n{calls}"), "", 2),
            (format!("Plan.\n\n{calls} No.</think>Yes."), "Yes.", 0),
        ] {
            let message = read(&strict, &reply);
            assert!(allows(&strict, &reply) && !allows(&strict, &reply.replacen('3', "30", 1)), "{reply}");
            assert_eq!((&*message.content, message.tool_calls.len()), (answer, count));
        }
        assert!(!allows(&strict, r#"</think>A <tool_call> [{"name": "weather"}]</tool_call>"#));
    }
}

#[test]
fn a_forced_call_is_an_object_whose_sets_have_no_repeats() {
    let set = json!({"type": "array", "uniqueItems": true, "minItems": 2});
    let parameters =
        json!({"anyOf": [{"$ref": "#/components/a"}], "components": {"a": {"properties": {"a": set}}}});
    let mut options = ChatOptions { tool_choice: ToolChoice::Required, ..ChatOptions::default() };
    options.tools.push(Tool::new(json!({"name": "f", "parameters": parameters})).unwrap());
    let prompt = prompt(QWEN3, "", &options);
    assert!(!allows(&prompt, r#"<tool_call>{"name": "f", "arguments": 1}</tool_call>"#));
    let [repeats, too_few] =
        [json!([1, 2, 1, 3, 3]), json!([1, 1])].map(|set| one_call(QWEN3, &[("a", set)]));
    assert!(allows(&prompt, &repeats));
    assert_eq!(named_arguments(&read(&prompt, &repeats)), [("f", json!({"a": [1, 2, 3]}))]);
    assert_eq!(read(&prompt, &too_few).content, too_few);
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
    let text = r#"{"name": "a <tool_call> [TOOL_CALLS]"}"#;
    for dialect in DIALECTS {
        let mut options = options(ToolChoice::Auto, true);
        let schema = json!({"properties": {"name": {"$ref": "#/components/a"}}, "type": "object", "components": {"a": {"$ref": "#/components/b"}, "b": {}}});
        options.generate.schema = Some(Schema::new(schema).unwrap());
        let prompt = prompt(dialect, "", &options);
        let (reply, count) = calls(dialect);
        assert!(
            allows(&prompt, &reply)
                && allows(&prompt, &answer(dialect, text))
                && !allows(&prompt, &answer(dialect, "Yes")),
            "{dialect}"
        );
        assert_eq!(read(&prompt, &reply).tool_calls.len(), count);
        assert_eq!(read(&prompt, &format!(" {}", answer(dialect, text))).content, text);
    }
}

#[test]
fn each_channel_of_harmony_goes_to_its_place() {
    const THOUGHT: &str = "<|channel|>analysis<|message|>Hm. <|end|><|start|>assistant";
    let (reply, call) = (format!("{THOUGHT}{}", answer(GPT_OSS, "Yes.")), calls(GPT_OSS).0);
    let strict = prompt(GPT_OSS, "", &options(ToolChoice::Auto, true));
    assert!(
        allows(&strict, &reply) && allows(&strict, &format!("{THOUGHT}{call}")) && !allows(&strict, "Yes.")
    );
    let aside = "<|channel|>commentary<|message|>Wait.<|end|><|start|>assistant";
    for (reply, wanted) in [
        (reply.clone(), ("Hm. ", "Yes.", 0)),
        (format!("{THOUGHT}{aside}{call}"), ("Hm. ", "Wait.", 1)),
        (" to=functions.now<|channel|>commentary json<|message|>{}".into(), ("", "", 1)),
        (harmony_call("now", r#"{"a": 1"#), ("", r#"{"a": 1"#, 0)),
        (format!("{THOUGHT}<|channel|>fin"), ("Hm. ", "", 0)),
        ("to be".into(), ("", "to be", 0)),
    ] {
        let message = read(&strict, &reply);
        assert_eq!((&*message.reasoning, &*message.content, message.tool_calls.len()), wanted, "{reply}");
    }

    let described =
        prompt(GPT_OSS, "{{ tools[1].function.description + '.' }}", &options(ToolChoice::Auto, false));
    assert_eq!(MODEL.tokenizer().decode(&described.tokens), ">.");
    let inline = ChatOptions { separate_reasoning: false, ..ChatOptions::default() };
    assert_eq!(read(&prompt(GPT_OSS, "", &inline), &reply).content, "<think>Hm. </think>Yes.");
    let mut off = ChatOptions { thinking: Some(false), ..ChatOptions::default() };
    off.generate.schema = Some(Schema::new(json!({"type": "integer"})).unwrap());
    let off = prompt(GPT_OSS, "", &off);
    assert!(MODEL.tokenizer().decode(&off.tokens).ends_with(&THOUGHT.replace("Hm. ", "")));
    assert!(off.options.grammar.is_some() && allows(&off, &answer(GPT_OSS, "1")) && !allows(&off, &reply));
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

    assert_eq!(shape(LFM2, "")[1]["content"], "<|tool_call_start|>[now(), now(b=1, a=2)]<|tool_call_end|>");
    let phi = shape("tools <|/tool|>", "");
    assert!(phi[0]["tools"].as_str().unwrap().starts_with(r#"[{"name": "weather""#));
    assert!(
        phi[2]["content"]
            .as_str()
            .unwrap()
            .starts_with(r#"<|tool_call|>[{"name": "now", "arguments": {}}, "#)
    );
    let harmony = shape(GPT_OSS, "");
    assert!(
        harmony[2]["content"] == "noon"
            && harmony[3]["tool_calls"] == json!([second])
            && harmony[4]["content"] == "late"
    );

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
fn a_history_is_adapted_to_a_strict_template_and_loses_no_text() {
    let strict = "{% set n = namespace(due='user') %}{% for m in messages %}\
        {% if m.role == 'system' %}{% if loop.first %}S:{{ m.content }} {% endif %}\
        {% elif m.tool_calls %}{% for c in m.tool_calls %}{% for k, v in c.function.arguments | items %}C:{{ v }} {% endfor %}{% endfor %}\
        {% elif m.role == 'tool' %}T:{{ m.content }} \
        {% elif m.role != n.due or not m.content %}{{ raise_exception('by turns') }}\
        {% else %}{% set n.due = 'assistant' if m.role == 'user' else 'user' %}{{ m.role[0] | upper }}:{{ m.content }} {% endif %}{% endfor %}";
    let template = ChatTemplate::new(&MODEL, &format!("{{# {QWEN3} #}}{strict}"), InProcess).unwrap();
    let message = |turn: &str| match turn.split_at(1) {
        ("S", text) => Message::new(Role::System, text),
        ("U", text) => Message::new(Role::User, text),
        ("A", text) => Message::new(Role::Assistant, text),
        ("T", text) => Message::tool_result("c", text),
        (_, text) => {
            Message { tool_calls: vec![ToolCall::new("c", "now", text)], ..Message::new(Role::Assistant, "") }
        }
    };
    for (turns, wanted) in [
        (r#"Sone Ua C{"a":"x Tb"#, r#"S:one U:a C:{"a":"x T:b "#),
        (r#"Ua C{"a":"\ud83e\ud83e\udd80\\ud83e"} Tb"#, "U:a C:\u{fffd}🦀\\ud83e T:b "),
        ("Ua C[1] Tb Uc", "U:a C:[1] T:b A:(no message) U:c "),
        ("Sone Stwo Ua Ub Ac Ad Ue", "S:one\n\ntwo U:a\n\nb A:c\n\nd U:e "),
        ("Ua Ab Slate Uc", "U:a A:b U:System message:\nlate\n\nc "),
        ("Ua C{} Slate Tb", "U:a T:b A:(no message) U:System message:\nlate "),
        ("Ahello Ua A Ub", "U:(no message) A:hello U:a A:(no message) U:b "),
    ] {
        let messages: Vec<_> = turns.split(' ').map(message).collect();
        assert_eq!(template.render(&messages, &ChatOptions::default()).unwrap(), wanted);
    }
}

#[test]
fn an_effort_that_a_template_refuses_becomes_the_nearest_that_it_knows() {
    let source = "{% set e = reasoning_effort | default('own') %}{{ e if e in ['own', 'low', 'medium', 'xhigh'] else raise_exception('no') }}";
    let template = ChatTemplate::new(&MODEL, source, InProcess).unwrap();
    for (given, wanted) in
        [("high", "xhigh"), ("minimal", "low"), ("medium", "medium"), ("max", "xhigh"), ("some", "own")]
    {
        let mut options = ChatOptions::default();
        options.variables.insert("reasoning_effort".into(), json!(given));
        assert_eq!(template.render(&[Message::new(Role::User, "")], &options).unwrap(), wanted);
    }
}

/// The texts are those of `transformers`.
#[test]
fn a_last_message_is_continued_where_it_ends() {
    let messages = |last: &str| [Message::new(Role::User, "a"), Message::new(Role::Assistant, last)];
    let template = |filter: &str| {
        let source = format!(
            "{{# </think> #}}{{% for m in messages %}}[{{{{ m.content {filter} }}}}]{{% endfor %}}{{{{ '[' if add_generation_prompt }}}}"
        );
        ChatTemplate::new(&MODEL, &source, InProcess).unwrap()
    };
    let continued = ChatOptions { continue_final_message: true, ..ChatOptions::default() };
    assert_eq!(template("").render(&messages("b "), &continued).unwrap(), "[a][b ");
    assert_eq!(template("| trim").render(&messages("b "), &continued).unwrap(), "[a][b");
    let closed = ChatOptions { add_generation_prompt: false, ..ChatOptions::default() };
    assert_eq!(template("").render(&messages("b"), &closed).unwrap(), "[a][b]");
    assert!(matches!(template("").render(&messages("b")[..1], &continued), Err(Error::InvalidArgument(_))));

    let reply =
        read(&template("").prompt(&MODEL, &messages("<think>So"), &continued).unwrap(), " on</think>Yes");
    assert_eq!([reply.reasoning, reply.content], [" on", "Yes"]);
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
