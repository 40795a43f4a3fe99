//! The body of a request, and a reply with the options that it asks for.

#![cfg_attr(fuzzing, no_main)]

use std::sync::LazyLock;

use fairyfuse::Model;
use fairyfuse::unstable::example_file;
use fairyfuse::unstable::parsers::parse_request;
use fairyfuse_fuzz::{generate, load};

static MODEL: LazyLock<Model> = LazyLock::new(|| load(&example_file()).unwrap());

fairyfuse_fuzz::target!(check);

fn check(bytes: &[u8]) {
    for options in parse_request(bytes) {
        options.check().unwrap();
        let _ = generate(&MODEL, options);
    }
}
