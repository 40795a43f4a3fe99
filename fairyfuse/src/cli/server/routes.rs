//! The routes, and the order in which a request meets the limits.

use std::sync::Arc;
use std::time::Instant;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::rejection::PathRejection;
use axum::extract::{MatchedPath, Path, Request as HttpRequest, State};
use axum::http::{Method, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::{Value, json};

use super::failure::Failure;
use super::request::{Endpoint, Request};
use super::socket::PATIENCE;
use super::{Server, guard};

type Shared = State<Arc<Server>>;

pub(super) fn router(server: Arc<Server>) -> Router {
    let routes = Router::new()
        .route(guard::HEALTH, get(async || Json(json!({"status": "ok"}))))
        .route("/metrics", get(metrics))
        .route("/v1/models", get(models))
        .route("/v1/models/{*name}", get(model))
        .route(
            "/v1/completions",
            post(async |server, body| generate(server, Endpoint::Completions, body).await),
        )
        .route(
            "/v1/chat/completions",
            post(async |server, body| generate(server, Endpoint::Chat, body).await),
        )
        .route("/v1/responses", post(async |server, body| generate(server, Endpoint::Responses, body).await))
        .fallback(unknown_route)
        .method_not_allowed_fallback(unknown_method);
    guard::protect(routes, &server).layer(from_fn_with_state(Arc::clone(&server), record)).with_state(server)
}

async fn generate(State(server): Shared, endpoint: Endpoint, body: Body) -> Result<Response, Failure> {
    let body = read(body, server.options.body_bytes).await?;
    let permit = server.reserve(1)?;
    let (request, permit) = blocking(move || Ok((Request::parse(endpoint, &body)?, permit))).await?;
    let compiler = match request.may_need_grammar() {
        true => Arc::clone(&server.grammar_compilers).acquire_owned().await.ok(),
        false => None,
    };
    let answer = blocking(move || {
        // Held here, since the work goes on even if the client leaves.
        let _compiler = compiler;
        server.enqueue(request, permit)
    });
    answer.await?.send().await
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
    json!({"id": server.options.name, "object": "model", "created": server.started, "owned_by": "fairyfuse"})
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
async fn record(State(server): Shared, request: HttpRequest, next: Next) -> Response {
    let route = request.extensions().get::<MatchedPath>().map_or("other", MatchedPath::as_str).to_owned();
    let start = Instant::now();
    let response = next.run(request).await;
    let status = response.status().as_u16();
    if status != 200 || route.starts_with("/v1") {
        (server.options.log)(&format!("{route} {status} {:.3} s", start.elapsed().as_secs_f64()));
    }
    server.metrics.record_request(route, status);
    response
}
