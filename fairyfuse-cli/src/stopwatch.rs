//! How fast a reply was.

use std::time::Instant;

use fairyfuse::{FinishReason, Generation, Token};

/// Times a reply. Its first step runs the prompt, and each later one a token.
pub struct Stopwatch {
    start: Instant,
    /// The tokens of the prompt that run.
    prompt: usize,
    /// Those that need not.
    reused: usize,
    reply: usize,
    drafted: usize,
    /// When each step that chose a token ended.
    seconds: Vec<f64>,
}

impl Stopwatch {
    pub fn start(generation: &Generation<'_, '_>) -> Self {
        let (prompt, reused) = (generation.prompt().len() - generation.reused(), generation.reused());
        Self { start: Instant::now(), prompt, reused, reply: 0, drafted: 0, seconds: Vec::new() }
    }

    pub fn lap(
        &mut self,
        generation: &Generation<'_, '_>,
        token: Option<Token>,
        finish: Option<FinishReason>,
    ) {
        self.drafted = generation.drafted();
        self.reply += usize::from(token.is_some());
        if token.is_some() || finish == Some(FinishReason::Stop) {
            self.seconds.push(self.start.elapsed().as_secs_f64());
        }
    }

    /// The tokens per second of the prompt and of the reply. What was not timed is zero.
    pub fn speeds(&self) -> (f64, f64) {
        let prompt = self.prompt as f64;
        match self.seconds[..] {
            [] => (0.0, 0.0),
            [first] => (prompt / first, 0.0),
            [first, .., last] => (prompt / first, (self.seconds.len() - 1) as f64 / (last - first)),
        }
    }
}

impl std::fmt::Display for Stopwatch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { prompt, reused, reply, drafted, .. } = self;
        let (prefill, decode) = self.speeds();
        write!(
            f,
            "prompt: {prompt} tokens, {prefill:.1} tokens/s; reply: {reply} tokens, {decode:.1} tokens/s"
        )?;
        if *drafted > 0 {
            write!(f, ", {drafted} of them drafted")?;
        }
        if *reused > 0 { write!(f, "; {reused} more of the prompt were cached") } else { Ok(()) }
    }
}
