//! A grammar as it is written.

use serde_json::json;

#[derive(Default)]
pub(super) struct Rules {
    pub source: String,
    names: usize,
}

impl Rules {
    /// Adds a rule, and returns its name.
    pub fn define(&mut self, head: &str, body: &str) -> String {
        self.source += &format!("{head}: {body}\n");
        head.trim_end_matches("[lazy]").into()
    }

    /// A name that no rule has yet.
    pub fn name(&mut self, stem: &str) -> String {
        self.names += 1;
        format!("{stem}_{}", self.names)
    }

    pub fn rule(&mut self, body: &str) -> String {
        let name = self.name("rule");
        self.define(&name, body)
    }

    /// Joins `parts` into one lexeme.
    pub fn lexeme(&mut self, parts: &str) -> String {
        let name = self.name("PART");
        self.define(&name, parts)
    }

    /// The same for one that ends as soon as it can.
    pub fn lazy(&mut self, parts: &str) -> String {
        let name = self.name("lazy");
        self.define(&format!("{name}[lazy]"), parts)
    }
}

/// Lark spells a string as JSON does.
pub(super) fn literal(text: &str) -> String {
    json!(text).to_string()
}
