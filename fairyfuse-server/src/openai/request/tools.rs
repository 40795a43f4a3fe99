//! The fields that offer tools, or that ask for JSON.
//!
//! Chat completions wrap each of these in an object that is named for its type, and responses do not. Both are read.

use fairyfuse::chat::{ChatOptions, Tool, ToolChoice};
use serde_json::{Value, json};

use super::toolbox::{custom_parameters, flat_name};
use super::{Failure, Fields, Parsed};

/// How the types start of the tools that OpenAI runs itself, or that only its models know. Only these are named in a
/// notice, since that has none of a client's text.
const HOSTED: [&str; 10] = [
    "web_search",
    "file_search",
    "tool_search",
    "code_interpreter",
    "image_generation",
    "computer",
    "mcp",
    "local_shell",
    "shell",
    "apply_patch",
];

/// Takes the field `tools`, and `more` from elsewhere in the request.
pub(super) fn read(fields: &mut Fields, more: Vec<Fields>, parsed: &mut Parsed) -> Result<(), Failure> {
    fields.refuse("functions", "use `tools`")?;
    for mut tool in fields.objects("tools")?.into_iter().chain(more) {
        if !tool.pass_over_if("type", &json!("namespace")) {
            add(tool, None, None, parsed)?;
            continue;
        }
        let namespace: String = tool.require("name", "a string")?;
        let mut description = tool.take("description", "a string")?;
        for inner in tool.objects("tools")? {
            add(inner, Some(&namespace), description.take(), parsed)?;
        }
    }
    let request = &mut parsed.request;
    request.options.parallel_tool_calls =
        fields.take("parallel_tool_calls", "true or false")?.unwrap_or(true);
    request.settle_tools(|options| read_choice(fields, options))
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
    let name = |tool: Fields| name(&mut function(tool)?.0);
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

/// The first tool of a namespace comes with the `introduction` to all.
fn add(
    tool: Fields,
    namespace: Option<&str>,
    introduction: Option<String>,
    Parsed { request, toolbox, .. }: &mut Parsed,
) -> Result<(), Failure> {
    let kind = tool.peek("type").and_then(Value::as_str).unwrap_or("function");
    let hosted = HOSTED.into_iter().find(|start| kind.starts_with(start));
    let is_nameless = ["name", "function", "custom"].iter().all(|key| tool.peek(key).is_none());
    if hosted.is_some() || (is_nameless && !["function", "custom"].contains(&kind)) {
        request
            .add_notice(format!("the hosted tool {} was left out", hosted.unwrap_or("of an unknown type")));
        return Ok(());
    }
    let place = tool.name("");
    let (function, is_custom) = function(tool)?;
    let mut function = function.rest();
    if is_custom {
        let format = function["format"].take();
        let grammar = format["definition"].as_str().or(format["grammar"]["definition"].as_str());
        function["parameters"] = custom_parameters(grammar);
        if grammar.is_some() {
            request.add_notice("a custom tool's grammar is shown to the model, and not enforced");
        }
    }
    if let Some(name) = function["name"].as_str() {
        toolbox.add(namespace, name, is_custom);
        function["name"] = json!(flat_name(namespace, name));
    }
    if let Some(introduction) = introduction {
        let own = function["description"].as_str().unwrap_or_default();
        function["description"] = json!(format!("{introduction}\n{own}").trim());
    }
    let unsound = |error| Failure::invalid(place.trim_end_matches('.'), format!("is unsound: {error}"));
    request.options.tools.push(Tool::new(function).map_err(unsound)?);
    Ok(())
}

/// The fields of a tool or of a call, and whether it is `custom`.
pub(super) fn function(mut tool: Fields) -> Result<(Fields, bool), Failure> {
    let is_custom = tool.choice("type", &[("function", false), ("custom", true)])?.unwrap_or(false);
    Ok((unwrapped(tool, if is_custom { "custom" } else { "function" })?, is_custom))
}

/// The name by which the model knows the tool that `function` names.
pub(super) fn name(function: &mut Fields) -> Result<String, Failure> {
    let namespace: Option<String> = function.take("namespace", "a string")?;
    Ok(flat_name(namespace.as_deref(), &function.require::<String>("name", "a string")?))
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
