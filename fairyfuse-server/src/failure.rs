//! Errors, whatever the protocol. A response carries one as an extension, until `routes` gives it a body.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use fairyfuse::Error;

#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub status: StatusCode,
    pub message: String,
    /// The field of the request that is at fault.
    pub param: Option<String>,
    pub code: Option<&'static str>,
}

impl Failure {
    pub fn new(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        Self { status, message: message.into(), param: None, code: Some(code) }
    }

    pub fn bad_request(code: &'static str, message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code, message)
    }

    /// `problem` follows the field's name.
    pub fn invalid(param: &str, problem: impl std::fmt::Display) -> Self {
        Self::bad_request("invalid_value", format!("`{param}` {problem}")).about(param)
    }

    pub fn internal(message: impl Into<String>) -> Self {
        Self { status: StatusCode::INTERNAL_SERVER_ERROR, message: message.into(), param: None, code: None }
    }

    pub fn stopped() -> Self {
        Self::internal("the model has stopped")
    }

    /// What the library made of the field `param`.
    pub fn of(error: &Error, param: &str) -> Self {
        let code = match error {
            Error::ContextFull { .. } | Error::PromptTooLong { .. } | Error::TextTooLong { .. } => {
                "context_length_exceeded"
            }
            Error::Schema(_) => "invalid_json_schema",
            Error::Exhausted(_) | Error::NotFinite => return Self::internal(error.to_string()),
            _ => "invalid_value",
        };
        Self::bad_request(code, error.to_string()).about(param)
    }

    /// The field `param` asks for something that is not implemented.
    pub fn unsupported(param: &str, problem: impl std::fmt::Display) -> Self {
        Self::bad_request("unsupported_parameter", format!("`{param}` {problem}")).about(param)
    }

    pub fn about(self, param: &str) -> Self {
        Self { param: Some(param.into()), ..self }
    }

    /// What the log says of it. Only the message of the server's own fault is sure to have none of the client's text.
    pub fn reason(&self) -> String {
        self.code.unwrap_or(&self.message).into()
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let mut response = self.status.into_response();
        let hint = match self.status {
            StatusCode::TOO_MANY_REQUESTS => Some((header::RETRY_AFTER, HeaderValue::from(1))),
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))),
            _ => None,
        };
        response.headers_mut().extend(hint);
        response.extensions_mut().insert(self);
        response
    }
}
