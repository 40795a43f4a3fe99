//! The chat page, which is built into the binary. It talks to `/v1/chat/completions` as any client does.

mod markdown;

use axum::body::Body;
use axum::extract::State;
use axum::http::header;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::Value;

use crate::failure::Failure;
use crate::fields::Fields;
use crate::intake::{Shared, admit};
use crate::openai;
use crate::routes::Protocol;

/// Where the page has its texts parsed.
pub(crate) const MARKDOWN: &str = "/page/markdown";
/// The browser itself then refuses any outside request, and any script but these.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Each with its path and its type.
const FILES: [(&str, &str, &str); 9] = [
    ("/", "text/html; charset=utf-8", include_str!("files/index.html")),
    ("/page/icon.svg", "image/svg+xml", include_str!("files/icon.svg")),
    ("/page/style.css", "text/css; charset=utf-8", include_str!("files/style.css")),
    ("/page/api.js", SCRIPT, include_str!("files/api.js")),
    ("/page/dom.js", SCRIPT, include_str!("files/dom.js")),
    ("/page/main.js", SCRIPT, include_str!("files/main.js")),
    ("/page/markdown.js", SCRIPT, include_str!("files/markdown.js")),
    ("/page/message.js", SCRIPT, include_str!("files/message.js")),
    ("/page/store.js", SCRIPT, include_str!("files/store.js")),
];

pub(super) const PROTOCOL: Protocol = Protocol {
    generating: &[],
    encoding: &[],
    others: || {
        FILES.into_iter().fold(Router::new().route(MARKDOWN, post(parse)), |router, (path, kind, text)| {
            let headers = [
                (header::CONTENT_TYPE, kind),
                (header::CONTENT_SECURITY_POLICY, POLICY),
                (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
                (header::CACHE_CONTROL, "no-cache"),
            ];
            router.route(path, get((headers, text)))
        })
    },
    starts: &["/page/"],
    error: openai::error,
};

/// These are the same on every server, and the page must load before it can ask for the key.
pub(crate) fn has_file(path: &str) -> bool {
    FILES.iter().any(|file| file.0 == path)
}

async fn parse(State(server): Shared, body: Body) -> Result<Json<Value>, Failure> {
    let read =
        |body: &[u8]| Ok(markdown::steps(&Fields::parse(body)?.require::<String>("text", "a string")?));
    Ok(Json(admit(&server, body, read).await?.0))
}
