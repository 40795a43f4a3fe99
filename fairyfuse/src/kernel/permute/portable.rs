//! `permute` in plain Rust: a whole byte picks one of 256 sums, of `x_re` and `x_im` at once.

use std::array::from_fn;

use super::tables::{Header, Rounded, entries};
use crate::kernel::layout::{BLOCK, Codes, LINE, Sums, TILE, row_of_byte};

/// Per line, the sums for 8 bits, with `x_re` in the low half of an entry and `x_im` in the high half.
type ByteTables = [[u32; 256]; BLOCK / 8];

pub(super) fn multiply(codes: Codes<'_>, first: usize, input: &[u8], sums: &mut [Sums]) {
    // These tables are too large to keep for a whole input, so each run makes them, a block at a time.
    let mut tables = [[0; 256]; BLOCK / 8];
    for (block, input) in input.chunks_exact(size_of::<Header>() + size_of::<Rounded>()).enumerate() {
        let (header, rounded) = input.split_at(size_of::<Header>());
        let header: Header = bytemuck::pod_read_unaligned(header);
        byte_tables(&bytemuck::pod_read_unaligned(rounded), &mut tables);
        for (tile, sums) in (first..).zip(sums.iter_mut()) {
            let lines = codes.bytes[codes.layout.piece(tile, block)].as_chunks::<LINE>().0;
            for (lines, factors) in lines.chunks_exact(codes.layout.lines(block)).zip(codes.factors) {
                let totals = look_up(lines, &tables);
                for part in 0..2 {
                    let [real, imaginary] =
                        from_fn(|axis| factors[2 * part + axis] * header.units[part] * 65536.0);
                    for byte in 0..TILE {
                        let [p, q] =
                            [byte, TILE + byte].map(|at| i32::from((totals[at] >> (16 * part)) as u16));
                        sums[part][row_of_byte(byte)] +=
                            (p + q - i32::from(header.totals[part][0])) as f32 * real;
                        sums[1 - part][row_of_byte(byte)] += (p - q) as f32 * imaginary;
                    }
                }
            }
        }
    }
}

fn byte_tables(rounded: &Rounded, tables: &mut ByteTables) {
    for (line, table) in tables.iter_mut().enumerate() {
        let [low, high] = [8 * line, 8 * line + 4].map(|first| {
            let [re, im] =
                [0, 1].map(|part| entries::<4, 16>(from_fn(|column| rounded[part][first + column])));
            from_fn::<u32, 16, _>(|at| re[at] as u32 | (im[at] as u32) << 16)
        });
        for (sixteen, high) in table.as_chunks_mut::<16>().0.iter_mut().zip(high) {
            *sixteen = low.map(|low| low + high);
        }
    }
}

fn look_up(lines: &[[u8; LINE]], tables: &ByteTables) -> [u32; LINE] {
    let mut totals = [0; LINE];
    for (lines, tables) in lines.as_chunks::<4>().0.iter().zip(tables.as_chunks::<4>().0) {
        for (byte, total) in totals.iter_mut().enumerate() {
            *total += (0..4).map(|line| tables[line][usize::from(lines[line][byte])]).sum::<u32>();
        }
    }
    totals
}
