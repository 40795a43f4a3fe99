//! Reranking, in the form that llama-server, Jina and Cohere share.

use axum::response::IntoResponse;
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::answer::new_id;
use crate::failure::Failure;
use crate::fields::Fields;
use crate::models::Wish;
use crate::routes::Protocol;
use crate::vectors::{Shaping, Texts, VectorRequest, Vectors, read_options};
use crate::{inert, openai};

pub(super) const PROTOCOL: Protocol = Protocol {
    generating: &[],
    encoding: &[("/v1/rerank", read), ("/v2/rerank", read), ("/rerank", read), ("/v1/reranking", read)],
    others: Router::new,
    starts: &[],
    error: openai::error,
};

#[derive(Deserialize)]
#[serde(untagged, deny_unknown_fields)]
enum Document {
    Plain(String),
    Wrapped { text: String },
}

fn read(body: &[u8]) -> Result<(VectorRequest, Shaping), Failure> {
    let mut fields = Fields::parse(body)?;
    let wish = Wish { name: fields.take("model", "a string")?, keep_alive: None };
    let query = Some(fields.require("query", "a string")?);
    let documents: Vec<Document> =
        fields.require("documents", "a list of strings, or of objects with only a `text`")?;
    let texts: Vec<_> =
        documents.into_iter().map(|(Document::Plain(text) | Document::Wrapped { text })| text).collect();
    let top_n = fields.count("top_n", 1..=u32::MAX as usize)?.unwrap_or(usize::MAX);
    let returned = fields.flag("return_documents")?.then(|| texts.clone());
    let options = read_options(&mut fields)?;
    inert::pass_over(&mut fields)?;
    fields.finish()?;
    let request = VectorRequest { wish, query, texts: Texts::of(texts), options, field: "documents" };
    Ok((request, Box::new(move |scores| Json(ranking(scores, top_n, returned.as_deref())).into_response())))
}

/// The best come first. A score is the sigmoid of the model's logit, since clients take it to lie between 0 and 1.
fn ranking(
    Vectors { model, vectors, tokens, .. }: Vectors,
    top_n: usize,
    returned: Option<&[String]>,
) -> Value {
    let mut ranked: Vec<_> = vectors.concat().into_iter().enumerate().collect();
    ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
    let results = ranked.into_iter().take(top_n).map(|(index, logit)| {
        let mut result =
            json!({"index": index, "relevance_score": (1.0 + (-f64::from(logit)).exp()).recip()});
        if let Some(texts) = returned {
            result["document"] = json!({"text": texts[index]});
        }
        result
    });
    let usage = json!({"prompt_tokens": tokens, "total_tokens": tokens});
    json!({"id": new_id("rerank-"), "object": "list", "model": model, "results": Value::from_iter(results), "usage": usage})
}
