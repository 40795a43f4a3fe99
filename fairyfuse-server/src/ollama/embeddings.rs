//! `/api/embed`, and the older `/api/embeddings`.

use axum::Json;
use axum::response::IntoResponse;
use fairyfuse::EmbedOptions;
use serde::Serialize;

use super::keep_alive::read_wish;
use crate::failure::Failure;
use crate::fields::Fields;
use crate::sampling::OneOrMany;
use crate::vectors::{Shaping, Texts, VectorRequest, Vectors};

#[derive(Serialize)]
struct Many {
    model: String,
    embeddings: Vec<Vec<f32>>,
    total_duration: u64,
    load_duration: u64,
    prompt_eval_count: usize,
}

#[derive(Serialize)]
struct One {
    embedding: Vec<f32>,
}

/// In this protocol, a request asks to truncate unless it says otherwise.
pub(super) fn read(body: &[u8]) -> Result<(VectorRequest, Shaping), Failure> {
    let (mut fields, mut options) = (Fields::parse(body)?, EmbedOptions::default());
    let texts = fields.take("input", "a string or a list of strings")?;
    options.truncate = fields.take("truncate", "true or false")?.unwrap_or(true);
    options.dimensions = fields.count("dimensions", 0..=u32::MAX as usize)?.filter(|&count| count > 0);
    options.normalize = Some(true);
    let shaping = |Vectors { model, vectors, tokens, loading, total }| {
        let [total_duration, load_duration] = [total, loading].map(|time| time.as_nanos() as u64);
        Json(Many { model, embeddings: vectors, total_duration, load_duration, prompt_eval_count: tokens })
            .into_response()
    };
    Ok((finish(fields, ("input", texts), options)?, Box::new(shaping)))
}

pub(super) fn read_one(body: &[u8]) -> Result<(VectorRequest, Shaping), Failure> {
    let mut fields = Fields::parse(body)?;
    let text = fields.take("prompt", "a string")?.map(OneOrMany::One);
    let shaping = |outcome: Vectors| Json(One { embedding: outcome.vectors.concat() }).into_response();
    Ok((finish(fields, ("prompt", text), EmbedOptions::default())?, Box::new(shaping)))
}

/// Without a text, it only loads the model.
fn finish(
    mut fields: Fields,
    (field, texts): (&'static str, Option<OneOrMany<String>>),
    options: EmbedOptions,
) -> Result<VectorRequest, Failure> {
    let wish = read_wish(&mut fields)?;
    // Those that do not concern loading concern sampling, and clients send them with every request.
    fields.object("options")?;
    fields.finish()?;
    let texts = texts.filter(|texts| !matches!(texts, OneOrMany::One(text) if text.is_empty()));
    Ok(VectorRequest {
        wish,
        query: None,
        texts: Texts::of(texts.map(Vec::from).unwrap_or_default()),
        options,
        field,
    })
}
