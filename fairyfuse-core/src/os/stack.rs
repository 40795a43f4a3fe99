//! Room for other crates' recursion over input that a stranger wrote.

use crate::error::{Error, Result};

/// Only the pages that are touched take memory.
const STACK_BYTES: usize = 128 << 20;

/// Runs `work` on a thread with a large stack, and waits for it.
pub(crate) fn on_large_stack<T: Send>(work: impl FnOnce() -> T + Send) -> Result<T> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work);
        let thread = thread.map_err(|cause| Error::Exhausted(format!("cannot start a thread: {cause}")))?;
        Ok(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}
