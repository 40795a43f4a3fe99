//! How another thread stops a pass.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// Stops a context's work from any thread, within one block of the model.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// # let model = fairyfuse::unstable::example_model();
/// let mut context = model.context();
/// let handle = context.cancel_handle();
/// handle.cancel();
/// assert!(matches!(context.feed(&[1]), Err(fairyfuse::Error::Cancelled)));
/// handle.reset();
/// assert!(context.feed(&[1]).is_ok());
/// ```
#[derive(Clone, Debug, Default)]
pub struct Cancel(Arc<AtomicBool>);

impl Cancel {
    /// Makes the context's work fail with [`Error::Cancelled`](crate::Error::Cancelled), until [`reset`](Self::reset).
    pub fn cancel(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    /// Lets the context work again.
    pub fn reset(&self) {
        self.0.store(false, Ordering::Relaxed);
    }

    /// Whether the context is cancelled.
    pub fn is_cancelled(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}
