//! Writes the grammar of a reply, in `llguidance`'s dialect of Lark.
//!
//! Names in capitals are *lexemes*: regular expressions, which match as much as they can and never step back. So
//! where two may start alike, each is written to go on past the point where they part. A `[lazy]` rule is a lexeme
//! that ends as soon as it can.

mod arguments;
mod calls;
mod rules;

use self::calls::Way;
use self::rules::{Rules, literal};
use super::ChatOptions;
use super::callable::ExpectedCalls;
use super::dialect::{CallForm, Dialect, FUNCTION_OPEN, HARMONY_ANSWER};
use crate::schema::{Grammar, Preamble, SPACE, Schema, json_rule};
use crate::text::markers::HARMONY_END;

/// Whether a reply starts with reasoning.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Thought {
    Never,
    Optional,
    /// The prompt ends with the opening marker.
    Begun,
}

/// There is none for a reply that is free, or for which the grammar of its schema serves.
pub(super) fn of_reply(
    dialect: Dialect,
    thought: Thought,
    calls: Option<&ExpectedCalls>,
    options: &ChatOptions,
) -> Option<Grammar> {
    let answer = options.generate.schema.as_ref().filter(|_| !options.forces_call());
    let starts_with_header = dialect.has_channels() && !options.continue_final_message;
    let starts_with_answer = thought == Thought::Never && !starts_with_header;
    if calls.map_or(answer.is_none() || starts_with_answer, |calls| !calls.are_guided) {
        return None;
    }
    let markers = dialect.thought;
    let mut writer = Writer { rules: Rules::default(), dialect, calls, ways: Vec::new() };
    writer.define_words();
    let reply = match dialect.has_channels() {
        true => writer.message(answer, options),
        false => writer.reply(answer, options.forces_call()),
    };
    writer.rules.define("reply", &reply);
    if thought != Thought::Never {
        writer.define_thought();
    }
    let start = match thought {
        Thought::Never => "reply".into(),
        Thought::Optional => format!("{} thought | reply", writer.rules.lazy("THOUGHT_START")),
        Thought::Begun => "thought".into(),
    };
    writer.rules.define("start", &start);

    let closing = if thought == Thought::Begun { markers.close } else { "" };
    let trials = calls.iter().flat_map(|calls| {
        writer.ways.iter().map(|way| format!("{closing}{}{}{}", calls.form.marker(), way.lead, way.example))
    });
    let trials = trials.collect();
    let preamble = match thought {
        _ if starts_with_header => Preamble { open: "", close: HARMONY_ANSWER },
        Thought::Begun => Preamble { open: "", close: markers.close },
        _ => Preamble { open: markers.open, close: markers.close },
    };
    Some(Grammar::new(writer.rules.source).with_trials(trials).after(preamble))
}

struct Writer<'a> {
    rules: Rules,
    dialect: Dialect,
    calls: Option<&'a ExpectedCalls>,
    ways: Vec<Way>,
}

impl Writer<'_> {
    fn define_words(&mut self) {
        self.rules.define("ANY", "/(?s:.*)/");
        self.rules.define("GAP", &format!("{SPACE}?"));
        self.rules.define("THOUGHT_START", &format!("GAP {}", literal(self.dialect.thought.open)));
        // Text never has any of the starts that the reader takes for a call.
        let prose = match self.calls.map(|calls| calls.form).filter(|form| form.is_tagged()) {
            Some(form) => {
                let [marker, function] = [form.marker(), FUNCTION_OPEN].map(literal);
                format!(r#"ANY & ~(ANY {marker} /\s*/ ("{{" | "[" | {function}) ANY)"#)
            }
            None if self.dialect.has_channels() => format!("ANY & ~(ANY {} ANY)", literal(HARMONY_END)),
            None => "ANY".into(),
        };
        self.rules.define("PROSE", &prose);
    }

    /// All that follows the reasoning.
    fn reply(&mut self, answer: Option<&Schema>, forces_call: bool) -> String {
        let json = answer.map(|answer| format!("{SPACE}? {}", json_rule(answer.json())));
        let Some(calls) = self.calls else { return json.unwrap_or_default() };
        let (form, marker) = (calls.form, literal(calls.form.marker()));
        if let Some(answer) = answer.filter(|_| form == CallForm::Bare) {
            return format!("{SPACE}? {}", calls::bare_call_or(answer, &calls.tools));
        }
        self.ways = calls::ways(&mut self.rules, calls);
        let call = self.after(
            Rules::lexeme,
            &match form {
                CallForm::Bare => format!(r#"GAP {marker}? "{{" GAP "\"name\"""#),
                _ => format!("GAP {marker}"),
            },
            "GAP",
        );
        // Without the final space, a line feed would commit the model to another call.
        let repeats = calls.may_be_several && !form.has_one_marker();
        let more = if repeats { format!("{call}* {SPACE}?") } else { String::new() };
        if forces_call {
            format!("{call} {more}")
        } else if let Some(json) = json {
            format!("{call} {more} | {json}")
        } else if form == CallForm::Bare {
            let start = format!(r#"/\s*/ ({marker} | /;?\s*\{{\s*"(name"|type"\s*:\s*"function")/)"#);
            self.rules.define("TEXT", &format!("ANY & ~(({start} | THOUGHT_START) ANY)"));
            format!("{call} | TEXT")
        } else {
            self.rules.define("TEXT", "PROSE & ~(THOUGHT_START ANY)");
            format!("{} {more} | TEXT", self.after(Rules::lazy, &format!("TEXT {marker}"), r"/\s*/"))
        }
    }

    /// The same in Harmony, where that is one message: a call, or the answer.
    fn message(&mut self, answer: Option<&Schema>, options: &ChatOptions) -> String {
        let body = answer.map_or("PROSE".into(), |answer| format!("{SPACE}? {}", json_rule(answer.json())));
        if options.continue_final_message {
            return body;
        }
        let mut choices = Vec::new();
        if let Some(calls) = self.calls {
            self.ways = calls::ways(&mut self.rules, calls);
            choices.push(self.after(Rules::lexeme, &literal(calls.form.marker()), ""));
        }
        choices.extend((!options.forces_call()).then(|| format!("{} {body}", literal(HARMONY_ANSWER))));
        choices.join(" | ")
    }

    /// Defines `thought`, which goes on to the end of the reply. A model may end that with a call, and never close it.
    fn define_thought(&mut self) {
        let mut thought =
            format!("{} reply", self.rules.lazy(&format!("PROSE {}", literal(self.dialect.thought.close))));
        if let Some(calls) = self.calls.filter(|calls| calls.form.is_tagged()) {
            let call = self.after(Rules::lazy, &format!("PROSE {}", literal(calls.form.marker())), r"/\s*/");
            thought += &format!(" | {call} thought?");
        }
        self.rules.define("thought", &thought);
    }

    /// A rule for a call after this `opening`, which `join` makes one lexeme with a `gap` and the call's lead.
    fn after(&mut self, join: fn(&mut Rules, &str) -> String, opening: &str, gap: &str) -> String {
        let mut each = Vec::new();
        for Way { lead, rule, .. } in &self.ways {
            let lead = if lead.is_empty() { String::new() } else { format!("{gap} {}", literal(lead)) };
            each.push(format!("{} {rule}", join(&mut self.rules, &format!("{opening} {lead}"))));
        }
        self.rules.rule(&each.join(" | "))
    }
}
