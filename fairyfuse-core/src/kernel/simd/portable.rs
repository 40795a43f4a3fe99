//! Sixteen floats in an array, for the compiler to vectorise as it can.

use std::array::from_fn;

use half::{bf16, f16};

use super::{LANES, Simd};

#[derive(Clone, Copy)]
pub(crate) struct Portable;

type Array = [f32; LANES];

/// Implements methods of [`Simd`] lane by lane.
macro_rules! lanewise {
    ($(fn $name:ident($($argument:ident),+) = $body:expr;)+) => {$(
        #[inline(always)]
        fn $name(self, $($argument: Array),+) -> Array {
            from_fn(|lane| { $(let $argument = $argument[lane];)+ $body })
        }
    )+};
}

#[inline(always)]
fn reduce(mut a: Array, operation: impl Fn(f32, f32) -> f32) -> f32 {
    for distance in [8, 4, 2, 1] {
        for lane in 0..distance {
            a[lane] = operation(a[lane], a[lane + distance]);
        }
    }
    a[0]
}

impl Simd for Portable {
    type Vector = Array;

    const WIDE: bool = false;

    #[inline(always)]
    fn splat(self, value: f32) -> Array {
        [value; LANES]
    }

    #[inline(always)]
    fn load(self, values: &Array) -> Array {
        *values
    }

    #[inline(always)]
    fn exchange(self, a: Array, distance: usize) -> Array {
        from_fn(|lane| a[lane ^ distance])
    }

    /// Branch-free, where `half` converts one value at a time.
    #[inline(always)]
    fn load_f16(self, values: &[f16; LANES]) -> Array {
        const REBIAS: f32 = f32::from_bits((127 + 127 - 15) << 23);
        from_fn(|lane| {
            let bits = u32::from(values[lane].to_bits());
            // Infinity and NaN have the largest exponent in either type.
            let exponent = if bits & 0x7C00 == 0x7C00 { 0xFF << 23 } else { 0 };
            f32::from_bits((bits & 0x8000) << 16 | exponent | (bits & 0x7FFF) << 13) * REBIAS
        })
    }

    #[inline(always)]
    fn load_bf16(self, values: &[bf16; LANES]) -> Array {
        from_fn(|lane| f32::from_bits(u32::from(values[lane].to_bits()) << 16))
    }

    #[inline(always)]
    fn to_array(self, a: Array) -> Array {
        a
    }

    #[inline(always)]
    fn to_f16(self, a: Array) -> [f16; LANES] {
        a.map(f16::from_f32)
    }

    lanewise! {
        fn add(a, b) = a + b;
        fn sub(a, b) = a - b;
        fn mul(a, b) = a * b;
        fn div(a, b) = a / b;
        // Without the instruction, a fused multiply-add is a slow library call.
        fn mul_add(a, b, c) = if cfg!(target_arch = "aarch64") { a.mul_add(b, c) } else { a * b + c };
        fn max(a, b) = if a > b { a } else { b };
        fn min(a, b) = if a < b { a } else { b };
        fn if_at_least(a, b, yes, no) = if a >= b { yes } else { no };
        fn bits_to_exponent(a) = f32::from_bits(a.to_bits() << 23);
    }

    #[inline(always)]
    fn sum(self, a: Array) -> f32 {
        reduce(a, |a, b| a + b)
    }

    #[inline(always)]
    fn largest(self, a: Array) -> f32 {
        reduce(a, f32::max)
    }
}
