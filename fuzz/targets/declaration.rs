//! A `kernels!` declaration, and the macro's own reading of a `config.json`.

#![cfg_attr(fuzzing, no_main)]
#![allow(
    dead_code,
    unused_imports,
    reason = "a proc-macro crate cannot be linked, so its modules are included"
)]

#[path = "../../fairyfuse-macros/src/assembly/mod.rs"]
mod assembly;
#[path = "../../fairyfuse-macros/src/config.rs"]
mod config;
#[path = "../../fairyfuse-macros/src/parse.rs"]
mod parse;
#[path = "../../fairyfuse-macros/src/validate.rs"]
mod validate;

fairyfuse_fuzz::target!(check);

fn check(bytes: &[u8]) {
    let _ = config::shapes(&fairyfuse_fuzz::write("config.json", bytes), config::Method::Fit, 6);
    if let Ok(mut declaration) = syn::parse_str::<parse::Declaration>(&String::from_utf8_lossy(bytes)) {
        // A path would lead to files that are not the fuzzer's.
        declaration.config = None;
        let _ = validate::validate(declaration);
    }
}
