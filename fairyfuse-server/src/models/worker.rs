//! The thread of one model.

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use fairyfuse::{Error, Result};

use crate::failure::Failure;

/// As much as a program's first thread has.
const STACK_BYTES: usize = 8 << 20;

/// Models share one team of threads, and take it for a pass at a time. This lock serves them in the order in which they came.
pub(super) type Turns = Arc<tokio::sync::Mutex<()>>;

/// Dropping it closes the channel, and waits for the thread to end.
pub(super) struct Worker<Job>(Option<(mpsc::Sender<Job>, JoinHandle<()>)>);

impl<Job: Send + 'static> Worker<Job> {
    pub fn start(work: impl FnOnce(mpsc::Receiver<Job>) + Send + 'static) -> Result<Self> {
        let (sender, jobs) = mpsc::channel();
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(|| work(jobs));
        let thread = thread.map_err(|cause| Error::Exhausted(format!("cannot start a thread: {cause}")))?;
        Ok(Self(Some((sender, thread))))
    }

    pub fn send(&self, job: Job) -> Result<(), Failure> {
        self.0.as_ref().and_then(|(sender, _)| sender.send(job).ok()).ok_or_else(Failure::stopped)
    }

    pub fn is_alive(&self) -> bool {
        self.0.as_ref().is_some_and(|(_, thread)| !thread.is_finished())
    }
}

impl<Job> Drop for Worker<Job> {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.0.take() {
            drop(sender);
            // A panic there has been reported.
            let _ = thread.join();
        }
    }
}
