//! Vectors of 16 floats, on every instruction set.
//!
//! Code outside the generated kernels is written once against [`Simd`] and compiled for each set. The
//! width is the same everywhere, so all vector instruction sets add in the same order and agree to the bit.

/// Declares a token type that exists only if the CPU has the listed features. The one list serves both
/// to detect the features and to compile for them.
#[cfg(vectors)]
macro_rules! token {
    ($(#[$documentation:meta])* $name:ident: $($feature:tt),+) => {
        $(#[$documentation])*
        #[derive(Clone, Copy)]
        pub(crate) struct $name(());

        impl $name {
            /// The token, or the features that are missing.
            pub fn detect() -> Result<Self, Vec<&'static str>> {
                #[cfg(neon)]
                use std::arch::is_aarch64_feature_detected as is_detected;
                #[cfg(x86)]
                use std::arch::is_x86_feature_detected as is_detected;

                let mut missing = Vec::new();
                $(if !is_detected!($feature) { missing.push($feature); })+
                if missing.is_empty() { Ok(Self(())) } else { Err(missing) }
            }

            /// Compiles `code`, and all that is inlined into it, for these features.
            #[inline(always)]
            #[allow(dead_code, reason = "some tokens only guard a routine of their own")]
            pub fn vectorize<R>(self, code: impl FnOnce() -> R) -> R {
                $(#[target_feature(enable = $feature)])+
                fn with_features<R>(code: impl FnOnce() -> R) -> R {
                    code()
                }
                // SAFETY: only `detect` makes a token, and it found every one of these features.
                unsafe { with_features(code) }
            }
        }
    };
}

/// Implements methods of [`Simd`] by intrinsics.
#[cfg(vectors)]
macro_rules! intrinsics {
    ($(fn $name:ident($($argument:ident: $kind:ty),*) -> $output:ty = $body:expr;)+) => {$(
        #[inline(always)]
        fn $name(self, $($argument: $kind),*) -> $output {
            // SAFETY: `self` proves the features. Vectors and arrays are plain data of equal size.
            unsafe { $body }
        }
    )+};
}

/// Implements `Products::run` for a token.
#[cfg(vectors)]
macro_rules! run_with_features {
    () => {
        #[inline(always)]
        fn run(self, code: impl FnOnce(Self::Lanes)) {
            self.vectorize(
                #[inline(always)]
                || code(self.into()),
            );
        }
    };
}

/// Evaluates `$body` with `$simd` bound to the token of `$cpu`, compiled for its instruction set.
/// Functions that it calls must be `#[inline(always)]` to be compiled likewise.
macro_rules! dispatch {
    ($cpu:expr, |$simd:ident| $body:expr) => {
        match $cpu {
            #[cfg(x86)]
            Cpu::Avx512($simd) => $simd.vectorize(
                #[inline(always)]
                || $body,
            ),
            #[cfg(x86)]
            Cpu::Avx2($simd) => $simd.vectorize(
                #[inline(always)]
                || $body,
            ),
            #[cfg(neon)]
            Cpu::Neon($simd) => $simd.vectorize(
                #[inline(always)]
                || $body,
            ),
            Cpu::Portable($simd) => $body,
        }
    };
}

pub(super) mod lanes;
mod portable;

use fairyfuse_shapes::geometry::BLOCK_COLUMNS;
use half::{bf16, f16};
pub(super) use portable::Portable;

pub(super) const LANES: usize = 16;
/// Adding this to a float within ±2^22 leaves the nearest integer in its low bits. Taking it off again gives that integer.
pub(crate) const ROUND: f32 = 12_582_912.0;
/// The least scale for rounding to bytes, whose inverse is still finite.
pub(super) const TINY: f32 = 1e-30;

pub(super) trait Simd: Copy {
    type Vector: Copy;

    /// Whether the registers hold 32 vectors, and not just 8.
    const WIDE: bool;

    fn splat(self, value: f32) -> Self::Vector;
    fn load(self, values: &[f32; LANES]) -> Self::Vector;
    fn load_f16(self, values: &[f16; LANES]) -> Self::Vector;
    fn load_bf16(self, values: &[bf16; LANES]) -> Self::Vector;
    fn to_array(self, a: Self::Vector) -> [f32; LANES];
    fn to_f16(self, a: Self::Vector) -> [f16; LANES];
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn sub(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn mul(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn div(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// `a * b + c`.
    fn mul_add(self, a: Self::Vector, b: Self::Vector, c: Self::Vector) -> Self::Vector;
    /// The larger of each pair, or `b` where either is NaN.
    fn max(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// The smaller of each pair, or `b` where either is NaN.
    fn min(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// `yes` in the lanes where `a` is at least `b`, and else `no`.
    fn if_at_least(
        self,
        a: Self::Vector,
        b: Self::Vector,
        yes: Self::Vector,
        no: Self::Vector,
    ) -> Self::Vector;
    /// Moves the low 9 bits of each lane into its sign and exponent.
    fn bits_to_exponent(self, a: Self::Vector) -> Self::Vector;
    /// Exchanges the lanes that lie `distance` apart, which is 1, 2, 4 or 8.
    fn exchange(self, a: Self::Vector, distance: usize) -> Self::Vector;
    /// Adds lanes 8 apart, then 4, 2 and 1.
    fn sum(self, a: Self::Vector) -> f32;
    fn largest(self, a: Self::Vector) -> f32;

    #[inline(always)]
    fn abs(self, a: Self::Vector) -> Self::Vector {
        self.max(a, self.sub(self.splat(0.0), a))
    }

    /// Lanes 0 and 1 both get their sum, and so on.
    #[inline(always)]
    fn pair_sums(self, a: Self::Vector) -> Self::Vector {
        self.add(a, self.exchange(a, 1))
    }

    #[inline(always)]
    fn load_i32(self, values: &[i32; LANES]) -> Self::Vector {
        let mut floats = [0.0; LANES];
        floats.iter_mut().zip(values).for_each(|(float, &value)| *float = value as f32);
        self.load(&floats)
    }

    /// The nearest integers, for lanes within ±2^22.
    #[inline(always)]
    fn round_to_i32(self, a: Self::Vector) -> [i32; LANES] {
        let mut integers: [i32; LANES] = bytemuck::cast(self.to_array(self.add(a, self.splat(ROUND))));
        integers.iter_mut().for_each(|bits| *bits = bits.wrapping_sub(ROUND.to_bits() as i32));
        integers
    }

    /// Loads up to 16 values, and fills the other lanes with `rest`.
    #[inline(always)]
    fn load_some(self, values: &[f32], rest: f32) -> Self::Vector {
        if let Some(whole) = values.first_chunk() {
            return self.load(whole);
        }
        let mut padded = [rest; LANES];
        padded[..values.len()].copy_from_slice(values);
        self.load(&padded)
    }

    /// Loads up to a block of values, and fills the other lanes with zero.
    #[inline(always)]
    fn load_block(self, values: &[f32]) -> [Self::Vector; BLOCK_COLUMNS / LANES] {
        let mut padded;
        let whole = match values.first_chunk::<BLOCK_COLUMNS>() {
            Some(whole) => whole,
            None => {
                padded = [0.0; BLOCK_COLUMNS];
                padded[..values.len()].copy_from_slice(values);
                &padded
            }
        };
        let mut vectors = [self.splat(0.0); _];
        for (vector, values) in vectors.iter_mut().zip(whole.as_chunks().0) {
            *vector = self.load(values);
        }
        vectors
    }

    /// Stores as many lanes as `out` has room for.
    #[inline(always)]
    fn store_some(self, a: Self::Vector, out: &mut [f32]) {
        match out.first_chunk_mut() {
            Some(whole) => *whole = self.to_array(a),
            None => out.copy_from_slice(&self.to_array(a)[..out.len()]),
        }
    }

    /// `e` to the power of each lane, within 2 ulp. Below -88 it is exactly zero.
    #[inline(always)]
    fn exp(self, x: Self::Vector) -> Self::Vector {
        // Adding this leaves the nearest integer, plus the exponent's bias, in a float's low bits.
        const BIAS: f32 = ROUND + 127.0;
        // ln 2 in two parts, the first so short that its product with the integer is exact.
        const LN_2: [f32; 2] = [355.0 / 512.0, -2.121_944_4e-4];
        let x = self.min(self.splat(88.0), self.max(self.splat(-88.0), x));
        let biased = self.mul_add(x, self.splat(std::f32::consts::LOG2_E), self.splat(BIAS));
        let n = self.sub(biased, self.splat(BIAS));
        let rest = self.mul_add(n, self.splat(-LN_2[1]), self.mul_add(n, self.splat(-LN_2[0]), x));
        let mut series = self.splat(1.0 / 5040.0);
        for factorial in [720.0, 120.0, 24.0, 6.0, 2.0, 1.0, 1.0] {
            series = self.mul_add(series, rest, self.splat(1.0 / factorial));
        }
        self.mul(series, self.bits_to_exponent(biased))
    }
}

/// Asks for the cache line at `offset` bytes from the start of `data`, which may lie past its end.
#[inline(always)]
pub(super) fn prefetch<T>(data: &[T], offset: usize) {
    let address = data.as_ptr().cast::<u8>().wrapping_add(offset);
    #[cfg(x86)]
    super::x86::prefetch(address);
    #[cfg(neon)]
    super::neon::prefetch(address);
    let _ = address;
}
