//! The calls that a reply may have. Its grammar and its reader must agree on them.

use std::sync::Arc;

use serde_json::Value;

use super::dialect::{CallForm, Dialect};
use super::{ChatOptions, Tool};
use crate::error::Result;
use crate::schema::Schema;

/// A tool, and the schema that a grammar holds its arguments to. With none, any object will do.
#[derive(Clone, Debug)]
pub(super) struct Callable {
    pub tool: Tool,
    pub enforced: Option<Schema>,
}

impl Callable {
    /// What tells the types of its arguments.
    pub fn parameters(&self) -> &Value {
        self.enforced.as_ref().map_or(self.tool.parameters(), Schema::json)
    }
}

/// The calls to look for.
#[derive(Clone, Debug)]
pub(super) struct ExpectedCalls {
    pub form: CallForm,
    pub tools: Arc<[Callable]>,
    /// Whether they may come after some text.
    pub may_follow_text: bool,
    pub may_be_several: bool,
    /// Whether a grammar shapes them.
    pub are_guided: bool,
}

impl ExpectedCalls {
    pub fn of(dialect: Dialect, options: &ChatOptions) -> Result<Option<Self>> {
        let are_guided = needs_grammar(dialect, options);
        let callable = |tool: &Tool| {
            let enforced = if options.forces_call() || tool.is_strict() {
                Some(tool.schema()?)
            } else {
                // A model that was not trained on these calls is glad of the help, where it can be given.
                (!dialect.knows_tools).then(|| tool.schema().ok()).flatten()
            };
            Ok(Callable { tool: tool.clone(), enforced })
        };
        let tools: Arc<[_]> = options.callable_tools().into_iter().map(callable).collect::<Result<_>>()?;
        Ok((!tools.is_empty()).then(|| Self {
            form: dialect.calls,
            tools,
            may_follow_text: options.generate.schema.is_none() && dialect.calls != CallForm::Bare,
            may_be_several: options.parallel_tool_calls && options.named_tool().is_none(),
            are_guided,
        }))
    }

    pub fn find(&self, name: &str) -> Option<&Callable> {
        self.tools.iter().find(|callable| callable.tool.name() == name)
    }
}

/// A model that knows its template's calls needs no grammar, unless something must be guaranteed.
pub(super) fn needs_grammar(dialect: Dialect, options: &ChatOptions) -> bool {
    let tools = options.callable_tools();
    let restricts_calls = options.forces_call()
        || !dialect.knows_tools
        || !options.parallel_tool_calls
        || tools.len() < options.tools.len()
        || tools.iter().any(|tool| tool.is_strict());
    options.generate.schema.is_some() || (!tools.is_empty() && restricts_calls)
}
