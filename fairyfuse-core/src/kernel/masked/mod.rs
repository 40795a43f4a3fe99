//! The paper's kernel: additions and subtractions of F32 activations, with no rounding of the input.

mod complex;
mod real;

pub(crate) use complex::{repack_tile, tile_bytes};

use super::Cpu;
use super::layout::{Codes, Form, Layout, Sums};

/// Bytes of one input, in the form that the kernel reads.
pub(crate) fn input_bytes(layout: Layout) -> usize {
    match layout.form {
        Form::Complex => complex::chunks(layout) * size_of::<complex::Chunk>(),
        Form::Real => layout.columns * size_of::<f32>(),
    }
}

/// Puts `x` into that form. Missing columns count as zero.
pub(crate) fn prepare(layout: Layout, x: &[f32], out: &mut [u8]) {
    match layout.form {
        Form::Complex => complex::build_chunks(layout.parts(x), bytemuck::cast_slice_mut(out)),
        Form::Real => {
            let (values, padding) = bytemuck::cast_slice_mut::<u8, f32>(out).split_at_mut(x.len());
            values.copy_from_slice(x);
            padding.fill(0.0);
        }
    }
}

/// Sets `sums` to the products of a prepared input and as many tiles, from tile `first` on. Complex stages
/// must have been through [`repack_tile`].
#[inline]
pub(crate) fn multiply(cpu: Cpu, codes: Codes<'_>, first: usize, input: &[u8], sums: &mut [Sums]) {
    match codes.layout.form {
        Form::Complex => complex::multiply(cpu, codes, first, bytemuck::cast_slice(input), sums),
        Form::Real => real::multiply(cpu, codes, first, bytemuck::cast_slice(input), sums),
    }
}
