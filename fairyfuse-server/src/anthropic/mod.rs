//! Anthropic's Messages API.

mod blocks;
mod request;

use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use serde_json::{Value, json};

use self::blocks::Blocks;
use crate::answer::Writing;
use crate::failure::Failure;
use crate::intake::{Shared, admit, with_engine};
use crate::request::Request;
use crate::routes::Protocol;

pub(super) const PROTOCOL: Protocol = Protocol {
    generating: &[("/v1/messages", read)],
    encoding: &[],
    others: || Router::new().route("/v1/messages/count_tokens", post(count_tokens)),
    starts: &["/v1/messages"],
    error,
};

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
    let (request, admission) = admit(&server, body, request::parse).await?;
    let count = with_engine(server, request, admission, |server, lease, request, _permit| {
        server.count_tokens(lease.engine(), request)
    })
    .await?;
    Ok(Json(json!({"input_tokens": count})))
}
