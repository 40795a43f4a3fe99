//! The routes, and the order in which a request meets the limits.

use std::sync::Arc;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::rejection::PathRejection;
use axum::extract::{MatchedPath, Path, Request as HttpRequest, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::failure::{Failure, Reason};
use super::record::Record;
use super::request::{Endpoint, Request};
use super::socket::PATIENCE;
use super::{LARGE_BODY_BYTES, Server, guard};

type Shared = State<Arc<Server>>;

pub(super) fn router(server: Arc<Server>) -> Router {
    let routes = Router::new()
        .route(guard::HEALTH, get(health))
        .route("/metrics", get(metrics))
        .route("/v1/models", get(models))
        .route("/v1/models/{*name}", get(model))
        .route(
            "/v1/completions",
            post(async |server, record, body| generate(server, record, Endpoint::Completions, body).await),
        )
        .route(
            "/v1/chat/completions",
            post(async |server, record, body| generate(server, record, Endpoint::Chat, body).await),
        )
        .route(
            "/v1/responses",
            post(async |server, record, body| generate(server, record, Endpoint::Responses, body).await),
        )
        .fallback(unknown_route)
        .method_not_allowed_fallback(unknown_method);
    guard::protect(routes, &server).layer(from_fn_with_state(Arc::clone(&server), record)).with_state(server)
}

async fn generate(
    State(server): Shared,
    Extension(record): Extension<Arc<Record>>,
    endpoint: Endpoint,
    body: Body,
) -> Result<Response, Failure> {
    let turn = async |is_needed: bool, turns: &Arc<Semaphore>| match is_needed {
        true => Arc::clone(turns).acquire_owned().await.ok(),
        false => None,
    };
    let body = read(body, server.options.body_bytes).await?;
    let permit = server.reserve(1)?;
    // The work holds each permit, since it goes on even if the client leaves.
    let large = turn(body.len() > LARGE_BODY_BYTES, &server.large_bodies).await;
    let (request, permit, large) =
        blocking(move || Ok((Request::parse(endpoint, &body)?, permit, large))).await?;
    let compiler = turn(server.needs_grammar(&request), &server.grammar_compilers).await;
    let answer = blocking(move || {
        let _turns = (large, compiler);
        server.enqueue(request, permit, record)
    });
    answer.await?.send().await
}

async fn health(State(server): Shared) -> Result<Json<Value>, Failure> {
    let unwell = |_| {
        Failure::new(StatusCode::SERVICE_UNAVAILABLE, "model_overwritten", "the model's file was overwritten")
    };
    server.model.check_file().map(|()| Json(json!({"status": "ok"}))).map_err(unwell)
}

/// Keeps `work` off the thread that speaks HTTP.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Failure> + Send + 'static,
) -> Result<T, Failure> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| Failure::internal("the request could not be prepared"))?
}

async fn read(body: Body, limit: usize) -> Result<Bytes, Failure> {
    let too_large = || {
        let message = format!("the body is over the limit of {limit} bytes; send less");
        Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "request_too_large", message)
    };
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    let Ok(bytes) = tokio::time::timeout(PATIENCE, axum::body::to_bytes(body, limit)).await else {
        let message = format!("the body did not arrive within {} seconds", PATIENCE.as_secs());
        return Err(Failure::new(StatusCode::REQUEST_TIMEOUT, "request_timeout", message));
    };
    bytes.map_err(|cause| match cause.into_inner() {
        cause if cause.is::<http_body_util::LengthLimitError>() => too_large(),
        cause => Failure::bad_request("invalid_body", format!("the body could not be read: {cause}")),
    })
}

fn description(server: &Server) -> Value {
    // Clients look for the context under either name.
    json!({"id": server.options.name, "object": "model", "created": server.started, "owned_by": "fairyfuse", "context_length": server.most_tokens, "max_model_len": server.most_tokens})
}

async fn models(State(server): Shared) -> Json<Value> {
    Json(json!({"object": "list", "data": [description(&server)]}))
}

async fn model(
    State(server): Shared,
    name: Result<Path<String>, PathRejection>,
) -> Result<Json<Value>, Failure> {
    let Path(name) = name.map_err(|_| Failure::invalid("model", "must be UTF-8"))?;
    server.check_name(&name).map(|()| Json(description(&server)))
}

async fn metrics(State(server): Shared) -> impl IntoResponse {
    let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    ([(header::CONTENT_TYPE, kind)], server.metrics.text())
}

async fn unknown_route() -> Failure {
    let routes = "/v1/models, /v1/completions, /v1/chat/completions, /v1/responses, /health and /metrics";
    Failure::new(
        StatusCode::NOT_FOUND,
        "unknown_url",
        format!("there is no such route; this server has {routes}"),
    )
}

async fn unknown_method(method: Method) -> Failure {
    let message = format!(
        "this route does not take {method}; use POST for completions and responses, and GET for the rest"
    );
    Failure::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", message)
}

/// Logs and counts a request by its route. Nothing that the client wrote goes into either.
async fn record(State(server): Shared, mut request: HttpRequest, next: Next) -> Response {
    let route = request.extensions().get::<MatchedPath>().map_or("other", MatchedPath::as_str).to_owned();
    let record = Arc::new(Record::new(route.clone(), server.options.log));
    request.extensions_mut().insert(Arc::clone(&record));
    let mut response = next.run(request).await;
    let status = response.status().as_u16();
    let mut facts = record.facts();
    facts.status = Some(status);
    facts.reasons.extend(response.extensions().get::<Reason>().map(|reason| reason.0.clone()));
    if let Some(notices) = HeaderValue::try_from(facts.notices.join("; ")).ok().filter(|it| !it.is_empty()) {
        response.headers_mut().insert("x-fairyfuse-notice", notices);
    }
    server.metrics.record_request(route, status);
    response
}
