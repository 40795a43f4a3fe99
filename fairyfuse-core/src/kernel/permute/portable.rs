//! `permute` in plain Rust: a whole byte picks one of 256 sums, of every part at once.

use std::array::from_fn;
use std::ops::Range;

use super::tables::{Header, Rounded, UNIT_SHIFT, entries};
use crate::kernel::Prepared;
use crate::kernel::layout::{
    BLOCK_COLUMNS, COMPLEX_ROWS, Codes, Form, LINE, LINE_COLUMNS, Piece, Sums, TILE_OUTPUTS, row_of_byte,
};

/// Per line, the sums for 8 bits. An entry has the first part in its low half, and any second one in its high half.
type ByteTables = [[u32; 256]; BLOCK_COLUMNS / LINE_COLUMNS];

pub(super) fn multiply(
    codes: Codes<'_>,
    tiles: Range<usize>,
    blocks: Range<usize>,
    input: Prepared<'_>,
    sums: &mut [Sums],
) {
    // These tables are too large to keep for a whole input, so each run makes them, a block at a time.
    let mut tables = [[0; 256]; BLOCK_COLUMNS / LINE_COLUMNS];
    let tokens = input.tokens();
    for (block, token) in blocks.flat_map(|block| (0..tokens).map(move |token| (block, token))) {
        let input = input.select(token..token + 1).block(block);
        let (header, rounded) = input.split_at(size_of::<Header>());
        let header: Header = bytemuck::pod_read_unaligned(header);
        byte_tables(&bytemuck::pod_read_unaligned(rounded), &mut tables);
        for (tile, sums) in tiles.clone().zip(sums[token..].iter_mut().step_by(tokens)) {
            let piece = codes.piece(tile, block);
            let terms = piece.lines.chunks_exact(codes.layout.lines(block));
            for (lines, factors) in terms.zip(codes.factors.chunks_exact(codes.layout.form.term_factors())) {
                let totals = look_up(lines, &tables);
                match codes.layout.form {
                    Form::Complex => add_complex_term(&totals, &header, factors, sums),
                    Form::Real => add_real_plane(&totals, &header, factors[0], &piece, sums),
                }
            }
        }
    }
}

fn add_complex_term(totals: &[u32; LINE], header: &Header, factors: &[f32], sums: &mut Sums) {
    for part in 0..2 {
        let [real, imaginary] = from_fn(|axis| factors[2 * part + axis] * header.units[part] * UNIT_SHIFT);
        let block_total = i32::from(header.totals[part][0]);
        for byte in 0..COMPLEX_ROWS {
            let [p, q] = [byte, COMPLEX_ROWS + byte].map(|at| i32::from((totals[at] >> (16 * part)) as u16));
            let row = row_of_byte(byte, COMPLEX_ROWS);
            sums[part * COMPLEX_ROWS + row] += (p + q - block_total) as f32 * real;
            sums[(1 - part) * COMPLEX_ROWS + row] += (p - q) as f32 * imaginary;
        }
    }
}

fn add_real_plane(totals: &[u32; LINE], header: &Header, span: f32, piece: &Piece<'_>, sums: &mut Sums) {
    let block_total = i32::from(header.totals[0][0]);
    for (byte, &total) in totals.iter().enumerate() {
        let row = row_of_byte(byte, TILE_OUTPUTS);
        let scale = piece.scales.map_or(1.0, |scales| scales[row].to_f32()) * header.units[0];
        sums[row] += (2 * total as i32 - block_total) as f32 * UNIT_SHIFT * span * scale;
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
