//! The library's errors as Python's exceptions.

use fairyfuse::Error;
use pyo3::{PyErr, import_exception};

import_exception!(fairyfuse._errors, ArgumentError);
import_exception!(fairyfuse._errors, ForkError);

mod others {
    use super::import_exception;

    import_exception!(fairyfuse._errors, Error);
    import_exception!(fairyfuse._errors, FileError);
    import_exception!(fairyfuse._errors, HubError);
    import_exception!(fairyfuse._errors, SchemaError);
    import_exception!(fairyfuse._errors, TemplateError);
    import_exception!(fairyfuse._errors, TooLongError);
}

pub fn raise(error: Error) -> PyErr {
    let message = error.to_string();
    match error {
        Error::InvalidArgument(_) | Error::UnknownToken { .. } => ArgumentError::new_err(message),
        Error::ContextFull { .. } | Error::PromptTooLong { .. } | Error::TextTooLong { .. } => {
            others::TooLongError::new_err(message)
        }
        Error::Io { .. } | Error::InvalidFile { .. } | Error::Unsupported { .. } => {
            others::FileError::new_err(message)
        }
        Error::Hub(_) => others::HubError::new_err(message),
        Error::Schema(_) => others::SchemaError::new_err(message),
        Error::Template(_) | Error::NoChatTemplate(_) => others::TemplateError::new_err(message),
        _ => others::Error::new_err(message),
    }
}
