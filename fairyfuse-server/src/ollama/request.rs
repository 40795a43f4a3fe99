//! The bodies of `/api/chat` and `/api/generate`.

use fairyfuse::chat::{Message, Role};
use serde_json::{Value, json};

use super::keep_alive::read_wish;
use super::lines::{Endpoint, Lines};
use super::messages;
use crate::answer::Writing;
use crate::failure::Failure;
use crate::fields::Fields;
use crate::request::{Prompt, Reasoning, Request, UsualSampling};
use crate::{inert, sampling};

/// The options that say how Ollama is to load a model, which here is up to the server's flags.
const OF_LOADING: [&str; 14] = [
    "embedding_only",
    "f16_kv",
    "logits_all",
    "low_vram",
    "main_gpu",
    "num_batch",
    "num_ctx",
    "num_gpu",
    "num_keep",
    "num_thread",
    "numa",
    "use_mlock",
    "use_mmap",
    "vocab_only",
];

pub(super) fn chat(body: &[u8]) -> Result<(Request, Writing), Failure> {
    let (mut fields, mut request) = (Fields::parse(body)?, Request::new("messages", "format"));
    messages::read(&mut fields, &mut request)?;
    finish(fields, request, Endpoint::Chat)
}

pub(super) fn generate(body: &[u8]) -> Result<(Request, Writing), Failure> {
    let (mut fields, mut request) = (Fields::parse(body)?, Request::new("prompt", "format"));
    fields.refuse("images", "this model reads only text, so leave them out")?;
    fields.refuse("template", "write the prompt out with `raw`, or start the server with --chat-template")?;
    fields.refuse("context", "send the conversation to /api/chat")?;
    let [prompt, suffix, system] = ["prompt", "suffix", "system"]
        .map(|key| fields.take::<String>(key, "a string").map(Option::unwrap_or_default));
    let (prompt, suffix, system) = (prompt?, suffix?, system?);
    let is_raw = fields.flag("raw")? || !suffix.is_empty();
    if is_raw && !system.is_empty() {
        return Err(Failure::invalid(
            "system",
            "has no place beside `raw` or `suffix`; put it into the prompt",
        ));
    }
    request.prompts.extend(match () {
        () if prompt.is_empty() && suffix.is_empty() => None,
        () if is_raw => Some(Prompt::completing(prompt, &suffix)),
        () if system.is_empty() => Some(Prompt::ChatOrText(vec![Message::new(Role::User, &prompt)], prompt)),
        () => Some(Prompt::Chat(vec![Message::new(Role::System, system), Message::new(Role::User, prompt)])),
    });
    finish(fields, request, Endpoint::Generate)
}

/// Reads the fields that both have.
fn finish(
    mut fields: Fields,
    mut request: Request,
    endpoint: Endpoint,
) -> Result<(Request, Writing), Failure> {
    request.wish = read_wish(&mut fields)?;
    request.form.stream = fields.take("stream", "true or false")?.unwrap_or(true);
    request.schema = match fields.value("format") {
        Some(Value::String(word)) if word.is_empty() => None,
        Some(Value::String(word)) if word == "json" => Some(json!({"type": "object"})),
        schema @ (None | Some(Value::Object(_))) => schema,
        Some(_) => return Err(Failure::invalid("format", "must be `json`, or a JSON schema")),
    };
    read_options(fields.object("options")?.unwrap_or_default(), &mut request)?;
    read_thinking(&mut fields, &mut request)?;
    let alternatives = fields.count("top_logprobs", 0..=20)?.unwrap_or(0);
    request.form.logprobs = (fields.flag("logprobs")? || alternatives > 0).then_some(alternatives);
    request.options.generate.alternatives = alternatives;
    // A conversation that is too long gets an error under any value.
    fields.pass_over(&["truncate", "shift"]);
    inert::pass_over(&mut fields)?;
    fields.finish()?;
    let (form, is_leaving) = (request.form, request.wish.keep_alive.is_some_and(|time| time.is_zero()));
    Ok((request, Box::new(move |heading| Box::new(Lines::new(heading, endpoint, form, is_leaving)))))
}

fn read_options(mut options: Fields, request: &mut Request) -> Result<(), Failure> {
    request.usual = UsualSampling { temperature: 0.8, top_k: Some(40), top_p: Some(0.9) };
    options.pass_over(&OF_LOADING);
    options.pass_over(&["penalize_newline"]);
    options.pass_over_if("num_predict", &json!(-2));
    request.options.generate = sampling::read_as_llama_cpp(&mut options, request)?;
    inert::pass_over(&mut options)?;
    options.finish()
}

/// `think` is a switch or an effort, and beyond Ollama's a budget of tokens.
fn read_thinking(fields: &mut Fields, request: &mut Request) -> Result<(), Failure> {
    request.form.reasoning = Some(Reasoning::Separate);
    let options = &mut request.options;
    options.thinking = match fields.peek("think") {
        Some(Value::String(effort)) => {
            options.variables.insert("reasoning_effort".into(), json!(effort));
            fields.value("think").map(|_| true)
        }
        Some(Value::Number(_)) => {
            options.thinking_budget = fields.limit("think")?;
            Some(options.thinking_budget != Some(0))
        }
        _ => fields.take("think", "true, false, an effort or a number of tokens")?,
    };
    Ok(())
}
