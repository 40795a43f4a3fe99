//! The fields that offer tools, or that ask for JSON.
//!
//! Chat completions wrap each of these in an object that is named for its type, and responses do not. Both are read.

use fairyfuse::chat::{ChatOptions, Tool, ToolChoice};
use serde_json::{Value, json};

use super::Failure;
use super::fields::Fields;

pub(super) fn read(fields: &mut Fields, options: &mut ChatOptions) -> Result<(), Failure> {
    fields.refuse("functions", "use `tools`")?;
    for (at, tool) in fields.objects("tools")?.into_iter().enumerate() {
        let tool = Tool::new(function(tool)?.rest());
        options.tools.push(
            tool.map_err(|error| Failure::invalid(&format!("tools[{at}]"), format!("is unsound: {error}")))?,
        );
    }
    options.parallel_tool_calls = fields.take("parallel_tool_calls", "true or false")?.unwrap_or(true);
    options.check().map_err(|error| Failure::of(&error, "tools"))?;
    read_choice(fields, options)?;
    options.check().map_err(|error| Failure::of(&error, "tool_choice"))
}

fn read_choice(fields: &mut Fields, options: &mut ChatOptions) -> Result<(), Failure> {
    let modes = [
        ("auto", ToolChoice::Auto),
        ("none", ToolChoice::None),
        ("required", ToolChoice::Required),
        ("any", ToolChoice::Required),
    ];
    if !fields.peek("tool_choice").is_some_and(Value::is_object) {
        options.tool_choice = fields.choice("tool_choice", &modes)?.unwrap_or_default();
        return Ok(());
    }
    let mut choice = fields.require_object("tool_choice")?;
    let name = |tool: Fields| function(tool)?.require::<String>("name", "a string");
    if choice.pass_over_if("type", &json!("allowed_tools")) {
        let mut allowed = unwrapped(choice, "allowed_tools")?;
        options.tool_choice = allowed.choice("mode", &modes)?.unwrap_or_default();
        options.allowed_tools =
            Some(allowed.objects("tools")?.into_iter().map(name).collect::<Result<_, _>>()?);
    } else {
        options.tool_choice = ToolChoice::Named(name(choice)?);
    }
    Ok(())
}

fn function(mut tool: Fields) -> Result<Fields, Failure> {
    tool.choice("type", &[("function", ())])?;
    unwrapped(tool, "function")
}

fn unwrapped(mut outer: Fields, key: &str) -> Result<Fields, Failure> {
    Ok(outer.object(key)?.unwrap_or(outer))
}

/// The schema that a `response_format` asks for.
pub(super) fn schema(mut format: Fields) -> Result<Option<Value>, Failure> {
    let kinds = ["text", "json_object", "json_schema"].map(|kind| (kind, kind));
    match format.require_choice("type", &kinds)? {
        // llama.cpp takes a schema here too.
        "json_object" => Ok(Some(format.value("schema").unwrap_or(json!({"type": "object"})))),
        "json_schema" => {
            let mut described = unwrapped(format, "json_schema")?;
            described.value("schema").map(Some).ok_or_else(|| described.missing("schema", "a JSON schema"))
        }
        _ => Ok(None),
    }
}
