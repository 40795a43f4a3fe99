//! The routes of all protocols and the server's own, and what every request goes through.

use std::sync::Arc;

use axum::extract::{MatchedPath, Request as HttpRequest, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use super::failure::Failure;
use super::intake::Shared;
use super::record::Record;
use super::{Server, anthropic, guard, openai};

pub(crate) fn router(server: Arc<Server>) -> Router {
    let routes = Router::new()
        .route(guard::HEALTH, get(health))
        .route("/metrics", get(metrics))
        .merge(openai::routes())
        .merge(anthropic::routes())
        .fallback(unknown_route)
        .method_not_allowed_fallback(unknown_method);
    guard::protect(routes, &server).layer(from_fn_with_state(Arc::clone(&server), record)).with_state(server)
}

async fn health(State(server): Shared) -> Result<Json<Value>, Failure> {
    let unwell = |_| {
        Failure::new(StatusCode::SERVICE_UNAVAILABLE, "model_overwritten", "the model's file was overwritten")
    };
    server.engine.model.check_file().map(|()| Json(json!({"status": "ok"}))).map_err(unwell)
}

async fn metrics(State(server): Shared) -> impl IntoResponse {
    let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    ([(header::CONTENT_TYPE, kind)], server.metrics.text())
}

async fn unknown_route() -> Failure {
    let routes = "/v1/models, /v1/completions, /v1/chat/completions, /v1/responses, /v1/messages, /health and /metrics";
    Failure::new(
        StatusCode::NOT_FOUND,
        "unknown_url",
        format!("there is no such route; this server has {routes}"),
    )
}

async fn unknown_method(method: Method) -> Failure {
    let message = format!(
        "this route does not take {method}; use POST for completions, responses and messages, and GET for the rest"
    );
    Failure::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", message)
}

/// Logs and counts a request by its route. Nothing that the client wrote goes into either. It also writes a failure
/// in the form of the route's protocol.
async fn record(State(server): Shared, mut request: HttpRequest, next: Next) -> Response {
    let route = request.extensions().get::<MatchedPath>().map_or("other", MatchedPath::as_str).to_owned();
    let record = Arc::new(Record::new(route.clone(), server.options.log));
    request.extensions_mut().insert(Arc::clone(&record));
    let error =
        if request.uri().path().starts_with(anthropic::MESSAGES) { anthropic::error } else { openai::error };
    let mut response = next.run(request).await;
    let status = response.status().as_u16();
    let mut facts = record.facts();
    facts.status = Some(status);
    if let Some(failure) = response.extensions_mut().remove::<Failure>() {
        facts.reasons.push(failure.reason());
        let (mut parts, _) = response.into_parts();
        parts.headers.remove(header::CONTENT_LENGTH);
        response = (parts, Json(error(&failure))).into_response();
    }
    if let Some(notices) = HeaderValue::try_from(facts.notices.join("; ")).ok().filter(|it| !it.is_empty()) {
        response.headers_mut().insert("x-fairyfuse-notice", notices);
    }
    server.metrics.record_request(route, status);
    response
}
