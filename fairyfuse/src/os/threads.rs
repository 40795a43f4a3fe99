//! The pool that a model's contexts draw their helpers from.

use std::num::NonZero;
use std::sync::Arc;

use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::{Error, Result};

const MOST_THREADS: usize = 1024;

/// A number of threads: the caller's own, and the rest from a `rayon` pool.
#[derive(Clone)]
pub(crate) struct Threads {
    pub(super) pool: Option<Arc<ThreadPool>>,
    count: usize,
}

impl Threads {
    /// Without a `count`, takes as many threads as affinity and container quotas allow.
    pub fn new(count: Option<usize>) -> Result<Self> {
        let count = count.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, NonZero::get));
        if !(1..=MOST_THREADS).contains(&count) {
            return Err(Error::InvalidArgument(format!(
                "threads must be from 1 to {MOST_THREADS}, not {count}"
            )));
        }
        let build = || {
            let builder = ThreadPoolBuilder::new().num_threads(count - 1);
            builder.thread_name(|index| format!("fairyfuse-{}", index + 1)).build().map(Arc::new)
        };
        let pool = (count > 1).then(build).transpose();
        let pool = pool.map_err(|cause| {
            Error::Exhausted(format!("cannot start {count} threads: {cause}; ask for fewer"))
        })?;
        Ok(Self { pool, count })
    }

    /// The caller stands in for one of the pool's threads, so that the count stays the pool's.
    pub fn from_pool(pool: Arc<ThreadPool>) -> Self {
        Self { count: pool.current_num_threads(), pool: Some(pool) }
    }

    pub fn count(&self) -> usize {
        self.count
    }
}
