//! `permute` with entries of one byte, so that a lookup is one instruction and not two.
//!
//! Each way leaves the 16-bit totals where its instruction set's lookups of words leave them, and shares their scaling.

mod tally;
mod vpermb;
mod vpshufb;

pub use self::vpermb::VPERMB;
pub use self::vpshufb::{VPSHUFB_256, VPSHUFB_512};
