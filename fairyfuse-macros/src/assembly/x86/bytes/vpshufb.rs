//! Bytes without VBMI: `vpshufb` picks one of 16 entries, in 256 bits or in 512.
//!
//! A *sweep* goes once through the lines with two tallies. They are the parts of a complex term, which share their
//! indices, or two vectors of real planes, which share their tables. On AVX2 a line has two vectors, so a complex term
//! takes two sweeps. So do twins, with one tally for both planes.

use fairyfuse_shapes::geometry::{Form, LINE};
use fairyfuse_shapes::tables::Tables;

use super::tally::{Tally, Width};
use crate::assembly::pass::{Pass, Token};
use crate::assembly::x86::permute::{Lookup, Pairing, STACKED_SCALES, prefetch};
use crate::assembly::x86::{avx2, avx512};

const TABLES: Tables = Tables::NIBBLE_BYTES;

pub const VPSHUFB_512: Lookup = Lookup {
    tables: TABLES,
    complex_terms: 1,
    pairing: Pairing::InBatches,
    constants: |text| Width::Zmm.constants(text),
    accumulate: |text, pass| accumulate(text, pass, Width::Zmm),
    scale_complex: avx512::scale_complex,
    scale_real: avx512::scale_real,
    stack_unit: avx512::stack_unit,
    stack_scales: avx512::stack_scales,
};

pub const VPSHUFB_256: Lookup = Lookup {
    tables: TABLES,
    complex_terms: 1,
    pairing: Pairing::Twins,
    constants: |text| Width::Ymm.constants(text),
    accumulate: |text, pass| accumulate(text, pass, Width::Ymm),
    scale_complex: |text, pass| avx2::scale_complex(text, pass, load_totals),
    scale_real,
    stack_unit: |text, pass| stack_once(text, pass, false),
    stack_scales: |text, pass| stack_once(text, pass, true),
};

/// The bytes of each line that one register takes.
#[derive(Clone, Copy)]
struct Vector {
    term: usize,
    /// On AVX2, the first 32 bytes or the last.
    half: usize,
}

fn accumulate(text: &mut String, pass: Pass, width: Width) {
    if width == Width::Ymm && pass.terms == 2 {
        return (0..2).for_each(|half| Sweep { text, pass, width }.run_twins(half));
    }
    let halves = if width == Width::Ymm { 2 } else { 1 };
    let vectors: Vec<_> =
        (0..pass.terms).flat_map(|term| (0..halves).map(move |half| Vector { term, half })).collect();
    for vectors in vectors.chunks(2 / pass.form.parts()) {
        Sweep { text, pass, width }.run(vectors);
    }
}

struct Sweep<'a> {
    text: &'a mut String,
    pass: Pass,
    width: Width,
}

impl Sweep<'_> {
    fn run(&mut self, vectors: &[Vector]) {
        let Self { pass, width, .. } = *self;
        let parts = pass.form.parts();
        let mut tallies: Vec<_> = (0..vectors.len() * parts).map(|index| Tally::new(width, index)).collect();
        for lookup in 0..2 * pass.lines() {
            for vector in vectors.iter().filter(|vector| vector.half == 0 && lookup % 2 == 0) {
                prefetch(self.text, pass, lookup / 2 * pass.terms + vector.term);
            }
            match pass.form {
                Form::Complex => self.look_up_parts(lookup, vectors[0], &mut tallies),
                Form::Real => self.look_up_vectors(lookup, vectors, &mut tallies),
            }
        }
        for (index, tally) in tallies.into_iter().enumerate() {
            self.finish(tally, vectors[index / parts], index % parts);
        }
    }

    fn run_twins(&mut self, half: usize) {
        let mut tally = [Tally::of_twins()];
        for lookup in 0..2 * self.pass.lines() {
            if lookup % 2 == 0 {
                prefetch(self.text, self.pass, half * self.pass.lines() + lookup / 2);
            }
            self.look_up_vectors(lookup, &[0, 1].map(|term| Vector { term, half }), &mut tally);
        }
        let [tally] = tally;
        self.finish(tally, Vector { term: 0, half }, 0);
    }

    fn look_up_parts(&mut self, lookup: usize, vector: Vector, tallies: &mut [Tally]) {
        let (v, indices) = (self.width.name(), self.width.scratch(2));
        self.load_indices(indices, vector, lookup);
        for (part, tally) in tallies.iter_mut().enumerate() {
            let entries = tally.next();
            self.load_table(entries, lookup, part);
            emit!(self.text, "vpshufb {v}{entries}, {v}{entries}, {v}{indices}");
            tally.add(self.text);
        }
    }

    fn look_up_vectors(&mut self, lookup: usize, vectors: &[Vector], tallies: &mut [Tally]) {
        let (v, table) = (self.width.name(), self.width.scratch(2));
        self.load_table(table, lookup, 0);
        for (at, &vector) in vectors.iter().enumerate() {
            let tally = &mut tallies[at % tallies.len()];
            let entries = tally.next();
            let indices = if self.pass.token == Token::Later {
                kept(vector, lookup)
            } else {
                self.load_indices(entries, vector, lookup);
                format!("{v}{entries}")
            };
            emit!(self.text, "vpshufb {v}{entries}, {v}{table}, {indices}");
            tally.add(self.text);
        }
    }

    fn load_table(&mut self, register: usize, lookup: usize, part: usize) {
        let at = self.pass.header + TABLES.offset(self.pass.form, lookup, part);
        match self.width {
            Width::Ymm => emit!(self.text, "vbroadcasti128 ymm{register}, [rsi + {at}]"),
            Width::Zmm => emit!(self.text, "vbroadcasti32x4 zmm{register}, [rsi + {at}]"),
        }
    }

    /// Takes a line's low nibbles for an even `lookup`, and its high ones for an odd one.
    fn load_indices(&mut self, register: usize, vector: Vector, lookup: usize) {
        let (v, d) = (self.width.name(), self.width.bitwise());
        let kept = kept(vector, lookup);
        if self.pass.token == Token::Later {
            return emit!(self.text, "vmovups {v}{register}, {kept}");
        }
        let at = self.pass.line(vector.term, lookup / 2) + vector.half * LINE / 2;
        let low_nibbles = if self.width == Width::Ymm { 15 } else { 30 };
        if lookup.is_multiple_of(2) {
            emit!(self.text, "vpand{d} {v}{register}, {v}{low_nibbles}, [rdi + {at}]");
        } else {
            emit!(
                self.text,
                "vpandn{d} {v}{register}, {v}{low_nibbles}, [rdi + {at}]",
                "vpsrlw {v}{register}, {v}{register}, 4",
            );
        }
        if self.pass.token == Token::First {
            emit!(self.text, "vmovups {kept}, {v}{register}");
        }
    }

    fn finish(&mut self, tally: Tally, vector: Vector, part: usize) {
        if self.width == Width::Zmm {
            let totals = 4 * vector.term + 2 * part;
            return tally.finish(self.text, [totals, totals + 1]);
        }
        let totals = [0, 2].map(|index| self.width.scratch(index));
        tally.finish(self.text, totals);
        for (byte, register) in totals.into_iter().enumerate() {
            let at = stacked_totals(part, vector.half, byte);
            emit!(self.text, "vmovdqa [rsp + {at}], ymm{register}");
        }
    }
}

/// Where the first token of a batch keeps its indices.
fn kept(vector: Vector, lookup: usize) -> String {
    let at = TABLES.kept_bytes(vector.term) + lookup * TABLES.index_bytes + vector.half * LINE / 2;
    format!("[r14 + {at}]")
}

/// Where AVX2's totals wait on the stack.
fn stacked_totals(part: usize, half: usize, byte: usize) -> usize {
    32 * (4 * part + 2 * half + byte)
}

fn load_totals(text: &mut String, _: Pass, part: usize, half: usize, first: usize) {
    for (byte, register) in [first, first + 1].into_iter().enumerate() {
        let at = stacked_totals(part, half, byte);
        emit!(text, "vmovdqa ymm{register}, [rsp + {at}]");
    }
}

/// Stacks the rows' scales, or ones. Without the unit in them, they serve every token of a batch.
fn stack_once(text: &mut String, pass: Pass, has_scales: bool) {
    if pass.token == Token::Later {
        return;
    }
    if !has_scales {
        emit!(text, "vpcmpeqd ymm13, ymm13, ymm13", "vpsrld ymm13, ymm13, 31", "vcvtdq2ps ymm13, ymm13");
    }
    for vector in 0..8 {
        let (from, to) = (16 * vector, STACKED_SCALES + 32 * vector);
        if has_scales {
            emit!(text, "vcvtph2ps ymm13, xmmword ptr [rdi + {from}]");
        }
        emit!(text, "vmovaps [rsp + {to}], ymm13");
    }
}

fn scale_real(text: &mut String, pass: Pass) {
    let unit = pass.unit(0);
    emit!(
        text,
        "vbroadcastss ymm14, dword ptr [rbx]",
        "vbroadcastss ymm13, dword ptr [rsi + {unit}]",
        "vmulps ymm14, ymm14, ymm13",
    );
    avx2::add_plane(text, pass, load_totals);
}
