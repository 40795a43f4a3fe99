//! Times the operations of a pass, when a benchmark asks.

use std::time::{Duration, Instant};

/// What a pass spends its time on. A projection includes the norm or the activation that makes its input.
#[derive(Clone, Copy, Debug)]
pub enum Operation {
    /// The embedding and the residual additions.
    Residual,
    /// The Q, K and V projections.
    Qkv,
    /// RoPE, the cache and attention itself, or the rule of DeltaNet.
    Attention,
    /// The output projection.
    Output,
    /// The gate and up projections.
    Up,
    /// The down projection.
    Down,
    /// The last norm and the head.
    Head,
}

/// Adds up time by operation, once it has totals to add to.
#[derive(Default)]
pub(crate) struct Stopwatch {
    pub totals: Option<[Duration; 7]>,
    last: Option<Instant>,
}

impl Stopwatch {
    pub fn start(&mut self) {
        self.last = self.totals.map(|_| Instant::now());
    }

    pub fn lap(&mut self, operation: Operation) {
        if let (Some(totals), Some(last)) = (&mut self.totals, &mut self.last) {
            let now = Instant::now();
            totals[operation as usize] += now - std::mem::replace(last, now);
        }
    }
}
