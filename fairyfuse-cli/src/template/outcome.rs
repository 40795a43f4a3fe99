//! Tells a template that went past a limit from a process that crashed.

use std::io;
use std::process::Output;

/// The status with which the child exits when its time is up.
pub const OUT_OF_TIME: i32 = 124;
/// What Rust's runtime prints when memory or the stack runs out.
const EXHAUSTION: [&str; 3] = ["memory allocation of", "capacity overflow", "overflowed its stack"];

/// What a job's process answered, or `None` if it went past a limit, or else what ended it.
pub fn of(output: &Output) -> io::Result<Option<Result<String, String>>> {
    if let Ok(answer) = serde_json::from_slice(&output.stdout) {
        return Ok(Some(answer));
    }
    let last_words = String::from_utf8_lossy(&output.stderr);
    if output.status.code() == Some(OUT_OF_TIME) || EXHAUSTION.iter().any(|words| last_words.contains(words))
    {
        return Ok(None);
    }
    let last_words = last_words.split_whitespace().collect::<Vec<_>>().join(" ");
    Err(io::Error::other(format!("it crashed ({}) {last_words:.300}", output.status).trim_end()))
}

/// Outside a Rust program, nothing announces that the stack has overflowed. The system only ends the process.
#[cfg(unix)]
pub fn is_silent_overflow(output: &Output) -> bool {
    use rustix::process::Signal;
    let signal = std::os::unix::process::ExitStatusExt::signal(&output.status);
    [Signal::SEGV, Signal::BUS].into_iter().any(|it| signal == Some(it.as_raw()))
}

#[cfg(not(unix))]
pub fn is_silent_overflow(output: &Output) -> bool {
    const STATUS_STACK_OVERFLOW: u32 = 0xC000_00FD;
    output.status.code() == Some(STATUS_STACK_OVERFLOW.cast_signed())
}

#[cfg(all(test, unix))]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn only_a_limit_is_reported_as_one() {
        let after = |script: &str| of(&Command::new("sh").args(["-c", script]).output().unwrap());
        assert_eq!(after("exit 124").unwrap(), None);
        assert!(after("kill -KILL $$").unwrap_err().to_string().contains("SIGKILL"));
        assert!(after("echo panicked here >&2; exit 101").unwrap_err().to_string().contains("panicked here"));
    }
}
