//! The instructions for vectors of bytes: a line in four NEON registers.

use std::arch::aarch64::*;
use std::arch::asm;

use bytemuck::cast;

use super::simd::quarters;
use super::{Neon, Sdot};
use crate::kernel::simd::LANES;
use crate::kernel::simd::lanes::{Lanes, Products};

type Quad = [int32x4_t; 4];

impl Lanes for Neon {
    type Bytes = Quad;

    intrinsics! {
        fn splat_word(word: i32) -> Quad = [vdupq_n_s32(word); 4];
        fn and(a: Quad, b: Quad) -> Quad = quarters!(|q| vandq_s32(a[q], b[q]));
        fn or(a: Quad, b: Quad) -> Quad = quarters!(|q| vorrq_s32(a[q], b[q]));
        fn xor(a: Quad, b: Quad) -> Quad = quarters!(|q| veorq_s32(a[q], b[q]));
        fn shift_left(a: Quad, bits: i32) -> Quad = cast(quarters!(|q| vshlq_u32(cast(a[q]), vdupq_n_s32(bits))));
        fn look_up(table: &[u8; 16], a: Quad) -> Quad = cast(quarters!(|q| vqtbl1q_u8(cast(*table), cast(a[q]))));
        fn add_words(a: Quad, b: Quad) -> Quad = quarters!(|q| vaddq_s32(a[q], b[q]));
        fn words_to_floats(a: Quad) -> [float32x4_t; 4] = quarters!(|q| vcvtq_f32_s32(a[q]));
        fn load_bytes(bytes: &[u8; LANES]) -> [float32x4_t; 4] = {
            let bytes: uint8x16_t = cast(*bytes);
            let halves: [uint16x4_t; 4] = cast([vmovl_u8(vget_low_u8(bytes)), vmovl_high_u8(bytes)]);
            quarters!(|q| vcvtq_f32_u32(vmovl_u16(halves[q])))
        };
        fn low_bytes(a: [float32x4_t; 4]) -> [u8; LANES] =
            cast(vuzp1q_u8(cast(vuzp1q_u16(cast(a[0]), cast(a[1]))), cast(vuzp1q_u16(cast(a[2]), cast(a[3])))));
    }
}

#[inline]
#[target_feature(enable = "neon,dotprod")]
fn sdot(mut totals: int32x4_t, weights: int32x4_t, values: i32) -> int32x4_t {
    // SAFETY: it only computes on registers, and this function has the feature.
    unsafe {
        asm!(
            "sdot {:v}.4s, {:v}.16b, {:v}.4b[0]",
            inout(vreg) totals, in(vreg) weights, in(vreg) values,
            options(pure, nomem, nostack, preserves_flags),
        );
    }
    totals
}

impl Products for Sdot {
    type Lanes = Neon;

    const IS_NARROW: bool = false;
    const TAKES_WIDE: bool = false;

    run_with_features!();

    intrinsics! {
        fn add_products(totals: Quad, weights: Quad, values: i32, _signed: bool) -> Quad =
            quarters!(|q| sdot(totals[q], weights[q], values));
    }
}

impl Products for Neon {
    type Lanes = Self;

    const IS_NARROW: bool = false;
    const TAKES_WIDE: bool = false;

    run_with_features!();

    intrinsics! {
        // Two products fit in 16 bits, since no value is -128.
        fn add_products(totals: Quad, weights: Quad, values: i32, _signed: bool) -> Quad = quarters!(|q| {
            let (weights, values): (int8x16_t, int8x16_t) = (cast(weights[q]), cast(vdupq_n_s32(values)));
            let low = vmull_s8(vget_low_s8(weights), vget_low_s8(values));
            vpadalq_s16(totals[q], vpaddq_s16(low, vmull_high_s8(weights, values)))
        });
    }
}
