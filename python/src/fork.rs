//! A forked process has none of its parent's threads, but has the locks that they held. So it may not touch what they share.

use std::sync::atomic::{AtomicU32, Ordering};

use pyo3::PyResult;

use crate::errors::ForkError;

/// The process that first did any work, or zero.
static OWNER: AtomicU32 = AtomicU32::new(0);

/// To be called before any work.
pub fn check() -> PyResult<()> {
    let own = std::process::id();
    match OWNER.compare_exchange(0, own, Ordering::SeqCst, Ordering::SeqCst) {
        Err(owner) if owner != own => Err(ForkError::new_err(
            "this process was forked after FairyFuse had started its threads; use threads, or the `spawn` method of multiprocessing",
        )),
        _ => Ok(()),
    }
}

/// A value that a forked process can neither use nor drop.
pub struct Unforked<T>(Option<T>);

impl<T> Unforked<T> {
    pub fn new(value: T) -> Self {
        Self(Some(value))
    }

    pub fn get(&self) -> PyResult<&T> {
        check().map(|()| self.0.as_ref().expect("only dropping takes it"))
    }
}

impl<T> Drop for Unforked<T> {
    fn drop(&mut self) {
        if OWNER.load(Ordering::SeqCst) != std::process::id() {
            std::mem::forget(self.0.take());
        }
    }
}
