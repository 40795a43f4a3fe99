//! The order in which a request meets the limits, on its way from its body to the engine.

use std::sync::Arc;

use axum::Extension;
use axum::body::{Body, Bytes, HttpBody};
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Json, Response};
use fairyfuse::Task;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Server;
use crate::answer::{Heading, Usage, Writing};
use crate::failure::Failure;
use crate::http::record::Record;
use crate::http::socket::PATIENCE;
use crate::models::Lease;
use crate::request::Request;

/// Requests of more bytes are prepared one at a time, so that the other threads stay free for small ones.
const LARGE_BODY_BYTES: usize = 256 << 10;

pub(crate) type Shared = State<Arc<Server>>;
pub(crate) type Recorded = Extension<Arc<Record>>;
/// How a protocol reads the body of one of its routes.
pub(crate) type Read<T> = fn(&[u8]) -> Result<T, Failure>;

/// What a request holds while it is prepared. The work must own it, since that goes on even if the client leaves.
pub(crate) struct Admission {
    /// For one sequence.
    pub permit: OwnedSemaphorePermit,
    _turn_of_large: Option<OwnedSemaphorePermit>,
}

/// Reads a request once it is its turn.
pub(crate) async fn admit<T: Send + 'static>(
    server: &Server,
    body: Body,
    read: Read<T>,
) -> Result<(T, Admission), Failure> {
    let body = receive(body, server.options.body_bytes).await?;
    let permit = server.reserve(1)?;
    let admission =
        Admission { permit, _turn_of_large: turn(body.len() > LARGE_BODY_BYTES, &server.large_bodies).await };
    blocking(move || Ok((read(&body)?, admission))).await
}

/// Answers with a model's reply.
pub(crate) async fn reply(
    server: Arc<Server>,
    record: Arc<Record>,
    body: Body,
    read: Read<(Request, Writing)>,
) -> Result<Response, Failure> {
    let ((request, writing), admission) = admit(&server, body, read).await?;
    if request.prompts.is_empty() {
        return ready_model(&server, &request, writing).await;
    }
    let enqueue =
        |server: &Server, lease, request, permit| server.enqueue(lease, request, writing, permit, record);
    with_engine(server, request, admission, enqueue).await?.send().await
}

/// A request without a prompt only asks that its model come, or go.
async fn ready_model(server: &Server, request: &Request, writing: Writing) -> Result<Response, Failure> {
    let slot = server.models.choose(&request.wish, None)?;
    match request.wish.keep_alive {
        Some(time) if time.is_zero() => slot.dismiss(),
        _ => drop(server.models.lease(&request.wish, None).await?),
    }
    let mut writer = writing(Heading { model: &slot.offer.name, choices: 0, prompt_tokens: 0 });
    Ok(Json(writer.whole(Usage::default())).into_response())
}

/// Gives a request to `prepare`, with its model and its permit.
pub(crate) async fn with_engine<T: Send + 'static>(
    server: Arc<Server>,
    request: Request,
    admission: Admission,
    prepare: impl FnOnce(&Server, Lease, Request, OwnedSemaphorePermit) -> Result<T, Failure> + Send + 'static,
) -> Result<T, Failure> {
    let lease = server.models.lease(&request.wish, Some(Task::Generate)).await?;
    let needs_grammar = request.schema.is_some()
        || request.grammar.is_some()
        || lease.running.template().is_some_and(|template| template.needs_grammar(&request.options));
    let compiler = turn(needs_grammar, &server.grammar_compilers).await;
    blocking(move || {
        let (_compiler, admission) = (compiler, admission);
        prepare(&server, lease, request, admission.permit)
    })
    .await
}

async fn turn(is_needed: bool, turns: &Arc<Semaphore>) -> Option<OwnedSemaphorePermit> {
    if is_needed { Arc::clone(turns).acquire_owned().await.ok() } else { None }
}

/// Keeps `work` off the thread that speaks HTTP.
pub(crate) async fn blocking<T: Send + 'static>(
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
