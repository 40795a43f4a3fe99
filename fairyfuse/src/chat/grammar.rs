//! Writes the grammar of a reply, in `llguidance`'s dialect of Lark.
//!
//! Names in capitals are *lexemes*: regular expressions, which match as much as they can and never step back. So
//! where two may start alike, each is written to go on past the point where they part. A `[lazy]` rule is a lexeme
//! that ends as soon as it can.

use serde_json::{Value, json};

use super::dialect::{CALL_CLOSE, CallForm, Dialect, MISTRAL_ARGUMENTS, MISTRAL_ID};
use super::parameters::{self, Parameter, Spelling};
use super::{ChatOptions, Tool};
use crate::error::Result;
use crate::schema::{Grammar, SPACE, Schema, json_rule};

/// A schema is copied for each parameter that has a reference. Past this size, the arguments are JSON instead.
const MOST_COPIED_BYTES: usize = 1 << 20;
/// The keywords of an object that cannot be enforced a parameter at a time.
const ABOUT_THE_WHOLE: [&str; 9] = [
    "$ref",
    "anyOf",
    "oneOf",
    "allOf",
    "enum",
    "const",
    "patternProperties",
    "minProperties",
    "maxProperties",
];

/// Whether a reply starts with reasoning.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Thought {
    Never,
    Optional,
    /// The prompt ends with the opening marker.
    Begun,
}

/// A model that knows its template's calls needs no grammar, unless something must be guaranteed.
pub(super) fn of_reply(dialect: Dialect, thought: Thought, options: &ChatOptions) -> Result<Option<Grammar>> {
    let tools = options.callable_tools();
    let answer = options.generate.schema.as_ref();
    let restricts_calls = options.forces_call()
        || !dialect.knows_tools
        || !options.parallel_tool_calls
        || tools.len() < options.tools.len()
        || tools.iter().any(|tool| tool.is_strict());
    if answer.is_none() && (tools.is_empty() || !restricts_calls) {
        return Ok(None);
    }
    let mut writer = Writer { dialect, rules: Vec::new() };
    writer.define("ANY", "/(?s:.*)/");
    writer.define("GAP", &format!("{SPACE}?"));
    writer.define("THOUGHT_START", &format!("GAP {}", literal(dialect.thought.open)));
    let tools = tools.into_iter().map(|tool| Ok((tool, arguments(tool, dialect, options)?)));
    let tools = tools.collect::<Result<Vec<_>>>()?;
    let reply = writer.reply(&tools, options);
    let close = literal(dialect.thought.close);
    let start = match thought {
        Thought::Never => reply,
        Thought::Optional => {
            format!("{}? ({reply})", writer.define("thought[lazy]", &format!("THOUGHT_START ANY {close}")))
        }
        Thought::Begun => format!("{} ({reply})", writer.define("thought[lazy]", &format!("ANY {close}"))),
    };
    writer.define("start", &start);
    Ok(Some(Grammar::new(writer.rules.join("\n"))))
}

/// The schema that a tool's arguments are held to. With none, any object will do.
fn arguments(tool: &Tool, dialect: Dialect, options: &ChatOptions) -> Result<Option<Schema>> {
    if options.forces_call() || tool.is_strict() {
        return tool.schema().map(Some);
    }
    // A model that was not trained on these calls is glad of the help, where it can be given.
    Ok(if dialect.knows_tools { None } else { tool.schema().ok() })
}

type Callable<'a> = (&'a Tool, Option<Schema>);

struct Writer {
    dialect: Dialect,
    rules: Vec<String>,
}

impl Writer {
    /// Adds a rule, and returns its name.
    fn define(&mut self, head: &str, body: &str) -> String {
        self.rules.push(format!("{head}: {body}"));
        head.trim_end_matches("[lazy]").into()
    }

    /// Joins `parts` into one lexeme.
    fn lexeme(&mut self, parts: &str) -> String {
        self.define(&format!("PART_{}", self.rules.len()), parts)
    }

    /// All that follows the reasoning.
    fn reply(&mut self, tools: &[Callable<'_>], options: &ChatOptions) -> String {
        let form = self.dialect.calls;
        let answer = options.generate.schema.as_ref().filter(|_| !options.forces_call());
        match answer {
            Some(answer) if tools.is_empty() => return format!("{SPACE}? {}", json_rule(answer.json())),
            Some(answer) if form == CallForm::Bare => {
                return format!("{SPACE}? {}", bare_call_or(answer, tools));
            }
            _ => {}
        }
        let marker = literal(form.marker());
        let opening = match form {
            CallForm::Bare => format!(r#"GAP {marker}? "{{" GAP "\"name\"""#),
            _ => format!("GAP {marker}"),
        };
        self.define("OPENING", &opening);
        self.calls(tools, options.parallel_tool_calls && options.named_tool().is_none());
        if options.forces_call() {
            "OPENING calls".into()
        } else if let Some(answer) = answer {
            format!("OPENING calls | {SPACE}? {}", json_rule(answer.json()))
        } else if form == CallForm::Bare {
            // Text never starts in any of the ways that the reader takes for a call.
            let start = format!(r#"/\s*/ ({marker} | /;?\s*\{{\s*"(name"|type"\s*:\s*"function")/)"#);
            self.define("TEXT", &format!("ANY & ~(({start} | THOUGHT_START) ANY)"));
            "OPENING calls | TEXT".into()
        } else {
            self.define("TEXT", "ANY & ~(THOUGHT_START ANY)");
            self.define("text_and_opening[lazy]", &format!("TEXT {marker}"));
            "text_and_opening calls | TEXT".into()
        }
    }

    /// Defines `calls`, which follow the first opening.
    fn calls(&mut self, tools: &[Callable<'_>], several: bool) {
        let each: Vec<_> = tools.iter().map(|(tool, schema)| self.call(tool, schema.as_ref())).collect();
        self.define("call", &each.join(" | "));
        let more = |separator: &str| if several { format!("({separator} call)*") } else { String::new() };
        let calls = match self.dialect.calls {
            // Its template cannot show several.
            CallForm::Bare => "call".into(),
            CallForm::MistralList => format!(r#"{} call {} "]""#, self.lexeme(r#"GAP "[""#), more(r#"",""#)),
            // Without the final space, a line feed would commit the model to another call.
            _ if several => format!("call {} {SPACE}?", more("OPENING")),
            _ => "call".into(),
        };
        self.define("calls", &calls);
    }

    fn call(&mut self, tool: &Tool, schema: Option<&Schema>) -> String {
        let form = self.dialect.calls;
        let close = literal(CALL_CLOSE);
        if form == CallForm::TaggedXml
            && let Some(parameters) = self.parameters(schema)
        {
            let head = self.lexeme(&format!("GAP {}", literal(&format!("<function={}>", tool.name()))));
            return format!(
                "{head} {parameters} {}",
                self.lexeme(&format!(r#"GAP "</function>" GAP {close}"#))
            );
        }
        let name = literal(&format!("{},", json!(tool.name())));
        let named = format!(r#"GAP "{{" GAP "\"name\":" GAP {name} GAP "\"arguments\":" GAP"#);
        let (head, tail) = match form {
            CallForm::TaggedJson | CallForm::TaggedXml => (named, Some(format!(r#"GAP "}}" GAP {close}"#))),
            CallForm::Bare => {
                (format!(r#"":" GAP {name} GAP "\"parameters\":" GAP"#), Some(r#"GAP "}""#.into()))
            }
            CallForm::MistralList => (named, Some(r#"/, "id": "[a-zA-Z0-9]{9}"/? "}""#.into())),
            CallForm::MistralNamed => {
                let id = format!("({} /[a-zA-Z0-9]{{9}}/)?", literal(MISTRAL_ID));
                (format!("{} {id} {}", literal(tool.name()), literal(MISTRAL_ARGUMENTS)), None)
            }
        };
        let arguments = json_rule(schema.unwrap_or(&Schema::any_object()).json());
        let tail = tail.map(|tail| self.lexeme(&tail)).unwrap_or_default();
        format!("{} {arguments} {tail}", self.lexeme(&head))
    }

    /// Arguments that each have a tag of their own, if the schema can be enforced in that form.
    fn parameters(&mut self, schema: Option<&Schema>) -> Option<String> {
        let close = literal(parameters::CLOSE);
        let text = self.define(&format!("text_{}[lazy]", self.rules.len()), &format!("ANY {close}"));
        let Some(schema) = schema else {
            return Some(format!("({} {text})*", self.lexeme(r#"GAP "<parameter=" /[^>\n]+/ ">\n""#)));
        };
        let whole = schema.json();
        let keys = separate_keys(whole)?;
        let moved = schema.moved_to("/$defs/whole");
        let end = self.lexeme(&format!(r#""\n" {close}"#));
        let mut rules = Vec::new();
        for (key, is_required) in keys {
            let value = match Parameter::new(whole, key).spelling() {
                Spelling::Text { .. } => text.clone(),
                Spelling::Choice(choices) => {
                    let choices: Vec<_> = choices.into_iter().map(literal).collect();
                    self.lexeme(&format!("({}) {end}", choices.join(" | ")))
                }
                Spelling::Json => {
                    let own = &moved["properties"][key];
                    if own["type"] == "boolean"
                        && ABOUT_THE_WHOLE.iter().all(|keyword| own.get(keyword).is_none())
                    {
                        format!("/[tT]rue|[fF]alse/ {end}")
                    } else if own.to_string().contains("$ref") {
                        format!("{} {end}", json_rule(&json!({"allOf": [own], "$defs": {"whole": moved}})))
                    } else {
                        format!("{} {end}", json_rule(own))
                    }
                }
            };
            let head = self.lexeme(&format!("GAP {}", literal(&format!("<parameter={key}>\n"))));
            rules.push(format!("({head} {value}){}", if is_required { "" } else { "?" }));
        }
        Some(rules.join(" "))
    }
}

/// An object's keys, and whether each is required, if the schema says nothing that ties them together.
fn separate_keys(schema: &Value) -> Option<Vec<(&str, bool)>> {
    let required = schema["required"].as_array().map_or(&[][..], Vec::as_slice);
    let keys = schema["properties"].as_object().into_iter().flatten();
    let keys: Vec<_> = keys.map(|(key, _)| (&**key, required.iter().any(|it| it == key))).collect();
    let is_separate = ABOUT_THE_WHOLE.iter().all(|keyword| schema.get(keyword).is_none())
        && schema.get("additionalProperties").map_or(!keys.is_empty(), |others| others == false)
        && keys.iter().filter(|(_, is_required)| *is_required).count() == required.len()
        && keys.iter().all(|(key, _)| !key.contains('>') && schema["properties"][key] != false)
        && keys.len() * schema.to_string().len() <= MOST_COPIED_BYTES;
    is_separate.then_some(keys)
}

/// A bare call and a JSON answer start alike, so they must be one schema.
fn bare_call_or(answer: &Schema, tools: &[Callable<'_>]) -> String {
    let mut branches = vec![answer.moved_to("/anyOf/0")];
    for (tool, schema) in tools {
        let place = format!("/anyOf/{}/properties/parameters", branches.len());
        let arguments = schema.as_ref().unwrap_or(&Schema::any_object()).moved_to(&place);
        branches.push(json!({
            "type": "object",
            "properties": {"name": {"const": tool.name()}, "parameters": arguments},
            "required": ["name", "parameters"],
            "additionalProperties": false,
        }));
    }
    json_rule(&json!({"anyOf": branches}))
}

/// Lark spells a string as JSON does.
fn literal(text: &str) -> String {
    json!(text).to_string()
}
