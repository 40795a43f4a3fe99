//! The order in which a request meets the limits, on its way from its body to the engine.

use std::sync::Arc;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{MethodRouter, post};
use axum::{Extension, Router};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Server;
use super::answer::Writing;
use super::failure::Failure;
use super::record::Record;
use super::request::Request;
use super::socket::PATIENCE;

/// Requests of more bytes are prepared one at a time, so that the other threads stay free for small ones.
const LARGE_BODY_BYTES: usize = 256 << 10;

pub(crate) type Shared = State<Arc<Server>>;
/// How a protocol reads the body of one of its routes. Beside the request, it gives what only its own answer needs.
pub(crate) type Read<T> = fn(&[u8]) -> Result<(Request, T), Failure>;

/// Routes that answer with a model's reply.
pub(crate) fn generating(routes: &[(&str, Read<Writing>)]) -> Router<Arc<Server>> {
    routes.iter().fold(Router::new(), |router, &(path, read)| router.route(path, replying(read)))
}

fn replying(read: Read<Writing>) -> MethodRouter<Arc<Server>> {
    post(async move |State(server): Shared, Extension(record): Extension<Arc<Record>>, body: Body| {
        let enqueue =
            |server: &Server, request, writing, permit| server.enqueue(request, writing, permit, record);
        take_in(server, body, read, enqueue).await?.send().await
    })
}

/// Reads a request once it is its turn, and gives it to `prepare` with a permit for one sequence.
pub(crate) async fn take_in<T: Send + 'static, U: Send + 'static>(
    server: Arc<Server>,
    body: Body,
    read: Read<T>,
    prepare: impl FnOnce(&Server, Request, T, OwnedSemaphorePermit) -> Result<U, Failure> + Send + 'static,
) -> Result<U, Failure> {
    let turn = async |is_needed: bool, turns: &Arc<Semaphore>| match is_needed {
        true => Arc::clone(turns).acquire_owned().await.ok(),
        false => None,
    };
    let body = receive(body, server.options.body_bytes).await?;
    let permit = server.reserve(1)?;
    // The work holds each permit, since it goes on even if the client leaves.
    let large = turn(body.len() > LARGE_BODY_BYTES, &server.large_bodies).await;
    let ((request, own), permit, large) = blocking(move || Ok((read(&body)?, permit, large))).await?;
    let compiler = turn(server.needs_grammar(&request), &server.grammar_compilers).await;
    blocking(move || {
        let _turns = (large, compiler);
        prepare(&server, request, own, permit)
    })
    .await
}

/// Keeps `work` off the thread that speaks HTTP.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Failure> + Send + 'static,
) -> Result<T, Failure> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| Failure::internal("the request could not be prepared"))?
}

async fn receive(body: Body, limit: usize) -> Result<Bytes, Failure> {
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
