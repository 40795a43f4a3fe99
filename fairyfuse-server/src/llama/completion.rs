//! The bodies of `/completion` and `/infill`.

use serde_json::{Value, json};

use super::pieces::Pieces;
use crate::answer::Writing;
use crate::failure::Failure;
use crate::fields::Fields;
use crate::request::{Middle, Prompt, Request, UsualSampling};
use crate::sampling::OneOrMany;
use crate::vectors::Texts;
use crate::{inert, sampling};

/// Editors send these to end a reply early. It is then only longer than they would like.
const NOT_APPLIED: [&str; 3] = ["n_indent", "t_max_prompt_ms", "t_max_predict_ms"];
const MOST_RESPONSE_FIELDS: usize = 64;

pub(super) fn read(body: &[u8]) -> Result<(Request, Writing), Failure> {
    let mut fields = Fields::parse(body)?;
    let kind = "a string, or a list of token ids";
    let prompt = match fields.require("prompt", kind)? {
        Texts::Written(OneOrMany::One(text)) => Prompt::Text(text),
        Texts::Tokens(OneOrMany::One(tokens)) => Prompt::Tokens(tokens),
        _ => {
            return Err(Failure::invalid(
                "prompt",
                format_args!("must be {kind}; for several, use /v1/completions"),
            ));
        }
    };
    finish(fields, prompt, "prompt")
}

pub(super) fn read_infill(body: &[u8]) -> Result<(Request, Writing), Failure> {
    let mut fields = Fields::parse(body)?;
    let file = |mut file: Fields| {
        let name = file.take("filename", "a string")?.unwrap_or("other".into());
        Ok((name, file.require("text", "a string")?))
    };
    let middle = Middle {
        prefix: fields.require("input_prefix", "a string")?,
        suffix: fields.require("input_suffix", "a string")?,
        files: fields.objects("input_extra")?.into_iter().map(file).collect::<Result<_, Failure>>()?,
        start: fields.take("prompt", "a string")?.unwrap_or_default(),
    };
    finish(fields, Prompt::Middle(middle), "input_prefix")
}

fn finish(mut fields: Fields, prompt: Prompt, field: &'static str) -> Result<(Request, Writing), Failure> {
    let mut request = Request::new(field, "json_schema");
    request.prompts.push(prompt);
    request.usual = UsualSampling { temperature: 0.8, top_k: Some(40), top_p: Some(0.95) };
    request.wish.name = fields.take("model", "a string")?;
    request.form.stream = fields.flag("stream")?;
    request.form.progress = fields.flag("return_progress")? && request.form.stream;
    (request.schema, request.grammar) = (fields.value("json_schema"), sampling::grammar(&mut fields)?);
    request.options.generate = sampling::read_as_llama_cpp(&mut fields, &mut request)?;
    for key in NOT_APPLIED {
        if fields.value(key).as_ref().and_then(Value::as_f64).is_some_and(|limit| limit > 0.0) {
            request.add_notice(format!("`{key}` is not applied"));
        }
    }
    if fields.pass_over_if("samplers", &json!(["top_k", "top_p", "infill"])) {
        request.add_notice("the sampler `infill` is not applied");
    }
    let wanted: Vec<String> = fields.take("response_fields", "a list of strings")?.unwrap_or_default();
    if wanted.len() > MOST_RESPONSE_FIELDS {
        return Err(Failure::invalid(
            "response_fields",
            format_args!("must have at most {MOST_RESPONSE_FIELDS} names"),
        ));
    }
    fields.pass_over(&["return_tokens"]);
    inert::pass_over(&mut fields)?;
    fields.finish()?;
    let is_streamed = request.form.stream;
    Ok((request, Box::new(move |heading| Box::new(Pieces::new(heading, is_streamed, wanted)))))
}
