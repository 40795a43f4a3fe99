//! The fields that turn thinking on or off, and that say where it goes. Each server has had its own names for them.

use fairyfuse::chat::ChatOptions;
use serde_json::json;

use super::{Failure, Fields};
use crate::request::Reasoning;

const FORMATS: [(&str, Reasoning); 6] = [
    ("none", Reasoning::Inline),
    ("raw", Reasoning::Inline),
    ("auto", Reasoning::Separate),
    ("deepseek", Reasoning::Separate),
    ("parsed", Reasoning::Separate),
    ("hidden", Reasoning::Hidden),
];

/// Sets whether the model thinks, and returns where the reasoning goes if the request says so.
pub(super) fn read(fields: &mut Fields, options: &mut ChatOptions) -> Result<Option<Reasoning>, Failure> {
    let switch = |fields: &mut Fields, key: &str| fields.take::<bool>(key, "true or false");
    let shown = |is_shown: bool| if is_shown { Reasoning::Separate } else { Reasoning::Hidden };
    let mut switches = vec![switch(fields, "enable_thinking")?, switch(fields, "think")?];
    let mut place = fields.choice("reasoning_format", &FORMATS)?;
    place = place.or(switch(fields, "include_reasoning")?.map(shown));
    place = place.or(switch(fields, "separate_reasoning")?
        .map(|it| if it { Reasoning::Separate } else { Reasoning::Inline }));
    let names = [
        "reasoning_budget",
        "reasoning_budget_tokens",
        "thinking_budget",
        "thinking_budget_tokens",
        "thinking_token_budget",
    ];
    let mut budgets = names.into_iter().map(|key| fields.limit(key)).collect::<Result<Vec<_>, _>>()?;
    let mut effort = fields.take::<String>("reasoning_effort", "a string")?;

    if let Some(mut reasoning) = fields.object("reasoning")? {
        effort = effort.or(reasoning.take("effort", "a string")?);
        switches.push(switch(&mut reasoning, "enabled")?);
        budgets.push(reasoning.limit("max_tokens")?);
        place = place.or(Some(shown(!reasoning.flag("exclude")?)));
        // The reasoning itself takes the place of a summary.
        reasoning.pass_over(&["summary", "generate_summary", "context"]);
        reasoning.pass_over_if("mode", &json!("standard"));
        reasoning.finish()?;
    }
    if let Some(mut thinking) = fields.object("thinking")? {
        switches
            .push(thinking.choice("type", &[("enabled", true), ("adaptive", true), ("disabled", false)])?);
        budgets.push(thinking.limit("budget_tokens")?);
        thinking.finish()?;
    }
    options.thinking_budget = budgets.into_iter().flatten().min();
    switches.push((options.thinking_budget == Some(0)).then_some(false));
    if let Some(effort) = effort {
        switches.push(Some(effort != "none"));
        if effort != "none" {
            options.variables.entry("reasoning_effort").or_insert(json!(effort));
        }
    }
    // Any one of them can turn it off.
    options.thinking = switches.into_iter().flatten().min();
    Ok(place.or((options.thinking == Some(true)).then_some(Reasoning::Separate)))
}
