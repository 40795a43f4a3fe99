//! Ollama's API, less the routes that change its store.

mod embeddings;
mod keep_alive;
mod lines;
mod messages;
mod models;
mod request;

use axum::http::StatusCode;
use axum::routing::{any, get, post};
use axum::{Json, Router};
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::routes::Protocol;

/// The version of Ollama whose API this is. Clients refuse a server that is too old.
const VERSION: &str = "0.12.11";
const OF_THE_STORE: [&str; 5] = ["/api/pull", "/api/push", "/api/create", "/api/copy", "/api/delete"];

pub(super) const PROTOCOL: Protocol = Protocol {
    generating: &[("/api/chat", request::chat), ("/api/generate", request::generate)],
    encoding: &[("/api/embed", embeddings::read), ("/api/embeddings", embeddings::read_one)],
    others: || {
        OF_THE_STORE
            .iter()
            .fold(Router::new(), |router, path| router.route(path, any(refuse_to_store)))
            .route("/api/tags", get(models::offered))
            .route("/api/ps", get(models::loaded))
            .route("/api/show", post(models::show))
            .route(
                "/api/version",
                get(Json(json!({"version": VERSION, "fairyfuse": env!("CARGO_PKG_VERSION")}))),
            )
    },
    starts: &["/api/"],
    error,
};

fn error(failure: &Failure) -> Value {
    json!({"error": failure.message})
}

async fn refuse_to_store() -> Failure {
    let message =
        "a request cannot fetch or change a model here; give each model to `fairyfuse serve` with -m";
    Failure::new(StatusCode::FORBIDDEN, "no_store", message)
}
