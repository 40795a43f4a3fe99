//! The body of a request, and a reply with the options and the schema that it asks for.

#![cfg_attr(fuzzing, no_main)]

use std::sync::LazyLock;

use fairyfuse::chat::{ChatTemplate, InProcess};
use fairyfuse::unstable::example_file;
use fairyfuse::{Gbnf, Model, Schema};
use fairyfuse_fuzz::{generate, load};

static MODEL: LazyLock<Model> = LazyLock::new(|| load(&example_file()).unwrap());
/// Qwen3.5's calls have the most involved grammar.
static TEMPLATE: LazyLock<ChatTemplate> = LazyLock::new(|| {
    ChatTemplate::new(&MODEL, "{# tools tool_calls <tool_call> <function= <parameter= #}>", InProcess)
        .unwrap()
});

fairyfuse_fuzz::target!(check);

fn check(bytes: &[u8]) {
    for (mut options, schema, grammar) in fairyfuse_server::read_by_every_route(bytes) {
        options.check().unwrap();
        options.generate.schema = schema.and_then(|schema| Schema::new(schema).ok());
        options.generate.gbnf = grammar.and_then(|grammar| Gbnf::new(&grammar).ok());
        let _ = TEMPLATE.prompt(&MODEL, &[], &options).and_then(|prompt| generate(&MODEL, prompt.options));
    }
}
