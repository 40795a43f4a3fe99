//! The kernel generator behind `fairyfuse::kernels!`. Depend on `fairyfuse`, not on this crate.
//!
//! A declaration goes through three steps: `parse` reads its tokens, `validate` turns them into a
//! list of distinct shapes, and `expand` wraps the text from `assembly` in a `KernelSet`.

#![forbid(unsafe_code)]

mod assembly;
mod config;
mod expand;
mod parse;
mod validate;

use proc_macro::TokenStream;

/// Takes the path of the `fairyfuse` crate, a semicolon and a declaration.
#[doc(hidden)]
#[proc_macro]
pub fn kernels(input: TokenStream) -> TokenStream {
    syn::parse(input)
        .and_then(validate::validate)
        .map_or_else(syn::Error::into_compile_error, |set| expand::kernel_set(&set))
        .into()
}

/// Defines the functions `permute`, `masked` and `planes`, which run a layer of any shape, and for several tokens
/// `permute_batch` and `planes_batch`.
#[doc(hidden)]
#[proc_macro]
pub fn any_shape_kernels(_: TokenStream) -> TokenStream {
    expand::any_shape().into()
}
