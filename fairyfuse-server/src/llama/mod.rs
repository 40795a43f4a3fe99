//! llama-server's own routes, which editors use.

mod completion;
mod pieces;
mod tokens;

use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::intake::Shared;
use crate::models::Wish;
use crate::openai;
use crate::routes::Protocol;

pub(super) const PROTOCOL: Protocol = Protocol {
    generating: &[("/completion", completion::read), ("/infill", completion::read_infill)],
    encoding: &[],
    others: || {
        Router::new()
            .route("/tokenize", post(tokens::tokenize))
            .route("/detokenize", post(tokens::detokenize))
            .route("/props", get(properties))
    },
    starts: &["/completion", "/infill", "/tokenize", "/detokenize", "/props"],
    error,
};

/// It is OpenAI's, with the status for a code.
fn error(failure: &Failure) -> Value {
    let mut body = openai::error(failure);
    body["error"]["code"] = json!(failure.status.as_u16());
    body
}

#[derive(Deserialize)]
struct Asked {
    model: Option<String>,
}

async fn properties(
    State(server): Shared,
    asked: Result<Query<Asked>, QueryRejection>,
) -> Result<Json<Value>, Failure> {
    let Query(Asked { model }) =
        asked.map_err(|_| Failure::invalid("model", "must be one name, in UTF-8"))?;
    let lease = server.models.lease(&Wish { name: model, keep_alive: None }, None).await?;
    Ok(Json(json!({
        "default_generation_settings": {"n_ctx": lease.slot.context(), "params": lease.slot.offer.info.sampling},
        "total_slots": server.options.parallel,
        "model_alias": lease.name(),
        "model_path": lease.name(),
        "chat_template": lease.running.template().map_or("", |template| template.source()),
        "modalities": {"vision": false, "audio": false},
        "build_info": concat!("fairyfuse-", env!("CARGO_PKG_VERSION")),
        "is_sleeping": false,
    })))
}
