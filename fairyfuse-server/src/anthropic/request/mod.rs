//! The body of a request, read by Anthropic's schema.

mod messages;

use fairyfuse::chat::{ChatOptions, Role, Tool, ToolChoice};
use serde_json::json;

use crate::failure::Failure;
use crate::fields::Fields;
use crate::request::{Reasoning, Request, stop_strings};

/// These concern accounts, billing, routing or speed.
const BOOKKEEPING: [&str; 6] =
    ["cache_control", "diagnostics", "inference_geo", "metadata", "service_tier", "speed"];

pub(crate) fn parse(body: &[u8]) -> Result<Request, Failure> {
    let mut body = Fields::parse(body)?;
    let fields = &mut body;
    let mut request = Request::new("messages", "output_config.format");
    request.wish.name = fields.take("model", "a string")?;
    request.form.stream = fields.flag("stream")?;
    let history = messages::read(fields)?;
    // A last message of the assistant is the start of its reply.
    request.options.continue_final_message = history
        .messages
        .last()
        .is_some_and(|last| last.role == Role::Assistant && last.tool_calls.is_empty());
    request.set_conversation(history.messages, history.lacks_media);
    read_sampling(fields, &mut request)?;
    read_thinking(fields, &mut request)?;
    read_output(fields, &mut request)?;
    fields.objects("tools")?.into_iter().try_for_each(|tool| add_tool(tool, &mut request))?;
    request.settle_tools(|options| {
        fields.object("tool_choice")?.map_or(Ok(()), |it| read_choice(it, options))
    })?;
    if fields.value("context_management").is_some() {
        request.add_notice("`context_management` is not applied, so the model reads the whole conversation");
    }
    fields.pass_over(&BOOKKEEPING);
    body.finish().map(|()| request)
}

fn read_sampling(fields: &mut Fields, request: &mut Request) -> Result<(), Failure> {
    let options = &mut request.options.generate;
    options.max_tokens = fields.limit("max_tokens")?.unwrap_or(usize::MAX);
    options.temperature = fields.number("temperature", 0.0..=2.0)?;
    options.top_k = fields.count("top_k", 0..=u32::MAX as usize)?;
    options.top_p = fields.number("top_p", 0.0..=1.0)?;
    options.seed = fields.take("seed", "a whole number of 64 bits")?;
    let stops = fields.take("stop_sequences", "a list of strings")?;
    options.stop = stop_strings("stop_sequences", stops.unwrap_or_default())?;
    Ok(())
}

/// A model thinks only if it is asked to. Whatever it thinks anyway has a block of its own.
fn read_thinking(fields: &mut Fields, request: &mut Request) -> Result<(), Failure> {
    request.form.reasoning = Some(Reasoning::Separate);
    let Some(mut thinking) = fields.object("thinking")? else {
        request.options.thinking = Some(false);
        return Ok(());
    };
    let kinds = [("enabled", Some(true)), ("adaptive", None), ("disabled", Some(false))];
    request.options.thinking = thinking.require_choice("type", &kinds)?;
    let displays = [("summarized", Reasoning::Separate), ("omitted", Reasoning::Hidden)];
    request.form.reasoning = thinking.choice("display", &displays)?.or(request.form.reasoning);
    request.options.thinking_budget = thinking.limit("budget_tokens")?;
    thinking.finish()
}

fn read_output(fields: &mut Fields, request: &mut Request) -> Result<(), Failure> {
    let mut format = fields.object("output_format")?;
    if let Some(mut config) = fields.object("output_config")? {
        format = config.object("format")?.or(format);
        if let Some(effort) = config.take::<String>("effort", "a string")? {
            request.options.variables.insert("reasoning_effort".into(), json!(effort));
        }
        config.finish()?;
    }
    let Some(mut format) = format else { return Ok(()) };
    format.require_choice("type", &[("json_schema", ())])?;
    request.schema = Some(format.value("schema").ok_or_else(|| format.missing("schema", "a JSON schema"))?);
    format.finish()
}

fn add_tool(mut tool: Fields, request: &mut Request) -> Result<(), Failure> {
    // The others are run by Anthropic, or have a schema that only its models know.
    if tool.value("type").is_some_and(|kind| kind != "custom") {
        request.add_notice("a tool of one of Anthropic's own types was left out");
        return Ok(());
    }
    let mut function = json!({"name": tool.require::<String>("name", "a string")?});
    for (theirs, ours) in
        [("description", "description"), ("input_schema", "parameters"), ("strict", "strict")]
    {
        tool.value(theirs).into_iter().for_each(|value| function[ours] = value);
    }
    let unsound =
        |error| Failure::invalid(tool.name("").trim_end_matches('.'), format!("is unsound: {error}"));
    request.options.tools.push(Tool::new(function).map_err(unsound)?);
    if tool.value("input_examples").is_some() {
        request.add_notice("a tool's `input_examples` were left out");
    }
    // Every tool is shown at once, is called by the model itself, and has its arguments streamed.
    tool.pass_over(&["cache_control", "defer_loading", "allowed_callers", "eager_input_streaming"]);
    tool.finish()
}

fn read_choice(mut choice: Fields, options: &mut ChatOptions) -> Result<(), Failure> {
    let kinds = [
        ("auto", Some(ToolChoice::Auto)),
        ("any", Some(ToolChoice::Required)),
        ("none", Some(ToolChoice::None)),
        ("tool", None),
    ];
    options.tool_choice = match choice.require_choice("type", &kinds)? {
        Some(mode) => mode,
        None => ToolChoice::Named(choice.require("name", "a string")?),
    };
    options.parallel_tool_calls = !choice.flag("disable_parallel_tool_use")?;
    choice.finish()
}
