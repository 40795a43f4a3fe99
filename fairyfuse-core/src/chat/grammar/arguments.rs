//! The arguments of a call, in any order.
//!
//! `llguidance` takes an object's keys in the order of its schema. A model that writes a later key first could then
//! never write an earlier one, and an optional argument would be lost. So objects that have such keys get rules of their
//! own, whose parameter has a bit for each key that has been written.

use std::collections::{HashMap, HashSet};

use serde_json::{Value, json};

use super::rules::{Rules, literal};
use crate::chat::dialect::{FUNCTION_CLOSE, Notation, PARAMETER_CLOSE, PARAMETER_OPEN};
use crate::chat::parameters::{Parameter, Spelling};
use crate::schema::{SPACE_IN_JSON, Schema, json_rule, resolve};
use crate::text::markers::{CALL_CLOSE, GEMMA_QUOTE};

/// A schema's definitions are copied for each key that refers to them. Past this size, its keys keep their order.
const MOST_COPIED_BYTES: usize = 1 << 20;
const MOST_GRAMMAR_BYTES: usize = 8 << 20;
const MOST_KEYS: usize = u64::BITS as usize;
/// The keywords that cannot be enforced a key or an item at a time.
const ABOUT_THE_WHOLE: [&str; 12] = [
    "$ref",
    "anyOf",
    "oneOf",
    "allOf",
    "enum",
    "const",
    "patternProperties",
    "minProperties",
    "maxProperties",
    "prefixItems",
    "minItems",
    "maxItems",
];

/// Defines what the arguments of all tools share.
pub(super) fn define_shared(rules: &mut Rules) {
    rules.define("PAD", &format!("/{SPACE_IN_JSON}/?"));
    rules.define("COLON", r#"PAD ":" PAD"#);
    rules.define("COMMA", r#"PAD "," PAD"#);
    for (name, open, close) in [("OBJECT", "{", "}"), ("LIST", "[", "]")] {
        rules.define(&format!("{name}_OPEN"), &format!(r#""{open}" PAD"#));
        rules.define(&format!("{name}_CLOSE"), &format!(r#"PAD "{close}""#));
    }
}

/// The same for arguments in tags. A text ends where `reader::tags` takes it to end.
pub(super) fn define_tags(rules: &mut Rules) {
    let [open, close, call_close] = [PARAMETER_OPEN, PARAMETER_CLOSE, CALL_CLOSE].map(literal);
    rules.define("SET_OFF", &format!(r#""\n" {close} /\s*/ | {close} /\s*\n\s*/"#));
    rules.define("TO_PARAMETER", &format!("SET_OFF {open}"));
    rules.define("TO_END", &format!(r"SET_OFF {} /\s*/ {call_close}", literal(FUNCTION_CLOSE)));
    // Where the layout is the usual one, the value ends early enough for the grammar to choose the tag.
    rules.define("TO_TAG", &literal(&format!("\n{PARAMETER_CLOSE}\n<")));
    rules.define("VALUE", "ANY & ~(ANY (TO_PARAMETER | TO_END) ANY)");
    for (name, end) in [("tag", "TO_TAG"), ("parameter", "TO_PARAMETER"), ("end", "TO_END")] {
        rules.define(&format!("text_to_{name}[lazy]"), &format!(r#"(VALUE {end}) & ("\n" ANY)"#));
    }
    rules.define("FIRST_TAG", r#"GAP "<""#);
    rules.define("PARAMETER", &literal(&PARAMETER_OPEN[1..]));
    rules.define("END", &format!("{} GAP {call_close}", literal(&FUNCTION_CLOSE[1..])));
    rules.define("any_tag", r"PARAMETER any_parameter | END");
    rules.define("ANY_KEY", r#"/[^<>\n]+/ ">""#);
    rules.define(
        "any_parameter",
        "ANY_KEY (text_to_tag any_tag | text_to_parameter any_parameter | text_to_end)",
    );
}

/// The same for arguments that are literals, as `reader::literals` takes them.
pub(super) fn define_literals(rules: &mut Rules, notation: Notation) {
    let [open, assign, close, quote] =
        [notation.open, notation.assign, notation.close, GEMMA_QUOTE].map(literal);
    let in_json = r#"/"([^"\\\n]|\\[^\n])*"/"#;
    if notation == Notation::GEMMA {
        rules.define("TEXT_LITERAL", &format!("{quote} (ANY & ~(ANY {quote} ANY)) {quote}"));
        rules.define("BOOLEAN", "/true|false/");
    } else {
        rules.define("TEXT_LITERAL", &format!(r"{in_json} | /'([^'\\\n]|\\[^\n])*'/"));
        rules.define("BOOLEAN", "/[tT]rue|[fF]alse/");
    }
    rules.define("SCALAR", r"BOOLEAN | /null|None|-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][+-]?[0-9]+)?/");
    rules.define("BARE_KEY", r#"/[^\s{}\[\]()<>:=,*"']+/"#);
    rules.define("any_member", "(BARE_KEY | TEXT_LITERAL) COLON any_literal");
    rules.define("any_list", "LIST_OPEN (any_literal (COMMA any_literal)*)? LIST_CLOSE");
    rules.define("any_object", "OBJECT_OPEN (any_member (COMMA any_member)*)? OBJECT_CLOSE");
    rules.define("any_literal", "TEXT_LITERAL | SCALAR | any_list | any_object");
    rules.define("any_argument", &format!("BARE_KEY {assign} any_literal"));
    rules.define("any_arguments", &format!("{open} (any_argument (COMMA any_argument)*)? {close}"));
}

/// An object's keys, each with its schema. The required ones come first.
struct Keys<'a> {
    all: Vec<(&'a str, &'a Value)>,
    required: usize,
}

impl Keys<'_> {
    fn if_complete(&self) -> String {
        if self.required == 0 { String::new() } else { format!("%if is_ones([0:{}])", self.required) }
    }

    fn if_any_is_left(&self) -> String {
        format!("%if not(is_ones([0:{}]))", self.all.len())
    }
}

/// Writes the rules for one tool.
pub(super) struct Arguments<'a> {
    rules: &'a mut Rules,
    schema: &'a Schema,
    bytes: usize,
    /// The rule of each reference that has one.
    by_reference: HashMap<&'a str, String>,
}

impl<'a> Arguments<'a> {
    pub fn new(rules: &'a mut Rules, schema: &'a Schema) -> Self {
        Self { rules, schema, bytes: schema.json().to_string().len(), by_reference: HashMap::new() }
    }

    pub fn in_json(&mut self) -> String {
        self.value(self.schema.json())
    }

    /// Each in its tag, and the end of the call, if the schema can be enforced in that form.
    pub fn in_tags(&mut self) -> Option<String> {
        let keys = self
            .keys(self.schema.json())
            .filter(|keys| keys.all.iter().all(|(key, _)| !key.contains('>')))?;
        if keys.all.is_empty() {
            return Some("FIRST_TAG END".into());
        }
        let (more, done) = (keys.if_any_is_left(), keys.if_complete());
        let [tag, parameter, text] = ["tag", "parameter", "text"].map(|stem| self.rules.name(stem));
        let mut choices = Vec::new();
        for (bit, &(key, own)) in keys.all.iter().enumerate() {
            let then_tag =
                |value: String| format!(r#"{} {value} TO_TAG {tag}"#, literal(&format!("{key}>\n")));
            let choice = match Parameter::new(self.schema.json(), key).spelling() {
                Spelling::Text => format!("{} {text}", literal(&format!("{key}>"))),
                Spelling::Choice(texts) => {
                    let texts: Vec<_> = texts.into_iter().map(literal).collect();
                    let value = self.rules.lexeme(&format!("({}) TO_TAG", texts.join(" | ")));
                    format!("{} {value} {tag}", literal(&format!("{key}>\n")))
                }
                Spelling::Json if own["type"] == "boolean" && says_nothing_of_the_whole(own) => {
                    then_tag("/[tT]rue|[fF]alse/".into())
                }
                Spelling::Json => then_tag(self.value(own)),
            };
            choices.push(format!("{choice}::set_bit({bit}) %if bit_clear({bit})"));
        }
        self.rules.define(&format!("{parameter}::_"), &choices.join(" | "));
        self.rules.define(&format!("{tag}::_"), &format!("PARAMETER {parameter}::_ {more} | END {done}"));
        let ends =
            format!("text_to_tag {tag}::_ | text_to_parameter {parameter}::_ {more} | text_to_end {done}");
        self.rules.define(&format!("{text}::_"), &ends);
        Some(format!("FIRST_TAG {tag}::0x0"))
    }

    /// As literals, in their brackets. What that notation cannot be held to is JSON.
    pub fn in_literals(&mut self, notation: Notation) -> String {
        let [open, close] = [notation.open, notation.close].map(literal);
        let keys =
            self.keys(self.schema.json()).filter(|it| it.all.iter().all(|(key, _)| Notation::is_key(key)));
        let Some(keys) = keys else {
            let object = self.in_json();
            return if notation == Notation::GEMMA { object } else { format!(r#""(**" {object} {close}"#) };
        };
        let mut members = Vec::new();
        for &(key, own) in &keys.all {
            let value = match Parameter::new(self.schema.json(), key).spelling() {
                Spelling::Text => "TEXT_LITERAL".into(),
                Spelling::Choice(texts)
                    if notation == Notation::GEMMA
                        && texts.iter().all(|text| !text.contains(GEMMA_QUOTE)) =>
                {
                    let quoted =
                        texts.iter().map(|text| literal(&format!("{GEMMA_QUOTE}{text}{GEMMA_QUOTE}")));
                    self.rules.lexeme(&quoted.collect::<Vec<_>>().join(" | "))
                }
                _ if own["type"] == "boolean" && says_nothing_of_the_whole(own) => "BOOLEAN".into(),
                _ => self.value(own),
            };
            members.push(format!("{} {value}", literal(&format!("{key}{}", notation.assign))));
        }
        let body = self.in_any_order(&keys, &members, [&open, &close]);
        self.rules.rule(&body)
    }

    /// The name of a rule for the JSON values of `own`.
    fn value(&mut self, own: &'a Value) -> String {
        let has_room = self.rules.source.len() < MOST_GRAMMAR_BYTES;
        if !has_room || !self.can_lose_keys(own, &mut HashSet::new()) {
            return self.rules.rule(&json_rule(&self.schema.part(own)));
        }
        let name = self.rules.name("value");
        let body = match self.wrapper(own) {
            Some(Wrapper::Reference(reference, target)) => {
                if let Some(known) = self.by_reference.get(reference) {
                    return known.clone();
                }
                self.by_reference.insert(reference, name.clone());
                self.value(target)
            }
            Some(Wrapper::Nullable(inner)) => format!(r#"{} | "null""#, self.value(inner)),
            Some(Wrapper::List(item)) => {
                format!("LIST_OPEN ({0} (COMMA {0})*)? LIST_CLOSE", self.value(item))
            }
            None => self.keys(own).map(|keys| self.object(&keys)).unwrap_or_default(),
        };
        self.rules.define(&name, &body)
    }

    fn object(&mut self, keys: &Keys<'a>) -> String {
        let member = |&(key, own): &(&str, &'a Value)| {
            format!("{} COLON {}", literal(&json!(key).to_string()), self.value(own))
        };
        let members: Vec<_> = keys.all.iter().map(member).collect();
        self.in_any_order(keys, &members, ["OBJECT_OPEN", "OBJECT_CLOSE"])
    }

    /// The `members`, which has one for each key, between two brackets.
    fn in_any_order(&mut self, keys: &Keys<'a>, members: &[String], [open, close]: [&str; 2]) -> String {
        if members.is_empty() {
            return format!("{open} {close}");
        }
        let [member, rest] = ["member", "rest"].map(|stem| self.rules.name(stem));
        let choice = |(bit, own)| format!("{own} {rest}::set_bit({bit}) %if bit_clear({bit})");
        let choices: Vec<_> = members.iter().enumerate().map(choice).collect();
        self.rules.define(&format!("{member}::_"), &choices.join(" | "));
        let (more, done) = (keys.if_any_is_left(), keys.if_complete());
        self.rules.define(&format!("{rest}::_"), &format!("COMMA {member}::_ {more} | {close} {done}"));
        let empty = if keys.required == 0 { format!("| {open} {close}") } else { String::new() };
        format!("{open} {member}::0x0 {empty}")
    }

    /// Whether `own` has an object with an optional key beside another.
    fn can_lose_keys(&self, own: &'a Value, seen: &mut HashSet<&'a str>) -> bool {
        match self.wrapper(own) {
            Some(Wrapper::Reference(reference, target)) => {
                seen.insert(reference) && self.can_lose_keys(target, seen)
            }
            Some(Wrapper::Nullable(inner) | Wrapper::List(inner)) => self.can_lose_keys(inner, seen),
            None => self.keys(own).is_some_and(|Keys { all, required }| {
                (all.len() > 1 && required < all.len())
                    || all.iter().any(|(_, inner)| self.can_lose_keys(inner, seen))
            }),
        }
    }

    fn wrapper(&self, own: &'a Value) -> Option<Wrapper<'a>> {
        let mut keywords = ABOUT_THE_WHOLE
            .iter()
            .chain(&["properties", "required", "items"])
            .filter(|it| own.get(it).is_some());
        let (Some(&only), None) = (keywords.next(), keywords.next()) else { return None };
        match (only, &own[only]) {
            ("$ref", Value::String(reference)) => {
                Some(Wrapper::Reference(reference, resolve(own, self.schema.json())?))
            }
            ("anyOf", Value::Array(both))
                if both.len() == 2 && both[1]["type"] == "null" && own["type"].is_null() =>
            {
                Some(Wrapper::Nullable(&both[0]))
            }
            ("items", item) if own["type"] == "array" && item.is_object() => Some(Wrapper::List(item)),
            _ => None,
        }
    }

    /// The keys of an object, if its schema says nothing that ties them together.
    fn keys(&self, own: &'a Value) -> Option<Keys<'a>> {
        let required = own["required"].as_array().map_or(&[][..], Vec::as_slice);
        let listed = own["properties"].as_object().into_iter().flatten().filter(|(_, inner)| *inner != false);
        let (mut all, optional): (Vec<_>, Vec<_>) = listed
            .map(|(key, inner)| (&**key, inner))
            .partition(|(key, _)| required.iter().any(|it| it == key));
        let lists_required = all.len() == required.len();
        all.extend(optional);
        let is_separate = own["type"] == "object"
            && says_nothing_of_the_whole(own)
            && own.get("additionalProperties").map_or(!all.is_empty(), |others| others == false)
            && lists_required
            && all.len() <= MOST_KEYS
            && all.len() * self.bytes <= MOST_COPIED_BYTES;
        is_separate.then_some(Keys { all, required: required.len() })
    }
}

/// A schema that adds little to one other.
enum Wrapper<'a> {
    Reference(&'a str, &'a Value),
    Nullable(&'a Value),
    List(&'a Value),
}

fn says_nothing_of_the_whole(schema: &Value) -> bool {
    ABOUT_THE_WHOLE.iter().all(|keyword| schema.get(keyword).is_none())
}
