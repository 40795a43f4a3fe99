//! Messages and options as JSON, in the form of OpenAI's chats.

use serde_json::{Value, json};

use super::{ChatOptions, Message, Role, Tool, ToolCall, ToolChoice};
use crate::error::{Error, Result};
use crate::generate::settings::{self, COUNT, Setting};

const NAMES: &str =
    "thinking, thinking_budget, tools, tool_choice, parallel_tool_calls, parse_special, variables";
const FLAG: &str = "true or false";
const TEXT: &str = "a string";

impl ChatOptions {
    /// As [`GenerateOptions::set`](crate::GenerateOptions::set), which also takes `thinking`, `thinking_budget`, `tools`,
    /// `tool_choice`, `parallel_tool_calls`, `parse_special` and `variables` here.
    ///
    /// A tool is a function in OpenAI's form, bare or in its wrapper. `tool_choice` is `auto`, `none`, `required` or the name of a
    /// tool. Whether the options agree with each other is left to [`check`](Self::check), so any order will do.
    pub fn set(&mut self, name: &str, value: &Value) -> Result<()> {
        let setting = Setting { name, value };
        match name {
            "thinking" => self.thinking = setting.read(FLAG)?,
            "thinking_budget" => self.thinking_budget = setting.read(COUNT)?,
            "tools" => {
                let tools: Vec<Value> = setting.read("a list of tools")?.unwrap_or_default();
                self.tools =
                    tools.iter().map(|tool| Tool::new(function_of(tool).clone())).collect::<Result<_>>()?;
            }
            "tool_choice" => {
                let value = function_of(value).get("name").unwrap_or(value);
                self.tool_choice =
                    match (Setting { name, value }).read("auto, none, required or a tool's name")? {
                        None | Some("auto") => ToolChoice::Auto,
                        Some("none") => ToolChoice::None,
                        Some("required") => ToolChoice::Required,
                        Some(tool) => ToolChoice::Named(tool.into()),
                    };
            }
            "parallel_tool_calls" => self.parallel_tool_calls = setting.read(FLAG)?.unwrap_or(true),
            "parse_special" => self.parse_special = setting.read(FLAG)?.unwrap_or(false),
            "variables" => self.variables = setting.read("an object")?.unwrap_or_default(),
            _ => {
                let mut changed = self.generate.clone();
                changed.apply(setting, &format!("{}, {NAMES}", settings::NAMES))?;
                changed.check()?;
                self.generate = changed;
            }
        }
        Ok(())
    }
}

fn function_of(value: &Value) -> &Value {
    value.get("function").unwrap_or(value)
}

impl Message {
    /// Reads a list of messages in OpenAI's form. A field that has content and no use is an error, such as an image.
    ///
    /// ```
    /// # use fairyfuse_core as fairyfuse;
    /// use fairyfuse::chat::{Message, Role};
    ///
    /// let json = serde_json::json!([{"role": "user", "content": "Hi"}]);
    /// let messages = Message::list_from_json(&json)?;
    /// assert_eq!(messages, [Message::new(Role::User, "Hi")]);
    /// assert_eq!(messages[0].to_json(), json[0]);
    /// # Ok::<(), fairyfuse::Error>(())
    /// ```
    pub fn list_from_json(json: &Value) -> Result<Vec<Self>> {
        let wanted = r#"a list such as [{"role": "user", "content": "Hi"}]"#;
        let list = json.as_array().ok_or_else(|| Setting { name: "messages", value: json }.is_not(wanted))?;
        list.iter().enumerate().map(|(at, json)| message(&format!("messages[{at}]"), json)).collect()
    }

    /// The message in OpenAI's form, without its empty fields.
    pub fn to_json(&self) -> Value {
        let mut json = json!({"role": self.role, "content": self.content});
        let call = |ToolCall { id, name, arguments }: &ToolCall| json!({"id": id, "type": "function", "function": {"name": name, "arguments": arguments}});
        let others = [
            ("name", json!(self.name)),
            ("reasoning_content", json!(self.reasoning)),
            ("tool_calls", self.tool_calls.iter().map(call).collect()),
            ("tool_call_id", json!(self.tool_call_id)),
        ];
        others.into_iter().filter(|(_, value)| !is_empty(value)).for_each(|(key, value)| json[key] = value);
        json
    }
}

fn is_empty(value: &Value) -> bool {
    value.is_null() || value == "" || value.as_array().is_some_and(Vec::is_empty)
}

/// `place` is how errors name it.
fn message(place: &str, json: &Value) -> Result<Message> {
    let fields = json.as_object().filter(|fields| fields.contains_key("role") && fields.len() > 1);
    let fields = fields.ok_or_else(|| {
        Setting { name: place, value: json }.is_not("an object with a `role` and a `content`")
    })?;
    let mut message = Message::new(Role::User, "");
    for (key, value) in fields {
        let setting = Setting { name: &format!("{place}.{key:.60}"), value };
        match key.as_str() {
            "role" => message.role = role(setting)?,
            _ if is_empty(value) => {}
            "content" => message.content = content(setting)?,
            "name" => message.name = setting.read(TEXT)?,
            "reasoning" | "reasoning_content" => message.reasoning = setting.read(TEXT)?.unwrap_or_default(),
            "tool_call_id" => message.tool_call_id = setting.read(TEXT)?,
            "tool_calls" => {
                let calls = value.as_array().and_then(|calls| calls.iter().map(tool_call).collect());
                message.tool_calls =
                    calls.ok_or_else(|| setting.is_not("a list of calls, each with a function's `name`"))?;
            }
            _ => {
                return Err(Error::InvalidArgument(format!(
                    "`{}` is not implemented; leave it out",
                    setting.name
                )));
            }
        }
    }
    Ok(message)
}

fn role(setting: Setting<'_>) -> Result<Role> {
    let wanted = "system, user, assistant or tool";
    if setting.value == "developer" {
        return Ok(Role::System);
    }
    setting.read(wanted)?.ok_or_else(|| setting.is_not(wanted))
}

/// Text parts are joined with line feeds.
fn content(setting: Setting<'_>) -> Result<String> {
    let texts: Option<Vec<_>> = match setting.value {
        Value::Array(parts) => {
            parts.iter().map(|part| part["text"].as_str().filter(|_| part["type"] == "text")).collect()
        }
        other => other.as_str().map(|text| vec![text]),
    };
    Ok(texts.ok_or_else(|| setting.is_not("a string or a list of text parts"))?.join("\n"))
}

fn tool_call(json: &Value) -> Option<ToolCall> {
    let function = function_of(json);
    let arguments = match &function["arguments"] {
        Value::Null => "{}".into(),
        Value::String(text) => text.clone(),
        object => object.to_string(),
    };
    Some(ToolCall::new(json["id"].as_str().unwrap_or_default(), function["name"].as_str()?, arguments))
}
