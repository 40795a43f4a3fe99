//! Who may call the server: the API key, and the origins of web pages.

use std::net::IpAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

use crate::failure::Failure;
use crate::{Server, page};

/// It needs no key, and nor do the files of the page.
pub(crate) const HEALTH: &str = "/health";

/// A request meets the last layer first. A browser's preflight has no key, so it is answered before that.
pub(crate) fn protect(routes: Router<Arc<Server>>, server: &Arc<Server>) -> Router<Arc<Server>> {
    let mut routes = routes.layer(from_fn_with_state(Arc::clone(server), check_key));
    if !server.options.origins.is_empty() {
        let cors = CorsLayer::new().allow_origin(AllowOrigin::mirror_request());
        routes = routes.layer(
            cors.allow_methods([Method::GET, Method::POST]).allow_headers(AllowHeaders::mirror_request()),
        );
    }
    routes.layer(from_fn_with_state(Arc::clone(server), check_origin))
}

/// A browser only hides the answer from a foreign page, which could still make the model work. So such a
/// request is refused outright.
async fn check_origin(
    State(server): State<Arc<Server>>,
    request: Request,
    next: Next,
) -> Result<Response, Failure> {
    let is_allowed = |origin: &HeaderValue| {
        let mut allowed = server.options.origins.iter();
        allowed.any(|allowed| allowed == "*" || allowed.as_bytes().eq_ignore_ascii_case(origin.as_bytes()))
            || is_own(origin, request.headers(), server.options.api_key.is_some())
    };
    if request.headers().get(header::ORIGIN).is_none_or(is_allowed) {
        return Ok(next.run(request).await);
    }
    let message = "pages of this origin may not call the server; start it with --allow-origin";
    Err(Failure::new(StatusCode::FORBIDDEN, "origin_not_allowed", message))
}

/// Whether a request comes from the server's own page. A stranger can point a name of theirs at this address, so a name
/// proves that only where there is a key.
fn is_own(origin: &HeaderValue, headers: &HeaderMap, has_key: bool) -> bool {
    let authority =
        origin.to_str().ok().and_then(|origin| origin.split_once("://")?.1.parse::<Authority>().ok());
    authority.is_some_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        headers.get(header::HOST).is_some_and(|own| own == authority.as_str())
            && (has_key || host == "localhost" || host.parse::<IpAddr>().is_ok())
    })
}

async fn check_key(
    State(server): State<Arc<Server>>,
    request: Request,
    next: Next,
) -> Result<Response, Failure> {
    if request.uri().path() == HEALTH
        || page::has_file(request.uri().path())
        || server.options.api_key.as_ref().is_none_or(|key| has_key(request.headers(), key))
    {
        return Ok(next.run(request).await);
    }
    let message =
        "the API key is missing or wrong; send it as `Authorization: Bearer KEY` or `x-api-key: KEY`";
    Err(Failure::new(StatusCode::UNAUTHORIZED, "invalid_api_key", message))
}

fn has_key(headers: &HeaderMap, key: &str) -> bool {
    let text = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
    let bearer = text("authorization").and_then(|value| value.split_once(' '));
    let bearer = bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|(_, key)| key);
    // Digests have one length, so the time tells nothing of the key, not even how long it is.
    let is_key = |given: &str| Sha256::digest(given.trim())[..].ct_eq(&Sha256::digest(key)[..]).into();
    [bearer, text("x-api-key")].into_iter().flatten().any(is_key)
}
