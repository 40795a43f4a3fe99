//! The body of a request, and a reply with the options and the schema that it asks for.

#![cfg_attr(fuzzing, no_main)]

// The server is part of the binary, so its parser is compiled in here.
#[path = "../../fairyfuse/src/cli/server"]
#[expect(dead_code, unused_imports, reason = "only the parser is called")]
mod server {
    mod failure;
    mod fields;
    mod request;
    mod anthropic {
        pub mod request;
    }
    mod openai {
        pub mod request;
    }

    use openai::request::{Endpoint, Parsed};

    pub fn parse(
        body: &[u8],
    ) -> impl Iterator<Item = (fairyfuse::chat::ChatOptions, Option<serde_json::Value>)> {
        let endpoints = [Endpoint::Completions, Endpoint::Chat, Endpoint::Responses];
        let requests = endpoints.map(|it| Parsed::new(it, body).map(|parsed| parsed.request));
        requests
            .into_iter()
            .chain([anthropic::request::parse(body)])
            .flatten()
            .map(|request| (request.options, request.schema))
    }
}

use std::sync::LazyLock;

use fairyfuse::chat::{ChatTemplate, InProcess};
use fairyfuse::unstable::example_file;
use fairyfuse::{Model, Schema};
use fairyfuse_fuzz::{generate, load};

static MODEL: LazyLock<Model> = LazyLock::new(|| load(&example_file()).unwrap());
/// Qwen3.5's calls have the most involved grammar.
static TEMPLATE: LazyLock<ChatTemplate> = LazyLock::new(|| {
    ChatTemplate::new(&MODEL, "{# tools tool_calls <tool_call> <function= <parameter= #}>", InProcess)
        .unwrap()
});

fairyfuse_fuzz::target!(check);

fn check(bytes: &[u8]) {
    for (mut options, schema) in server::parse(bytes) {
        options.check().unwrap();
        options.generate.schema = schema.and_then(|schema| Schema::new(schema).ok());
        let _ = TEMPLATE.prompt(&MODEL, &[], &options).and_then(|prompt| generate(&MODEL, prompt.options));
    }
}
