//! The instructions for vectors of bytes.

mod avx2;
mod avx512;
