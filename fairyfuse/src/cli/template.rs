//! The hidden command in which a chat template runs, with limits on its memory and its time.

use std::io::{stdin, stdout};
use std::time::Duration;

use anyhow::Result;

pub fn run() -> Result<()> {
    std::thread::Builder::new().spawn(|| {
        wait_out_the_time();
        std::process::exit(fairyfuse::unstable::OUT_OF_TIME)
    })?;
    #[cfg(target_os = "linux")]
    {
        use rustix::process::{Resource, Rlimit, setrlimit};
        for (resource, limit) in [(Resource::Core, 0), (Resource::Data, 160 << 20)] {
            // This fails only where the limit is lower already.
            let _ = setrlimit(resource, Rlimit { current: Some(limit), maximum: Some(limit) });
        }
    }
    Ok(fairyfuse::unstable::run_job(stdin().lock(), stdout().lock())?)
}

/// Counts the processor's time, so that a busy machine does not fail a sound template.
#[cfg(target_os = "linux")]
fn wait_out_the_time() {
    use rustix::time::{ClockId, clock_gettime};
    while Duration::try_from(clock_gettime(ClockId::ProcessCPUTime))
        .is_ok_and(|used| used < Duration::from_millis(600))
    {
        std::thread::sleep(Duration::from_millis(50));
    }
}

#[cfg(not(target_os = "linux"))]
fn wait_out_the_time() {
    std::thread::sleep(Duration::from_secs(3));
}
