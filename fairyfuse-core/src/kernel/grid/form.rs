//! What the loops must know of a scheme when they are compiled. One list gives both the loops and the check.

use super::{Levels, Offsets, Scheme};

pub(in crate::kernel) trait Form {
    const BITS: usize;
    const RUN: usize;
    /// The largest byte that a code becomes.
    const MOST: usize;
    const HAS_OFFSETS: bool;

    const HAS_TABLE: bool = Self::MOST >= 1 << Self::BITS;
    /// Whether its bytes reach past a signed one's range. Their zero is then 128.
    const IS_WIDE: bool = Self::MOST > 127;
}

pub(super) struct Of<const BITS: usize, const RUN: usize, const MOST: usize, const HAS_OFFSETS: bool>;

impl<const BITS: usize, const RUN: usize, const MOST: usize, const HAS_OFFSETS: bool> Form
    for Of<BITS, RUN, MOST, HAS_OFFSETS>
{
    const BITS: usize = BITS;
    const RUN: usize = RUN;
    const MOST: usize = MOST;
    const HAS_OFFSETS: bool = HAS_OFFSETS;
}

/// Evaluates `$body` with `$form` as the type for `$scheme`, if there is one.
macro_rules! with_form {
    ($scheme:expr, $form:ident => $body:expr) => {
        with_form!($scheme, $form => $body,
            (2, 16, 3, true),    // Q2_K
            (3, 16, 7, false),   // Q3_K
            (3, 16, 127, false), // IQ1, IQ2
            (4, 16, 31, false),  // NVFP4
            (4, 32, 15, false),  // Q4_0, GPTQ
            (4, 32, 15, true),   // Q4_1, Q4_K, AWQ
            (4, 32, 31, false),  // MXFP4, IQ3_S
            (4, 32, 255, false), // IQ4, IQ3_XXS
            (5, 32, 31, false),  // Q5_0
            (5, 32, 31, true),   // Q5_1, Q5_K
            (6, 16, 63, false),  // Q6_K
            (8, 32, 255, false)  // Q8_0
        )
    };
    ($scheme:expr, $form:ident => $body:expr, $(($($key:literal),+)),+) => {
        match $crate::kernel::grid::form::key($scheme) {
            $(($($key),+) => {
                type $form = $crate::kernel::grid::form::Of<$($key),+>;
                Some($body)
            })+
            _ => None,
        }
    };
}
pub(super) use with_form;

pub(super) fn key(scheme: &Scheme) -> (usize, usize, usize, bool) {
    let most = match scheme.levels {
        Levels::Zero(_) => (1 << scheme.bits) - 1,
        Levels::Table(table) => match (scheme.bits, greatest(table).abs_diff(least(table))) {
            (4, ..=31) => 31,
            (3, ..=127) => 127,
            _ => 255,
        },
    };
    (scheme.bits, scheme.run, most, scheme.offsets != Offsets::None)
}

pub(super) fn exists(scheme: &Scheme) -> bool {
    with_form!(scheme, F => F::BITS).is_some()
}

/// The unsigned byte that each code becomes if the scheme has a table, and the byte that stands for zero.
pub(super) fn bytes<F: Form>(scheme: &Scheme) -> ([u8; 16], i32) {
    match scheme.levels {
        Levels::Zero(zero) => ([0; 16], zero.into()),
        Levels::Table(table) => {
            let zero = if F::IS_WIDE { 128 } else { -i32::from(least(table)) };
            (table.map(|level| (i32::from(level) + zero) as u8), zero)
        }
    }
}

fn least(table: [i8; 16]) -> i8 {
    table.into_iter().fold(i8::MAX, i8::min)
}

fn greatest(table: [i8; 16]) -> i8 {
    table.into_iter().fold(i8::MIN, i8::max)
}
