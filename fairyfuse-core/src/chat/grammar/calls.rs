//! The rules for calls, in each form.

use serde_json::json;

use super::arguments::{self, Arguments};
use super::rules::{Rules, literal};
use crate::chat::callable::{Callable, ExpectedCalls};
use crate::chat::dialect::{CallForm, FUNCTION_OPEN, GEMMA_LEAD, Notation};
use crate::schema::{Schema, json_rule};
use crate::text::markers::{
    CALL_CLOSE, GEMMA_CALL, LIST_OF_CALLS, MISTRAL_ARGUMENTS, MISTRAL_ID, PYTHON_CALLS,
};

/// One way in which calls go on after their marker.
pub(super) struct Way {
    /// The first characters. Only with those does a tag start a call, so that a text may mention it.
    pub lead: &'static str,
    /// The rest.
    pub rule: String,
    /// The start of such a call, up to a tool's name.
    pub example: String,
}

pub(super) fn ways(rules: &mut Rules, expected: &ExpectedCalls) -> Vec<Way> {
    arguments::define_shared(rules);
    match expected.form {
        CallForm::TaggedXml => arguments::define_tags(rules),
        CallForm::Gemma | CallForm::Python => return vec![in_literals(rules, expected)],
        _ => {}
    }
    let mut ways = Vec::new();
    let (mut in_tags, mut in_json) = (Vec::new(), Vec::new());
    for callable @ Callable { tool, enforced } in expected.tools.iter() {
        let parameters = match enforced {
            _ if expected.form != CallForm::TaggedXml => None,
            Some(schema) => Arguments::new(rules, schema).in_tags(),
            None => Some("FIRST_TAG any_tag".into()),
        };
        match parameters {
            Some(rule) => in_tags.push((tool.name(), rule)),
            None => in_json.push(callable),
        }
    }
    if let Some((first, _)) = in_tags.first() {
        let each: Vec<_> =
            in_tags.iter().map(|(name, rule)| format!("{} {rule}", literal(&format!("{name}>")))).collect();
        ways.push(Way {
            lead: FUNCTION_OPEN,
            rule: rules.rule(&each.join(" | ")),
            example: format!("{first}>"),
        });
    }
    if !in_json.is_empty() {
        ways.push(in_json_form(rules, expected, &in_json));
    }
    ways
}

fn in_json_form(rules: &mut Rules, expected: &ExpectedCalls, tools: &[&Callable]) -> Way {
    let form = expected.form;
    let after_name = rules.lexeme(&match form {
        CallForm::MistralNamed => {
            format!("({} /[a-zA-Z0-9]{{9}}/)? {}", literal(MISTRAL_ID), literal(MISTRAL_ARGUMENTS))
        }
        CallForm::Harmony => r#"" " "<|constrain|>"? "json<|message|>""#.into(),
        CallForm::Bare => r#""," GAP "\"parameters\":" GAP"#.into(),
        _ => r#""," GAP "\"arguments\":" GAP"#.into(),
    });
    let any_object = rules.rule(&json_rule(Schema::any_object().json()));
    let has_bare_name = matches!(form, CallForm::MistralNamed | CallForm::Harmony);
    let spelt = |name: &str| if has_bare_name { name.into() } else { json!(name).to_string() };
    let mut each = Vec::new();
    for Callable { tool, enforced } in tools {
        let arguments =
            enforced.as_ref().map_or(any_object.clone(), |it| Arguments::new(rules, it).in_json());
        each.push(format!("{} {after_name} {arguments}", literal(&spelt(tool.name()))));
    }
    let named = rules.rule(&each.join(" | "));
    let (lead, rule, example) = match form {
        CallForm::TaggedJson | CallForm::TaggedXml => {
            let head = rules.lexeme(r#"GAP "\"name\":" GAP"#);
            let tail = rules.lexeme(&format!(r#"GAP "}}" GAP {}"#, literal(CALL_CLOSE)));
            ("{", format!("{head} {named} {tail}"), r#""name": "#)
        }
        CallForm::Bare => (
            "",
            format!("{} {named} {}", rules.lexeme(r#"":" GAP"#), rules.lexeme(r#"GAP "}""#)),
            r#"{"name": "#,
        ),
        CallForm::MistralList | CallForm::List => {
            let head = rules.lexeme(r#"GAP "{" GAP "\"name\":" GAP"#);
            let tail = rules.lexeme(r#"/, "id": "[a-zA-Z0-9]{9}"/? "}""#);
            let call = rules.rule(&format!("{head} {named} {tail}"));
            let more = if expected.may_be_several { format!(r#"("," {call})*"#) } else { String::new() };
            let close = if form == CallForm::List { literal(LIST_OF_CALLS[1]) + "?" } else { String::new() };
            ("", format!(r#"{} {call} {more} "]" {close}"#, rules.lexeme(r#"GAP "[""#)), r#"[{"name": "#)
        }
        CallForm::Harmony => ("commentary to=functions.", named, ""),
        CallForm::MistralNamed | CallForm::Gemma | CallForm::Python => ("", named, ""),
    };
    Way { lead, rule: rules.rule(&rule), example: format!("{example}{}", spelt(tools[0].tool.name())) }
}

fn in_literals(rules: &mut Rules, expected: &ExpectedCalls) -> Way {
    let is_gemma = expected.form == CallForm::Gemma;
    let notation = if is_gemma { Notation::GEMMA } else { Notation::PYTHON };
    arguments::define_literals(rules, notation);
    let mut each = Vec::new();
    for Callable { tool, enforced } in expected.tools.iter() {
        let arguments = match enforced {
            Some(schema) => Arguments::new(rules, schema).in_literals(notation),
            None => "any_arguments".into(),
        };
        each.push(format!("{} {arguments}", literal(tool.name())));
    }
    let call = rules.rule(&each.join(" | "));
    let (start, rule) = if is_gemma {
        (GEMMA_LEAD, format!("{call} {}", literal(GEMMA_CALL[1])))
    } else {
        let more = if expected.may_be_several { format!("(COMMA {call})*") } else { String::new() };
        ("[", format!("{call} {more} LIST_CLOSE {}", literal(PYTHON_CALLS[1])))
    };
    let rule = rules.rule(&format!("{} {rule}", literal(start)));
    Way { lead: "", rule, example: format!("{start}{}", expected.tools[0].tool.name()) }
}

/// A bare call and a JSON answer start alike, so they must be one schema.
pub(super) fn bare_call_or(answer: &Schema, tools: &[Callable]) -> String {
    let mut branches = vec![answer.moved_to("/anyOf/0")];
    for Callable { tool, enforced } in tools {
        let place = format!("/anyOf/{}/properties/parameters", branches.len());
        let arguments = enforced.as_ref().unwrap_or(&Schema::any_object()).moved_to(&place);
        branches.push(json!({
            "type": "object",
            "properties": {"name": {"const": tool.name()}, "parameters": arguments},
            "required": ["name", "parameters"],
            "additionalProperties": false,
        }));
    }
    json_rule(&json!({"anyOf": branches}))
}
