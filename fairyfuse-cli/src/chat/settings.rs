//! `/set`.

use anyhow::{Result, bail};
use fairyfuse::chat::ChatOptions;
use serde_json::{Value, json};

use super::commands::split_word;

/// What can be set, each as it is now. Null is the default.
fn settings(options: &ChatOptions) -> [(&'static str, Value); 12] {
    let sampling = &options.generate;
    // As a JSON number it would show the digits of 64 bits.
    let number =
        |value: Option<f32>| value.and_then(|value| value.to_string().parse().ok()).unwrap_or_default();
    [
        ("temperature", number(sampling.temperature)),
        ("top_k", json!(sampling.top_k)),
        ("top_p", number(sampling.top_p)),
        ("min_p", number(sampling.min_p)),
        ("repeat_penalty", number(sampling.repeat_penalty)),
        ("presence_penalty", number(Some(sampling.presence_penalty))),
        ("frequency_penalty", number(Some(sampling.frequency_penalty))),
        ("seed", json!(sampling.seed)),
        ("max_tokens", json!(Some(sampling.max_tokens).filter(|&most| most != usize::MAX))),
        ("stop", json!(sampling.stop)),
        ("thinking", json!(options.thinking)),
        ("thinking_budget", json!(options.thinking_budget)),
    ]
}

/// Changes the setting that the `argument` names, if it has a value. Returns how that setting stands, or all of them.
pub fn set(options: &mut ChatOptions, at_start: &ChatOptions, argument: &str) -> Result<String> {
    let (name, value) = split_word(argument);
    let name = name.replace('-', "_");
    let names = settings(options).map(|(name, _)| name);
    if !name.is_empty() && !names.contains(&&*name) {
        bail!("there is no setting `{name:.40}`; there are {}", names.join(", "));
    }
    let first = settings(at_start).into_iter().find(|(each, _)| *each == name);
    match (value, first) {
        ("", _) | (_, None) => {}
        ("0", Some(("max_tokens", _))) => bail!("`max_tokens` must be 1 or more"),
        ("default", Some((_, first))) => options.set(&name, &first)?,
        _ => options.set(&name, &parse(value))?,
    }
    let shown = settings(options).into_iter().filter(|(each, _)| name.is_empty() || *each == name);
    let line = |(name, value): (&str, Value)| {
        if value.is_null() { format!("{name} default") } else { format!("{name} {value}") }
    };
    Ok(shown.map(line).collect::<Vec<_>>().join("\n"))
}

fn parse(value: &str) -> Value {
    match value {
        "on" | "off" => json!(value == "on"),
        _ => serde_json::from_str(value)
            .or_else(|_| value.parse::<f64>().map(Value::from))
            .ok()
            .filter(|it| !it.is_null())
            .unwrap_or(json!(value)),
    }
}
