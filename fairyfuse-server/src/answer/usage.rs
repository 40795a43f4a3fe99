//! What an answer has cost.

use std::time::Duration;

use serde_json::{Value, json};

/// Counts of tokens, and times.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub prompt: usize,
    pub cached: usize,
    pub completion: usize,
    /// Of the completion.
    pub reasoning: usize,
    /// The wait for the model to be loaded.
    pub loading: Duration,
    /// From then to the first token, and from that to the last.
    pub reading: Duration,
    pub writing: Duration,
}

impl Usage {
    /// The time of all tokens of the completion at their pace, though the first came with the prompt.
    pub fn writing_all(&self) -> Duration {
        self.writing.mul_f64(self.completion as f64 / self.completion.saturating_sub(1).max(1) as f64)
    }

    /// As llama-server has them.
    pub fn timings(&self) -> Value {
        let mut timings = json!({"cache_n": self.cached});
        for (phase, tokens, time) in [
            ("prompt", self.prompt - self.cached, self.reading),
            ("predicted", self.completion, self.writing_all()),
        ] {
            let milliseconds = 1e3 * time.as_secs_f64();
            timings[format!("{phase}_n")] = json!(tokens);
            timings[format!("{phase}_ms")] = json!(milliseconds);
            timings[format!("{phase}_per_token_ms")] = json!(milliseconds / tokens.max(1) as f64);
            timings[format!("{phase}_per_second")] =
                json!(if time.is_zero() { 0.0 } else { 1e3 * tokens as f64 / milliseconds });
        }
        timings
    }
}
