//! A grammar, and one reply's way through it.

use std::fmt::{self, Display};
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, PoisonError};

use llguidance::Matcher;
use llguidance::api::{GrammarInit, ParserLimits, TopLevelGrammar};
use llguidance::panic_utils::catch_unwind;
use serde_json::Value;

use super::Vocabulary;
use crate::error::{Error, Result};
use crate::os::on_large_stack;

/// A grammar in `llguidance`'s dialect of Lark. Its clones share the work of compiling it.
#[derive(Clone)]
pub(crate) struct Grammar {
    source: Arc<str>,
    /// Starts of replies that lead into its costly parts.
    trials: Arc<[String]>,
    pub preamble: Option<Preamble>,
    /// For the last model that used it.
    compiled: Arc<Mutex<Option<Constraint>>>,
}

/// The markers of a text that may come before the answer. If `open` is empty, it always does.
#[derive(Clone, Copy)]
pub(crate) struct Preamble {
    pub open: &'static str,
    pub close: &'static str,
}

/// The state of a reply in its grammar.
pub(crate) struct Constraint {
    pub(super) vocabulary: Arc<Vocabulary>,
    pub(super) matcher: Matcher,
}

impl Grammar {
    pub fn new(source: String) -> Self {
        Self { source: source.into(), trials: Arc::default(), preamble: None, compiled: Arc::default() }
    }

    #[cfg(feature = "chat")]
    pub fn with_trials(self, trials: Arc<[String]>) -> Self {
        Self { trials, ..self }
    }

    #[cfg(feature = "chat")]
    pub fn after(self, preamble: Preamble) -> Self {
        Self { preamble: Some(preamble), ..self }
    }

    /// The state of a reply that has no tokens yet.
    pub fn start(&self, vocabulary: &Arc<Vocabulary>) -> Result<Constraint> {
        let mut compiled = self.compiled.lock().unwrap_or_else(PoisonError::into_inner);
        let start = match &mut *compiled {
            Some(start) if Arc::ptr_eq(&start.vocabulary, vocabulary) => start,
            stale => stale.insert(self.compile(vocabulary)?),
        };
        Ok(Constraint { vocabulary: Arc::clone(vocabulary), matcher: start.matcher.deep_clone() })
    }

    fn compile(&self, vocabulary: &Arc<Vocabulary>) -> Result<Constraint> {
        let grammar = TopLevelGrammar::from_lark(self.source.to_string());
        let compile = AssertUnwindSafe(|| vocabulary.factory.create_parser(grammar));
        let mut matcher = on_large_stack(|| Matcher::new(catch_unwind(compile)))?;
        // A grammar that is too costly shows that here, while its request can still be refused.
        let first = matcher.compute_mask_or_eos().map_err(refusal)?;
        for trial in self.trials.iter() {
            let (mut matcher, mut allowed) = (matcher.clone(), first.clone());
            for id in vocabulary.factory.tok_env().tokenize_bytes(trial.as_bytes()) {
                if !allowed.is_allowed(id) {
                    break;
                }
                allowed = matcher
                    .consume_token(id)
                    .and_then(|()| matcher.compute_mask_or_eos())
                    .map_err(refusal)?;
            }
        }
        Ok(Constraint { vocabulary: Arc::clone(vocabulary), matcher })
    }
}

impl fmt::Debug for Grammar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Grammar").field(&self.source).finish()
    }
}

impl Constraint {
    /// A bit for each token, which says whether it may come next. Those in `eos` may where the text is complete.
    pub fn allowed(&mut self, eos: &[u32]) -> Result<Vec<u32>> {
        let end = self.vocabulary.end;
        let mut mask = self.matcher.compute_mask_or_eos().map_err(refusal)?;
        let is_complete = mask.is_allowed(end);
        eos.iter().filter(|&&id| id < end).for_each(|&id| mask.set(id as usize, is_complete));
        Ok(mask.as_slice().to_vec())
    }

    /// The bytes that would have to follow an allowed token.
    pub fn forced_after(&self, id: u32) -> Vec<u8> {
        let mut matcher = self.matcher.clone();
        matcher.consume_token(id).map(|()| matcher.compute_ff_bytes()).unwrap_or_default()
    }

    pub fn may_end(&mut self) -> bool {
        self.matcher.is_accepting().unwrap_or(false)
    }

    /// Takes an allowed token, and says whether nothing can follow it.
    pub fn advance(&mut self, id: u32) -> Result<bool> {
        self.matcher.consume_token(id).map_err(refusal)?;
        Ok(self.matcher.is_stopped())
    }
}

/// Compiles a JSON schema as far as that needs no model.
pub(super) fn check_json(schema: &Value) -> Result<()> {
    let grammar = GrammarInit::Serialized(TopLevelGrammar::from_json_schema(schema.clone()));
    let compile = AssertUnwindSafe(|| grammar.to_internal(None, ParserLimits::default()).map(drop));
    on_large_stack(|| catch_unwind(compile))?.map_err(refusal)
}

/// Puts what `llguidance` says into the terms of the schema.
fn refusal(cause: impl Display) -> Error {
    let cause = format!("{cause:#}");
    let cause = cause.lines().next().unwrap_or_default();
    let says = |words: &[&str]| words.iter().any(|words| cause.contains(words));
    Error::Schema(if says(&["oneOf"]) {
        "a value may fit several branches of a `oneOf`; use `anyOf`".into()
    } else if says(&["min/maxProperties"]) {
        "`minProperties` and `maxProperties` need every listed key to be required; leave them out".into()
    } else if let Some((_, name)) = cause.split_once("Unknown format: ") {
        format!("the `format` {name:.60} is not implemented; leave it out, or give a `pattern`")
    } else if says(&["Reference segment", "circular references"]) {
        format!("a `$ref` cannot be followed ({cause:.200}); mend it")
    } else if says(&["regex is empty", "Regex is empty"]) {
        "no string can be found that fits a `pattern` or a `format` and its lengths; simplify them".into()
    } else if says(&["NoExtension"]) {
        "no value can complete it, as when a `$ref` leads only to itself; mend it".into()
    } else if says(&["regex parse error"]) {
        "a `minimum` or a `maximum` has too many digits; round it".into()
    } else if says(&[
        "fuel",
        "too large",
        "too big",
        "oo many",
        "max is",
        "TooComplex",
        "exceeded",
        "u16::MAX",
    ]) {
        let cause = cause.split(';').next().unwrap_or_default();
        format!("it is past the limit of what a grammar may cost ({cause:.200}); simplify it")
    } else {
        format!("{:.300}; mend it", cause.trim_start_matches("panic: "))
    })
}
