//! The instructions for layers on a grid.

mod avx2;
mod avx512;
