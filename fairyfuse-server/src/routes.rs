//! The routes of all protocols and the server's own, and what every request goes through.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{MatchedPath, Request as HttpRequest, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use serde_json::{Value, json};

use crate::answer::Writing;
use crate::failure::Failure;
use crate::http::guard;
use crate::http::record::Record;
use crate::intake::{Read, Recorded, Shared, reply};
use crate::request::Request;
use crate::vectors::{self, Shaping, VectorRequest};
use crate::{Server, anthropic, llama, ollama, openai, page, rerank};

/// Of those whose `starts` fit a path, the first writes its errors.
pub(crate) const PROTOCOLS: [Protocol; 6] = [
    anthropic::PROTOCOL,
    ollama::PROTOCOL,
    llama::PROTOCOL,
    rerank::PROTOCOL,
    page::PROTOCOL,
    openai::PROTOCOL,
];

/// A path, and how to read what is posted to it.
pub(crate) type Route<T> = (&'static str, Read<T>);

/// One API.
pub(crate) struct Protocol {
    /// Its routes that answer with a model's reply, and those that answer with an encoder's.
    pub generating: &'static [Route<(Request, Writing)>],
    pub encoding: &'static [Route<(VectorRequest, Shaping)>],
    pub others: fn() -> Router<Arc<Server>>,
    /// What its paths start with.
    pub starts: &'static [&'static str],
    pub error: fn(&Failure) -> Value,
}

impl Protocol {
    fn add_to(&self, mut router: Router<Arc<Server>>) -> Router<Arc<Server>> {
        for &(path, read) in self.generating {
            router = router.route(
                path,
                post(move |State(server): Shared, Extension(record): Recorded, body: Body| {
                    reply(server, record, body, read)
                }),
            );
        }
        for &(path, read) in self.encoding {
            router = router.route(
                path,
                post(move |State(server): Shared, Extension(record): Recorded, body: Body| {
                    vectors::answer(server, record, body, read)
                }),
            );
        }
        router.merge((self.others)())
    }
}

pub(crate) fn router(server: Arc<Server>) -> Router {
    let own = Router::new().route(guard::HEALTH, get(health)).route("/metrics", get(metrics));
    let routes = PROTOCOLS.iter().fold(own, |router, protocol| protocol.add_to(router));
    let routes = routes.fallback(unknown_route).method_not_allowed_fallback(unknown_method);
    guard::protect(routes, &server).layer(from_fn_with_state(Arc::clone(&server), record)).with_state(server)
}

async fn health(State(server): Shared) -> Result<Json<Value>, Failure> {
    let unwell = |_| {
        Failure::new(StatusCode::SERVICE_UNAVAILABLE, "model_overwritten", "the model's file was overwritten")
    };
    let checked =
        server.models.slots().filter_map(|slot| slot.running()).try_for_each(|running| running.check_file());
    checked.map(|()| Json(json!({"status": "ok"}))).map_err(unwell)
}

async fn metrics(State(server): Shared) -> impl IntoResponse {
    let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    ([(header::CONTENT_TYPE, kind)], server.metrics.text())
}

async fn unknown_route() -> Failure {
    let routes = "/v1/models, /v1/completions, /v1/chat/completions, /v1/responses, /v1/messages, /v1/embeddings, /v1/rerank, /api/chat, /infill, /health, /metrics and more";
    Failure::new(
        StatusCode::NOT_FOUND,
        "unknown_url",
        format!("there is no such route; this server has {routes}"),
    )
}

async fn unknown_method(method: Method) -> Failure {
    let message =
        format!("this route does not take {method}; use POST for what has a body, and GET for the rest");
    Failure::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", message)
}

/// Logs and counts a request by its route. Nothing that the client wrote goes into either. It also writes a failure
/// in the form of the route's protocol.
async fn record(State(server): Shared, mut request: HttpRequest, next: Next) -> Response {
    let route = request.extensions().get::<MatchedPath>().map_or("other", MatchedPath::as_str).to_owned();
    let is_quiet = route == page::MARKDOWN || (request.method() != Method::POST && !route.starts_with("/v1"));
    let record = Arc::new(Record::new(route.clone(), is_quiet, server.options.log));
    request.extensions_mut().insert(Arc::clone(&record));
    let is_own =
        |protocol: &&Protocol| protocol.starts.iter().any(|start| request.uri().path().starts_with(start));
    let error = PROTOCOLS.iter().find(is_own).unwrap_or(&openai::PROTOCOL).error;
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
