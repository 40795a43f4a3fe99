//! Sixteen floats in four NEON registers.

use std::arch::aarch64::*;
use std::arch::asm;

use bytemuck::cast;
use half::{bf16, f16};

use super::{Sdot, Smmla};
use crate::kernel::simd::{LANES, Simd};

token!(Neon: "neon");

impl From<Sdot> for Neon {
    fn from(_: Sdot) -> Self {
        Self(())
    }
}

impl From<Smmla> for Neon {
    fn from(_: Smmla) -> Self {
        Self(())
    }
}

type Quad = [float32x4_t; 4];

/// Evaluates `$body` for each of the four registers.
macro_rules! quarters {
    (|$quarter:ident| $body:expr) => { quarters!(|$quarter| $body, 0 1 2 3) };
    (|$quarter:ident| $body:expr, $($index:literal)+) => { [$({ let $quarter = $index; $body }),+] };
}
pub(super) use quarters;

/// Combines the lanes 8 apart, then 4, 2 and 1, as x86-64 does.
macro_rules! reduce {
    ($operation:ident, $a:expr) => {{
        let four = $operation($operation($a[0], $a[2]), $operation($a[1], $a[3]));
        let two = $operation(four, vextq_f32::<2>(four, four));
        vgetq_lane_f32::<0>($operation(two, vrev64q_f32(two)))
    }};
}

#[inline(always)]
fn split<T: bytemuck::Pod>(values: &[T; LANES]) -> [uint16x4_t; 4] {
    cast(*values)
}

/// `b` where either is NaN, which NEON's own maximum does not give.
#[inline]
#[target_feature(enable = "neon")]
fn larger(a: float32x4_t, b: float32x4_t) -> float32x4_t {
    vbslq_f32(vcgtq_f32(a, b), a, b)
}

#[inline]
#[target_feature(enable = "neon")]
fn widen(halves: uint16x4_t) -> float32x4_t {
    let floats;
    // SAFETY: it only converts one register into another.
    unsafe {
        asm!("fcvtl {:v}.4s, {:v}.4h", lateout(vreg) floats, in(vreg) halves, options(pure, nomem, nostack))
    };
    floats
}

#[inline]
#[target_feature(enable = "neon")]
fn narrow(floats: float32x4_t) -> uint16x4_t {
    let halves;
    // SAFETY: it only converts one register into another.
    unsafe {
        asm!("fcvtn {:v}.4h, {:v}.4s", lateout(vreg) halves, in(vreg) floats, options(pure, nomem, nostack))
    };
    halves
}

impl Simd for Neon {
    type Vector = Quad;

    const WIDE: bool = false;

    #[inline(always)]
    fn load(self, values: &[f32; LANES]) -> Quad {
        cast(*values)
    }

    #[inline(always)]
    fn to_array(self, a: Quad) -> [f32; LANES] {
        cast(a)
    }

    intrinsics! {
        fn splat(value: f32) -> Quad = [vdupq_n_f32(value); 4];
        fn load_f16(values: &[f16; LANES]) -> Quad = quarters!(|q| widen(split(values)[q]));
        fn load_bf16(values: &[bf16; LANES]) -> Quad = cast(quarters!(|q| vshll_n_u16::<16>(split(values)[q])));
        fn to_f16(a: Quad) -> [f16; LANES] = cast(quarters!(|q| narrow(a[q])));
        fn add(a: Quad, b: Quad) -> Quad = quarters!(|q| vaddq_f32(a[q], b[q]));
        fn sub(a: Quad, b: Quad) -> Quad = quarters!(|q| vsubq_f32(a[q], b[q]));
        fn mul(a: Quad, b: Quad) -> Quad = quarters!(|q| vmulq_f32(a[q], b[q]));
        fn div(a: Quad, b: Quad) -> Quad = quarters!(|q| vdivq_f32(a[q], b[q]));
        fn mul_add(a: Quad, b: Quad, c: Quad) -> Quad = quarters!(|q| vfmaq_f32(c[q], a[q], b[q]));
        fn max(a: Quad, b: Quad) -> Quad = quarters!(|q| larger(a[q], b[q]));
        fn min(a: Quad, b: Quad) -> Quad = quarters!(|q| vbslq_f32(vcltq_f32(a[q], b[q]), a[q], b[q]));
        fn if_at_least(a: Quad, b: Quad, yes: Quad, no: Quad) -> Quad =
            quarters!(|q| vbslq_f32(vcgeq_f32(a[q], b[q]), yes[q], no[q]));
        fn bits_to_exponent(a: Quad) -> Quad = cast(quarters!(|q| vshlq_n_u32::<23>(vreinterpretq_u32_f32(a[q]))));
        fn exchange(a: Quad, distance: usize) -> Quad = match distance {
            1 => quarters!(|q| vrev64q_f32(a[q])),
            2 => quarters!(|q| vextq_f32::<2>(a[q], a[q])),
            4 => [a[1], a[0], a[3], a[2]],
            _ => [a[2], a[3], a[0], a[1]],
        };
        fn sum(a: Quad) -> f32 = reduce!(vaddq_f32, a);
        fn largest(a: Quad) -> f32 = reduce!(larger, a);
    }
}
