//! Anthropic's Messages API.

mod blocks;
mod request;

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use serde_json::{Value, json};

use self::blocks::Blocks;
use super::Server;
use super::answer::Writing;
use super::failure::Failure;
use super::intake::{Read, Shared, generating, take_in};
use super::request::Request;

/// What its routes start with.
pub(super) const MESSAGES: &str = "/v1/messages";

pub(super) const GENERATING: [(&str, Read<Writing>); 1] = [(MESSAGES, read)];

pub(super) fn routes() -> Router<Arc<Server>> {
    generating(&GENERATING).route(&format!("{MESSAGES}/count_tokens"), post(count_tokens))
}

pub(super) fn error(failure: &Failure) -> Value {
    let kind = match failure.status {
        StatusCode::UNAUTHORIZED => "authentication_error",
        StatusCode::FORBIDDEN => "permission_error",
        StatusCode::NOT_FOUND => "not_found_error",
        StatusCode::PAYLOAD_TOO_LARGE => "request_too_large",
        StatusCode::TOO_MANY_REQUESTS => "rate_limit_error",
        status if status.is_server_error() => "api_error",
        _ => "invalid_request_error",
    };
    // Clients know by these words that they must shorten the conversation.
    let is_too_long = matches!(failure.code, Some("context_length_exceeded" | "cache_too_small"));
    let start = if is_too_long { "prompt is too long: " } else { "" };
    json!({"type": "error", "error": {"type": kind, "message": format!("{start}{}", failure.message)}})
}

fn read(body: &[u8]) -> Result<(Request, Writing), Failure> {
    let request = request::parse(body)?;
    let (is_streamed, generate) = (request.form.stream, &request.options.generate);
    let (max_tokens, stops) = (generate.max_tokens, generate.stop.clone());
    Ok((request, Box::new(move |heading| Box::new(Blocks::new(heading, is_streamed, max_tokens, stops)))))
}

async fn count_tokens(State(server): Shared, body: Body) -> Result<Json<Value>, Failure> {
    let read = |body: &[u8]| Ok((request::parse(body)?, ()));
    let count =
        take_in(server, body, read, |server, request, (), _permit| server.count_tokens(request)).await?;
    Ok(Json(json!({"input_tokens": count})))
}
