//! OpenAI's API: completions, chat completions, responses, embeddings and the list of models.

mod choices;
mod embeddings;
mod items;
mod request;

use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use self::choices::Choices;
use self::items::Items;
use self::request::{Endpoint, Parsed};
use crate::Server;
use crate::answer::Writing;
use crate::failure::Failure;
use crate::intake::Shared;
use crate::models::Slot;
use crate::request::Request;
use crate::routes::Protocol;

pub(super) const PROTOCOL: Protocol = Protocol {
    generating: &[
        ("/v1/completions", |body| read(Endpoint::Completions, body)),
        ("/v1/chat/completions", |body| read(Endpoint::Chat, body)),
        ("/v1/responses", |body| read(Endpoint::Responses, body)),
    ],
    encoding: &[("/v1/embeddings", embeddings::read)],
    others: || Router::new().route("/v1/models", get(models)).route("/v1/models/{*name}", get(model)),
    starts: &["/v1"],
    error,
};

pub(super) fn error(failure: &Failure) -> Value {
    let kind = match failure.status {
        StatusCode::TOO_MANY_REQUESTS => "rate_limit_error",
        status if status.is_server_error() => "server_error",
        _ => "invalid_request_error",
    };
    json!({"error": {"message": failure.message, "type": kind, "param": failure.param, "code": failure.code}})
}

fn read(endpoint: Endpoint, body: &[u8]) -> Result<(Request, Writing), Failure> {
    let Parsed { request, toolbox, repeated, extras } = Parsed::new(endpoint, body)?;
    let form = request.form;
    let writing: Writing = Box::new(move |heading| match endpoint {
        Endpoint::Responses => Box::new(Items::new(heading.model, repeated, toolbox, form.stream)),
        Endpoint::Completions | Endpoint::Chat => {
            Box::new(Choices::new(heading, endpoint, form, toolbox, extras))
        }
    });
    Ok((request, writing))
}

fn description(server: &Server, slot: &Slot) -> Value {
    let context = slot.context();
    // Clients look for the context under either name.
    json!({
        "id": slot.offer.name,
        "object": "model",
        "created": server.started,
        "owned_by": "fairyfuse",
        "context_length": context,
        "max_model_len": context,
        "task": slot.offer.info.task,
    })
}

async fn models(server: Shared) -> Json<Value> {
    Json(
        json!({"object": "list", "data": Vec::from_iter(server.models.slots().map(|slot| description(&server, slot)))}),
    )
}

async fn model(server: Shared, name: Result<Path<String>, PathRejection>) -> Result<Json<Value>, Failure> {
    let Path(name) = name.map_err(|_| Failure::invalid("model", "must be UTF-8"))?;
    server.models.named(&name).map(|slot| Json(description(&server, slot)))
}
