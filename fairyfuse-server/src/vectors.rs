//! A request for embeddings or for scores, whatever its protocol.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::response::Response;
use fairyfuse::{EmbedOptions, Task};
use serde::Deserialize;
use serde_json::json;

use crate::Server;
use crate::failure::Failure;
use crate::fields::Fields;
use crate::http::record::Record;
use crate::intake::{Read, admit, blocking};
use crate::models::Wish;
use crate::sampling::OneOrMany;

/// The answer to so many is some 100 MB.
const MOST_TEXTS: usize = 8192;

pub(crate) struct VectorRequest {
    pub wish: Wish,
    /// If the texts are to be scored as answers to it.
    pub query: Option<String>,
    pub texts: Texts,
    pub options: EmbedOptions,
    /// The field that has the texts.
    pub field: &'static str,
}

/// One text or several, as a request has them.
#[derive(Deserialize)]
#[serde(untagged)]
pub(crate) enum Texts {
    Written(OneOrMany<String>),
    Tokens(OneOrMany<Vec<u32>>),
}

/// What has come of a request.
pub(crate) struct Vectors {
    pub model: String,
    /// A score is a vector of one value.
    pub vectors: Vec<Vec<f32>>,
    pub tokens: usize,
    pub loading: Duration,
    pub total: Duration,
}

/// Gives an answer the form of its protocol.
pub(crate) type Shaping = Box<dyn FnOnce(Vectors) -> Response + Send>;

impl Texts {
    pub fn of(texts: Vec<String>) -> Self {
        Self::Written(OneOrMany::Many(texts))
    }

    pub fn count(&self) -> usize {
        match self {
            Self::Written(texts) => texts.as_slice().len(),
            Self::Tokens(texts) => texts.as_slice().len(),
        }
    }
}

/// Reads whether to truncate, and the task, under the names that servers have for them.
pub(crate) fn read_options(fields: &mut Fields) -> Result<EmbedOptions, Failure> {
    let mut options = EmbedOptions::default();
    fields.pass_over_if("truncate", &json!("NONE"));
    let is_asked = [
        fields.pass_over_if("truncate", &json!("END")),
        fields.pass_over_if("truncate_prompt_tokens", &json!(-1)),
    ];
    options.truncate = fields.flag("truncate")? || is_asked.contains(&true);
    options.task = fields.take("prompt_name", "a string")?;
    Ok(options)
}

pub(crate) async fn answer(
    server: Arc<Server>,
    record: Arc<Record>,
    body: Body,
    read: Read<(VectorRequest, Shaping)>,
) -> Result<Response, Failure> {
    let start = Instant::now();
    let ((VectorRequest { wish, query, texts, options, field }, shaping), admission) =
        admit(&server, body, read).await?;
    if texts.count() > MOST_TEXTS {
        return Err(Failure::invalid(
            field,
            format!("has {} texts, and the limit is {MOST_TEXTS}; split it", texts.count()),
        ));
    }
    let lease =
        server.models.lease(&wish, Some(if query.is_some() { Task::Rerank } else { Task::Embed })).await?;
    let (encoder, own_options) = (Arc::clone(&lease.encoding().encoder), options.clone());
    let (passages, _permit) = blocking(move || {
        let admission = admission;
        let passages = match &texts {
            Texts::Written(texts) => encoder.passages(query.as_deref(), texts.as_slice(), &own_options),
            Texts::Tokens(texts) => encoder.passages_of_tokens(texts.as_slice(), &own_options),
        };
        Ok((passages.map_err(|error| Failure::of(&error, field))?, admission.permit))
    })
    .await?;
    let vectors = lease.encoding().encode(&passages, &options).await?;
    let tokens = passages.iter().map(|passage| passage.tokens().len()).sum();
    record.facts().read = tokens;
    let outcome = Vectors {
        model: lease.name().into(),
        vectors,
        tokens,
        loading: lease.loading,
        total: start.elapsed(),
    };
    blocking(|| Ok(shaping(outcome))).await
}
