//! OpenAI's API: completions, chat completions, responses and the list of models.

mod choices;
mod items;
mod request;

use std::sync::Arc;

use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use self::choices::Choices;
use self::items::Items;
use self::request::{Endpoint, Parsed};
use super::Server;
use super::answer::Writing;
use super::failure::Failure;
use super::intake::{Read, Shared, generating};
use super::request::Request;

pub(super) const GENERATING: [(&str, Read<Writing>); 3] = [
    ("/v1/completions", |body| read(Endpoint::Completions, body)),
    ("/v1/chat/completions", |body| read(Endpoint::Chat, body)),
    ("/v1/responses", |body| read(Endpoint::Responses, body)),
];

pub(super) fn routes() -> Router<Arc<Server>> {
    generating(&GENERATING).route("/v1/models", get(models)).route("/v1/models/{*name}", get(model))
}

pub(super) fn error(failure: &Failure) -> Value {
    let kind = match failure.status {
        StatusCode::TOO_MANY_REQUESTS => "rate_limit_error",
        status if status.is_server_error() => "server_error",
        _ => "invalid_request_error",
    };
    json!({"error": {"message": failure.message, "type": kind, "param": failure.param, "code": failure.code}})
}

fn read(endpoint: Endpoint, body: &[u8]) -> Result<(Request, Writing), Failure> {
    let Parsed { request, toolbox, repeated, stream_usage } = Parsed::new(endpoint, body)?;
    let form = request.form;
    let writing: Writing = Box::new(move |heading| match endpoint {
        Endpoint::Responses => Box::new(Items::new(heading.model, repeated, toolbox, form.stream)),
        Endpoint::Completions | Endpoint::Chat => {
            Box::new(Choices::new(heading, endpoint, form, toolbox, stream_usage))
        }
    });
    Ok((request, writing))
}

fn description(server: &Server) -> Value {
    let context = server.engine.most_tokens;
    // Clients look for the context under either name.
    json!({
        "id": server.options.name,
        "object": "model",
        "created": server.started,
        "owned_by": "fairyfuse",
        "context_length": context,
        "max_model_len": context,
    })
}

async fn models(server: Shared) -> Json<Value> {
    Json(json!({"object": "list", "data": [description(&server)]}))
}

async fn model(server: Shared, name: Result<Path<String>, PathRejection>) -> Result<Json<Value>, Failure> {
    let Path(name) = name.map_err(|_| Failure::invalid("model", "must be UTF-8"))?;
    server.check_name(&name).map(|()| Json(description(&server)))
}
