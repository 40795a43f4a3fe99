//! The `int8` path on binary and ternary weights, which looks sums up where the others multiply.
//!
//! It is `permute` with entries of one byte, so that a lookup is one instruction and not two. The total of a
//! block's entries needs more than a byte, and comes from two results that each fit in one:
//!
//! ```text
//! low  = the sum of the entries, wrapping around     exact, but only modulo 256
//! mean = the mean of pairs, of pairs of those, ...   rounded up at each level
//! ```
//!
//! For `n` entries, `n * mean` is too large by at most `n / 2` for each level. That is less than 256 for two
//! planes, so `low` says by how much.

use bytemuck::{Pod, Zeroable};

use crate::kernel::Cpu;
use crate::kernel::layout::{BLOCK_COLUMNS, Codes, Form};
use crate::kernel::simd::{LANES, Simd};

/// Columns in a lookup.
const BITS: usize = 4;
pub const LOOKUPS: usize = BLOCK_COLUMNS / BITS;
/// What is added to a sum to make it an unsigned entry.
pub const OFFSET: i16 = 128;

/// One block of one token.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct InputBlock {
    pub tables: [[u8; 1 << BITS]; LOOKUPS],
    pub scale: f32,
    padding: [f32; 3],
}

/// Whether `layer` has one plane, or two that can share their totals.
pub fn suits(layer: &Codes<'_>) -> bool {
    layer.layout.form == Form::Real
        && matches!(layer.factors, [first, rest @ ..] if rest.is_empty() || rest == [*first])
}

/// Fills `out` from one block. Missing columns count as zero.
pub fn round_block(cpu: Cpu, block: &[f32], out: &mut InputBlock) {
    /// By column, its sign in each entry. A set bit is negative.
    const SIGNS: [[f32; LANES]; BITS] = {
        let mut signs = [[1.0; LANES]; BITS];
        let mut at = 0;
        while at < BITS * LANES {
            signs[at / LANES][at % LANES] -= 2.0 * ((at % LANES) >> (at / LANES) & 1) as f32;
            at += 1;
        }
        signs
    };
    let mut x = [[0.0; BITS]; LOOKUPS];
    x.as_flattened_mut()[..block.len()].copy_from_slice(block);
    dispatch!(cpu, |simd| {
        let mut reaches = [[0.0; LANES]; 2];
        for (reach, [a, b, c, d]) in reaches.as_flattened_mut().iter_mut().zip(x) {
            *reach = (a.abs() + b.abs()) + (c.abs() + d.abs());
        }
        let [low, high] = [simd.load(&reaches[0]), simd.load(&reaches[1])];
        // NaN spreads to every output, as it would through a dense layer.
        let is_finite = simd.sum(simd.add(low, high)).is_finite();
        out.scale = if is_finite { simd.largest(simd.max(low, high)) / 127.0 } else { f32::NAN };
        let inverse = simd.splat(if out.scale.recip().is_finite() { out.scale.recip() } else { 0.0 });

        let mut entries = [[0; LANES]; LOOKUPS];
        for (columns, entries) in x.iter().zip(&mut entries) {
            let mut sums = simd.splat(0.0);
            for (&x, signs) in columns.iter().zip(&SIGNS) {
                sums = simd.mul_add(simd.splat(x), simd.load(signs), sums);
            }
            *entries = simd.round_to_i32(simd.mul(sums, inverse));
        }
        for (byte, entry) in out.tables.as_flattened_mut().iter_mut().zip(entries.as_flattened()) {
            *byte = entry.wrapping_add(OFFSET.into()) as u8;
        }
    });
}
