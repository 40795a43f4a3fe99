//! The hidden command in which a chat template runs, with limits on its memory and its time.

use std::io::{BufWriter, Write, stdin, stdout};
use std::time::Duration;

use anyhow::Result;
use fairyfuse::Error;
use fairyfuse::chat::RenderJob;

use super::outcome::OUT_OF_TIME;

pub fn run() -> Result<()> {
    std::thread::Builder::new().spawn(|| {
        wait_out_the_time();
        std::process::exit(OUT_OF_TIME)
    })?;
    #[cfg(target_os = "linux")]
    {
        use rustix::process::{Resource, Rlimit, setrlimit};
        for (resource, limit) in [(Resource::Core, 0), (Resource::Data, 160 << 20)] {
            // This fails only where the limit is lower already.
            let _ = setrlimit(resource, Rlimit { current: Some(limit), maximum: Some(limit) });
        }
    }
    let job: RenderJob = serde_json::from_reader(stdin().lock())?;
    let outcome = job.run().map_err(|error| match error {
        Error::Template(problem) => problem,
        other => other.to_string(),
    });
    let mut output = BufWriter::new(stdout().lock());
    serde_json::to_writer(&mut output, &outcome)?;
    Ok(output.flush()?)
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
