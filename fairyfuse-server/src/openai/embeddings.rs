//! `/v1/embeddings`.

use axum::Json;
use axum::response::IntoResponse;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::fields::Fields;
use crate::inert;
use crate::models::Wish;
use crate::vectors::{Shaping, Texts, VectorRequest, Vectors, read_options};

/// A [`Value`] would take several times the memory, and would write each float with the digits of a double.
#[derive(Serialize)]
struct List {
    object: &'static str,
    data: Vec<Item>,
    model: String,
    usage: Value,
}

#[derive(Serialize)]
struct Item {
    object: &'static str,
    index: usize,
    embedding: Embedding,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Embedding {
    Floats(Vec<f32>),
    Base64(String),
}

pub(super) fn read(body: &[u8]) -> Result<(VectorRequest, Shaping), Failure> {
    let mut fields = Fields::parse(body)?;
    let wish = Wish { name: fields.take("model", "a string")?, keep_alive: None };
    let texts: Texts = fields.require("input", "a string, a list of token ids, or a list of either")?;
    if texts.count() == 0 {
        return Err(Failure::invalid("input", "is an empty list; give at least one text"));
    }
    let mut options = read_options(&mut fields)?;
    options.dimensions = fields.count("dimensions", 1..=u32::MAX as usize)?;
    // Clients take a product of two of OpenAI's vectors for their cosine.
    options.normalize = Some(fields.take("normalize", "true or false")?.unwrap_or(true));
    let in_base64 = fields.choice("encoding_format", &[("float", false), ("base64", true)])?.unwrap_or(false);
    inert::pass_over(&mut fields)?;
    fields.finish()?;
    let request = VectorRequest { wish, query: None, texts, options, field: "input" };
    Ok((request, Box::new(move |vectors| Json(list(vectors, in_base64)).into_response())))
}

fn list(Vectors { model, vectors, tokens, .. }: Vectors, in_base64: bool) -> List {
    let item = |(index, vector): (usize, Vec<f32>)| {
        let embedding = match in_base64 {
            true => Embedding::Base64(
                BASE64_STANDARD.encode(Vec::from_iter(vector.into_iter().flat_map(f32::to_le_bytes))),
            ),
            false => Embedding::Floats(vector),
        };
        Item { object: "embedding", index, embedding }
    };
    let usage = json!({"prompt_tokens": tokens, "total_tokens": tokens});
    List { object: "list", data: vectors.into_iter().enumerate().map(item).collect(), model, usage }
}
