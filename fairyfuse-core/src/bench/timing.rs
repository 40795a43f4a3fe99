//! Times a model, and the plain read of its weights that bounds it.

use std::hint::black_box;
use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::error::Result;
use crate::kernel::{Builtin, KernelSet, vector};
use crate::model::{Context, Model};
use crate::os::Grain;

/// A context that is fed random tokens, and returns the time that they took.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// # let model = fairyfuse::unstable::example_model();
/// let mut bench = fairyfuse::bench::Bench::new(&model)?;
/// println!("{:.1} tokens/s", 32.0 / bench.decode(32)?.as_secs_f64());
/// # Ok::<(), fairyfuse::Error>(())
/// ```
pub struct Bench<'m, K = Builtin> {
    pub(crate) context: Context<'m, K>,
    rng: ChaCha8Rng,
}

impl<'m, K: KernelSet> Bench<'m, K> {
    /// Runs one token, so that the weights are mapped and the threads started.
    pub fn new(model: &'m Model<K>) -> Result<Self> {
        let mut bench = Self { context: model.context(), rng: ChaCha8Rng::seed_from_u64(0) };
        bench.prefill(1)?;
        bench.rewind(0);
        Ok(bench)
    }

    /// Keeps the first `depth` tokens.
    pub fn rewind(&mut self, depth: usize) {
        self.context.rewind(depth);
    }

    /// Adds a prompt of `count` tokens.
    pub fn prefill(&mut self, count: usize) -> Result<Duration> {
        let vocabulary = self.context.model().vocabulary_size() as u32;
        let tokens: Vec<_> = (0..count).map(|_| self.rng.random_range(0..vocabulary)).collect();
        self.context.core.catch_up()?;
        let start = Instant::now();
        self.context.feed(&tokens)?;
        Ok(start.elapsed())
    }

    /// Adds `count` tokens, one at a time.
    pub fn decode(&mut self, count: usize) -> Result<Duration> {
        (0..count).map(|_| self.prefill(1)).sum()
    }

    /// The bytes of weights that a token reads.
    pub fn bytes_per_token(&self) -> usize {
        self.context.core.model.bytes_of_a_token()
    }

    /// Reads those bytes with the same threads, and computes next to nothing.
    pub fn read_weights(&mut self) -> Duration {
        const CHUNK: usize = 1 << 16;
        let executor = &mut self.context.core.state.executor;
        let layers = self.context.core.model.layers_of_a_token();
        let start = Instant::now();
        for bytes in layers.iter().map(|layer| layer.bytes()) {
            let cpu = executor.cpu;
            executor.team.for_ranges(bytes.len().div_ceil(CHUNK), Grain { least: 1, most: 64 }, |chunks| {
                black_box(vector::read(
                    cpu,
                    &bytes[chunks.start * CHUNK..bytes.len().min(chunks.end * CHUNK)],
                ));
            });
        }
        start.elapsed()
    }
}

/// The most memory that this process has had resident, where the system says.
pub fn peak_resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.split_whitespace().next()?;
    Some(kilobytes.parse::<u64>().ok()? * 1024)
}
