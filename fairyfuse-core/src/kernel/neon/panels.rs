//! Expands a block of a tile into 8-bit weights.
//!
//! The bits that a weight has in four planes are gathered into a nibble, which picks its value from a table. NEON's
//! structured loads and stores do the shuffling: a load puts a line's rows in order, and a store interleaves four columns.

use std::arch::aarch64::*;

use bytemuck::cast;

use crate::kernel::int8::Ahead;
use crate::kernel::int8::complex::IntegerScales;
use crate::kernel::int8::dot::{ComplexPanel, RealPanel};
use crate::kernel::int8::real::{Heights, NIBBLE_PLANES};
use crate::kernel::layout::LINE;

/// A vector for each of four planes, columns, or sixteens of rows.
type Four = [uint8x16_t; 4];

#[target_feature(enable = "neon")]
pub fn expand_planes(panel: &mut RealPanel, lines: &[[u8; LINE]], ahead: &mut Ahead<'_>, heights: &Heights) {
    let count = lines.len() / heights.planes;
    for (index, (lines, &table)) in lines.chunks(NIBBLE_PLANES * count).zip(&heights.tables).enumerate() {
        for (line, steps) in panel.as_chunks_mut::<2>().0.iter_mut().take(count).enumerate() {
            ahead.fetch(NIBBLE_PLANES);
            let planes = [0, 1, 2, 3].map(|plane| sort_bytes(lines.get(plane * count + line)));
            for sixteen in 0..4 {
                let nibbles = gather(planes.map(|plane| plane[sixteen]));
                for (step, nibbles) in steps.iter_mut().zip(nibbles) {
                    store(&mut step.0[sixteen], look_up(cast(table), nibbles), index == 0);
                }
            }
        }
    }
}

#[target_feature(enable = "neon")]
pub fn expand_stages(
    panel: &mut ComplexPanel,
    lines: &[[u8; LINE]],
    ahead: &mut Ahead<'_>,
    scales: &IntegerScales,
) {
    let count = lines.len() / scales.terms;
    for (index, (lines, &values)) in lines.chunks(4 * count).zip(&scales.values).enumerate() {
        let [u_re, u_im, w_re, w_im]: Four = cast(values);
        for line in 0..count {
            ahead.fetch(4);
            let terms = [0, 1, 2, 3].map(|term| sort_bytes(lines.get(term * count + line)));
            for half in 0..2 {
                let u = gather(cast([p_and_q(terms[0], half), p_and_q(terms[2], half)]));
                let w = gather(cast([p_and_q(terms[1], half), p_and_q(terms[3], half)]));
                for (step, (u, w)) in (line % 4 * 2..).zip(u.into_iter().zip(w)) {
                    let [u_re, u_im] = [look_up(u_re, u), look_up(u_im, u)];
                    let [w_re, w_im] = [look_up(w_re, w), look_up(w_im, w)];
                    // The slices of `x_re` and `x_im`, each with the rows of `y_re` and then of `y_im`.
                    let weights =
                        [[add(u_re, w_re), add(w_im, u_im)], [subtract(w_im, u_im), subtract(u_re, w_re)]];
                    for (slice, [y_re, y_im]) in panel[line / 4 * 2..].iter_mut().zip(weights) {
                        store(&mut slice[step].0[half], y_re, index == 0);
                        store(&mut slice[step].0[2 + half], y_im, index == 0);
                    }
                }
            }
        }
    }
}

/// Vector `b` gets byte `b` of each four. A missing line counts as zeros.
#[inline]
#[target_feature(enable = "neon")]
fn sort_bytes(line: Option<&[u8; LINE]>) -> Four {
    // SAFETY: it reads the 64 bytes of a line.
    let uint8x16x4_t(a, b, c, d) = unsafe { vld4q_u8(line.unwrap_or(&[0; LINE]).as_ptr()) };
    [a, b, c, d]
}

/// One `half` of a complex term's rows, from vectors that each have eight rows of `p` and then of `q`.
#[inline]
#[target_feature(enable = "neon")]
fn p_and_q(sorted: Four, half: usize) -> [uint8x16_t; 2] {
    let [first, second]: [uint64x2_t; 2] = cast([sorted[2 * half], sorted[2 * half + 1]]);
    cast([vzip1q_u64(first, second), vzip2q_u64(first, second)])
}

/// Turns four planes of 8 columns into the nibbles of the first four columns, and those of the last four.
#[inline]
#[target_feature(enable = "neon")]
fn gather([a, b, c, d]: Four) -> [Four; 2] {
    let [a, b] = swap_bits::<1>(a, b, 0x55);
    let [c, d] = swap_bits::<1>(c, d, 0x55);
    let [a, c] = swap_bits::<2>(a, c, 0x33);
    let [b, d] = swap_bits::<2>(b, d, 0x33);
    let both = [a, b, c, d];
    [both.map(|both| vandq_u8(both, vdupq_n_u8(0x0F))), both.map(|both| vshrq_n_u8::<4>(both))]
}

/// Exchanges the bits of `b` under `mask` for those of `a` that lie `BY` places higher.
#[inline]
#[target_feature(enable = "neon")]
fn swap_bits<const BY: i32>(a: uint8x16_t, b: uint8x16_t, mask: u8) -> [uint8x16_t; 2] {
    let mask = vdupq_n_u8(mask);
    [vbslq_u8(mask, a, vshlq_n_u8::<BY>(b)), vbslq_u8(mask, vshrq_n_u8::<BY>(a), b)]
}

#[inline]
#[target_feature(enable = "neon")]
fn look_up(table: uint8x16_t, nibbles: Four) -> Four {
    nibbles.map(|nibbles| vqtbl1q_u8(table, nibbles))
}

#[inline]
#[target_feature(enable = "neon")]
fn add(a: Four, b: Four) -> Four {
    std::array::from_fn(|at| vaddq_u8(a[at], b[at]))
}

#[inline]
#[target_feature(enable = "neon")]
fn subtract(a: Four, b: Four) -> Four {
    std::array::from_fn(|at| vsubq_u8(a[at], b[at]))
}

/// Adds four `columns` to sixteen rows of a step. The `first` replace what was there.
#[inline]
#[target_feature(enable = "neon")]
fn store(rows: &mut [i8; LINE], columns: Four, first: bool) {
    let [a, b, c, d] = if first { columns } else { add(columns, sort_bytes(Some(bytemuck::cast_ref(rows)))) };
    // SAFETY: it writes the 64 bytes of `rows`.
    unsafe { vst4q_u8(rows.as_mut_ptr().cast(), uint8x16x4_t(a, b, c, d)) };
}
