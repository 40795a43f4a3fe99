//! The `tokenizers` crate panics on some malformed files. Such a panic is caught, and becomes an error.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};

thread_local! {
    static INSIDE: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work`, which must change nothing that outlives it.
pub(super) fn contained<T>(work: impl FnOnce() -> tokenizers::Result<T>) -> Result<T, String> {
    INSIDE.set(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    INSIDE.set(false);
    outcome
        .unwrap_or_else(|_| Err("its parts contradict each other".into()))
        .map_err(|cause| format!("{:.300}", cause.to_string()))
}

/// Keeps the process's panic hook from printing the panics of a malformed tokenizer, which FairyFuse catches and
/// returns as errors. Call it once, at the start of a program.
pub fn hide_contained_panics() {
    let hook = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        if !INSIDE.get() {
            hook(panic);
        }
    }));
}
