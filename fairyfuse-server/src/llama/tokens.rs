//! `/tokenize` and `/detokenize`.

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use fairyfuse::Tokenizer;
use serde::Serialize;
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::fields::Fields;
use crate::intake::{Shared, admit, blocking};
use crate::models::{Lease, Wish};

#[derive(Serialize)]
struct Tokens<T> {
    tokens: Vec<T>,
}

#[derive(Serialize)]
struct Spelt {
    id: u32,
    /// Its text, or its bytes where they are part of a character.
    piece: Value,
}

pub(super) async fn tokenize(server: Shared, body: Body) -> Result<Response, Failure> {
    with_model(server, body, |lease, mut fields| {
        let content: String = fields.take("content", "a string")?.unwrap_or_default();
        let (adds_special, with_pieces) = (fields.flag("add_special")?, fields.flag("with_pieces")?);
        let parses_special = fields.take("parse_special", "true or false")?.unwrap_or(true);
        fields.finish()?;
        let tokenizer = lease.running.tokenizer();
        let tokens = match (adds_special, parses_special) {
            (true, true) => tokenizer.encode(&content),
            (false, true) => tokenizer.encode_plain(&content),
            (false, false) => tokenizer.encode_literal(&content),
            (true, false) => tokenizer.around_a_text().and_then(|(before, after)| {
                Ok([before, tokenizer.encode_literal(&content)?, after].concat())
            }),
        };
        let tokens = tokens.map_err(|error| Failure::of(&error, "content"))?;
        Ok(match with_pieces {
            true => Json(Tokens { tokens: tokens.into_iter().map(|id| spelt(tokenizer, id)).collect() })
                .into_response(),
            false => Json(Tokens { tokens }).into_response(),
        })
    })
    .await
}

fn spelt(tokenizer: &Tokenizer, id: u32) -> Spelt {
    let piece = String::from_utf8(tokenizer.token_bytes(id, false))
        .map_or_else(|part| json!(part.as_bytes()), Value::from);
    Spelt { id, piece }
}

/// Special tokens show in the text.
pub(super) async fn detokenize(server: Shared, body: Body) -> Result<Response, Failure> {
    with_model(server, body, |lease, mut fields| {
        let ids: Vec<u32> = fields.take("tokens", "a list of token ids")?.unwrap_or_default();
        fields.finish()?;
        let vocabulary = lease.slot.offer.info.config["vocabulary"].as_u64().unwrap_or(0);
        if let Some(id) = ids.iter().find(|&&id| u64::from(id) >= vocabulary) {
            return Err(Failure::invalid(
                "tokens",
                format!("has the id {id}, which is outside the vocabulary of {vocabulary}"),
            ));
        }
        let bytes =
            ids.iter().enumerate().flat_map(|(at, &id)| lease.running.tokenizer().token_bytes(id, at == 0));
        Ok(Json(json!({"content": String::from_utf8_lossy(&Vec::from_iter(bytes))})).into_response())
    })
    .await
}

/// Lets `work` read the other fields, on a thread.
async fn with_model(
    State(server): Shared,
    body: Body,
    work: fn(&Lease, Fields) -> Result<Response, Failure>,
) -> Result<Response, Failure> {
    let (mut fields, admission) = admit(&server, body, Fields::parse).await?;
    let lease = server
        .models
        .lease(&Wish { name: fields.take("model", "a string")?, keep_alive: None }, None)
        .await?;
    blocking(move || {
        let _admission = admission;
        work(&lease, fields)
    })
    .await
}
