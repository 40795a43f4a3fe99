//! What a reply in a chat may and must do.

use std::collections::HashSet;

use serde_json::{Map, Value};

use super::Tool;
use crate::error::{Error, Result};
use crate::generate::GenerateOptions;

const MOST_TOOLS: usize = 512;

/// How the assistant is to reply.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ChatOptions {
    /// How to choose tokens. By default a reply may fill the context. A schema holds for the answer, and not for
    /// reasoning or calls.
    pub generate: GenerateOptions,
    /// The tools that the model is told of.
    pub tools: Vec<Tool>,
    /// Whether it may, or must, call one.
    pub tool_choice: ToolChoice,
    /// If set, the names of the only tools that it can call.
    pub allowed_tools: Option<Vec<String>>,
    /// Whether a reply may have several calls; true by default.
    pub parallel_tool_calls: bool,
    /// Whether a model that can think does so. By default its template decides.
    pub thinking: Option<bool>,
    /// The most tokens of reasoning. Then its closing marker is written, and the answer follows.
    pub thinking_budget: Option<usize>,
    /// Whether reasoning is kept apart from the answer; true by default. With tools or a schema it always is.
    pub separate_reasoning: bool,
    /// Whether the reply goes on from the last message, which must be the assistant's, in place of a new turn.
    pub continue_final_message: bool,
    /// Whether the template opens the assistant's turn; true by default.
    pub add_generation_prompt: bool,
    /// Whether a text such as `<|im_start|>` in a message, a tool or a variable becomes that control token. By default it
    /// stays text, since whoever wrote it could otherwise write any turn.
    pub parse_special: bool,
    /// Further variables for the template.
    pub variables: Map<String, Value>,
}

/// Whether a reply calls a tool.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ToolChoice {
    /// The model decides.
    #[default]
    Auto,
    /// It does not, and is not told of the tools.
    None,
    /// It does, and the arguments fit their schema.
    Required,
    /// It calls this one once, and the arguments fit their schema.
    Named(String),
}

impl Default for ChatOptions {
    fn default() -> Self {
        Self {
            generate: GenerateOptions { max_tokens: usize::MAX, ..GenerateOptions::default() },
            tools: Vec::new(),
            tool_choice: ToolChoice::Auto,
            allowed_tools: None,
            parallel_tool_calls: true,
            thinking: None,
            thinking_budget: None,
            separate_reasoning: true,
            continue_final_message: false,
            add_generation_prompt: true,
            parse_special: false,
            variables: Map::new(),
        }
    }
}

impl ChatOptions {
    /// Checks that the options are in range and agree with each other, which needs no model.
    pub fn check(&self) -> Result<()> {
        self.generate.check()?;
        let mut names = HashSet::new();
        let repeated = self.tools.iter().map(Tool::name).find(|name| !names.insert(*name));
        let mut wanted = self.allowed_tools.iter().flatten().map(String::as_str).chain(self.named_tool());
        let problem = if self.tools.len() > MOST_TOOLS {
            format!("there are {} tools, and the limit is {MOST_TOOLS}; offer fewer", self.tools.len())
        } else if let Some(name) = repeated {
            format!("two tools are called `{name}`; give each a name of its own")
        } else if let Some(name) = wanted.find(|name| !names.contains(name)) {
            format!("`tool_choice` names `{name:.128}`, which is not among the tools; add it")
        } else if self.generate.gbnf.is_some()
            && (self.thinking == Some(true) || !self.callable_tools().is_empty())
        {
            "a reply that is held to a grammar has no reasoning and no calls; leave out the grammar, or those"
                .into()
        } else if self.forces_call() && self.callable_tools().is_empty() {
            "`tool_choice` asks for a call, and there is no tool to call; give `tools`".into()
        } else {
            return Ok(());
        };
        Err(Error::InvalidArgument(problem))
    }

    pub(super) fn forces_call(&self) -> bool {
        matches!(self.tool_choice, ToolChoice::Required | ToolChoice::Named(_))
    }

    pub(super) fn named_tool(&self) -> Option<&str> {
        if let ToolChoice::Named(name) = &self.tool_choice { Some(name) } else { None }
    }

    pub(super) fn callable_tools(&self) -> Vec<&Tool> {
        let is_callable = |tool: &&Tool| {
            self.tool_choice != ToolChoice::None
                && self.named_tool().is_none_or(|name| name == tool.name())
                && self
                    .allowed_tools
                    .as_ref()
                    .is_none_or(|names| names.iter().any(|name| name == tool.name()))
        };
        self.tools.iter().filter(is_callable).collect()
    }

    /// The tools that the prompt has. Those that cannot be called this time stay, so that the cache still serves.
    pub(super) fn shown_tools(&self) -> &[Tool] {
        if self.callable_tools().is_empty() { &[] } else { &self.tools }
    }

    /// What the template is told of that.
    pub(super) fn thinks(&self) -> Option<bool> {
        self.thinking.or(self.generate.gbnf.is_some().then_some(false))
    }

    pub(super) fn forbids_thinking(&self) -> bool {
        self.variables.get("enable_thinking").and_then(Value::as_bool).or(self.thinks()) == Some(false)
    }
}
