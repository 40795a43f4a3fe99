//! The loops of the `permute` kernel for one token, which `pass` describes.
//!
//! Beside the operands: `rax` is the tile's sums, `rbx` the term's factors, `r15` counts terms, and
//! `r14` counts blocks or points at the next one's code.

use fairyfuse_shapes::geometry::{
    BLOCK_COLUMNS, BLOCK_SCALE_BYTES, Form, LINE, QUARTER, QUARTERS, RANGE_COLUMNS, SUMS_BYTES,
};
use fairyfuse_shapes::tables::Tables;

use super::STACKED_OPERANDS;
use crate::assembly::pass::{Pass, Token};
use crate::assembly::{Size, Unroll};

/// Where the stack holds a real tile's 64 scales. Most back ends multiply the unit of the block's input into them.
pub const STACKED_SCALES: usize = 512;
/// Where the stack holds the operand `scale_bytes`.
pub const STACKED_SCALE_BYTES: usize = STACKED_OPERANDS;

/// When a pass takes two real planes.
#[derive(Clone, Copy, PartialEq)]
pub enum Pairing {
    None,
    /// They share the loads of their tables.
    InBatches,
    /// Where a layer has only *twins*: two planes of one span, as ternary weights do. They share a total and its scaling.
    Twins,
}

/// What one way of looking sums up contributes.
pub struct Lookup {
    pub tables: Tables,
    /// The most complex terms that a pass can take.
    pub complex_terms: usize,
    pub pairing: Pairing,
    /// Loads the registers that never change.
    pub constants: fn(&mut String),
    /// Looks up and adds, into integer totals.
    pub accumulate: fn(&mut String, Pass),
    /// Adds the totals of complex terms, scaled, to the tile's sums.
    pub scale_complex: fn(&mut String, Pass),
    /// The same for the totals of real planes.
    pub scale_real: fn(&mut String, Pass),
    /// Fills [`STACKED_SCALES`] for rows that have no scales.
    pub stack_unit: fn(&mut String, Pass),
    /// Fills it from the F16 scales at `rdi`.
    pub stack_scales: fn(&mut String, Pass),
}

impl Lookup {
    /// Adds the terms of `pass` to the tile's sums, and moves on to the next terms.
    pub fn pass(&self, text: &mut String, pass: Pass) {
        (self.accumulate)(text, pass);
        match pass.form {
            Form::Complex => (self.scale_complex)(text, pass),
            Form::Real => (self.scale_real)(text, pass),
        }
        let codes = pass.line(pass.terms, 0);
        let factors = pass.factors(pass.terms);
        emit!(text, "add rdi, {codes}", "add rbx, {factors}");
    }

    /// Adds all real planes of a tile: as twins if they are such, and else by the code that `one_by_one` writes. `r13`
    /// counts them, and `r15` is lost.
    pub fn planes(&self, text: &mut String, pass: Pass, one_by_one: impl FnOnce(&mut String)) {
        if self.pairing != Pairing::Twins {
            return one_by_one(text);
        }
        emit!(text, "cmp r13, 2", "jne 23f", "mov r15d, [rbx]", "cmp r15d, [rbx + 4]", "je 24f", "23:");
        one_by_one(text);
        emit!(text, "jmp 25f", "24:");
        self.pass(text, Pass { terms: 2, ..pass });
        emit!(text, "25:");
    }
}

/// Asks for weights further on. `count` is how many lines `pass` has been through.
pub fn prefetch(text: &mut String, pass: Pass, count: usize) {
    let at = count * LINE;
    if pass.token == Token::Only {
        emit!(text, "prefetcht1 [rdi + r11 + {at}]");
    } else if pass.prefetches_at(count) {
        emit!(text, "prefetcht1 [rdx]", "add rdx, r11");
    }
}

pub fn routine(text: &mut String, lookup: &Lookup, form: Form, size: Option<Size>, unroll: Unroll) {
    if form == Form::Real {
        emit!(text, "mov [rsp + {STACKED_SCALE_BYTES}], rax");
    }
    (lookup.constants)(text);
    let sums_shift = SUMS_BYTES.ilog2();
    emit!(text, "shl rcx, {sums_shift}", "add rcx, rdx"); // The end of the run's sums.
    let mut loops = Loops { text, lookup, form, stages: size.and_then(|size| size.stages) };
    match size {
        Some(size) => loops.known_columns(size, unroll),
        None => loops.any_columns(),
    }
}

struct Loops<'a> {
    text: &'a mut String,
    lookup: &'a Lookup,
    form: Form,
    stages: Option<usize>,
}

impl Loops<'_> {
    fn known_columns(&mut self, size: Size, unroll: Unroll) {
        let (blocks, tail) = size.blocks();
        let mut header = 0;
        if unroll == Unroll::Full {
            // The code for one range of columns is short, and runs again before the weights have evicted it.
            let fetch_code = blocks * BLOCK_COLUMNS > RANGE_COLUMNS;
            emit!(self.text, "9:");
            for block in 1..=blocks {
                // After the last block, the next run starts over.
                let next = if block < blocks || tail > 0 { "8f" } else { "9b" };
                emit!(self.text, "lea r14, [rip + {next}]");
                self.block(QUARTERS, header, fetch_code);
                emit!(self.text, "add rdi, r9", "8:");
                header += self.lookup.tables.block_bytes(self.form);
            }
        } else if blocks > 0 {
            emit!(self.text, "mov r14, {blocks}");
            self.block_loop();
        }
        if tail > 0 {
            emit!(self.text, "mov rdi, r10");
            self.block(tail, header, false);
        }
    }

    fn any_columns(&mut self) {
        let block_shift = BLOCK_COLUMNS.ilog2();
        let tail_mask = BLOCK_COLUMNS - 1;
        emit!(self.text, "mov r14, r12", "shr r14, {block_shift}", "jz 7f");
        self.block_loop();
        emit!(self.text, "7:", "mov rdi, r10", "and r12, {tail_mask}");
        for tail in 1..QUARTERS {
            let columns = tail * QUARTER;
            emit!(self.text, "cmp r12, {columns}", "jne 7f");
            self.block(tail, 0, false);
            emit!(self.text, "7:");
        }
    }

    fn block_loop(&mut self) {
        let tables = self.lookup.tables.block_bytes(self.form);
        emit!(self.text, "2:");
        self.block(QUARTERS, 0, false);
        emit!(self.text, "add rdi, r9", "add rsi, {tables}", "dec r14", "jnz 2b");
    }

    /// One block for every tile of the run, so that its code and its tables stay hot.
    ///
    /// The weights stream through L2 and evict all else, so fully unrolled code would come from memory
    /// each time. With `fetch_code`, each tile asks for a part of the code at `r14`.
    fn block(&mut self, quarters: usize, header: usize, fetch_code: bool) {
        let pass = Pass { form: self.form, terms: 1, quarters, header, token: Token::Only };
        if self.form == Form::Real {
            (self.lookup.stack_unit)(self.text, pass);
        }
        emit!(self.text, "mov rax, rdx", "3:", "mov rbx, r8");
        if fetch_code {
            let share = match self.form {
                Form::Complex => 1024,
                Form::Real => 320,
            };
            for line in (0..share).step_by(LINE) {
                emit!(self.text, "prefetcht1 [r14 + {line}]");
            }
            emit!(self.text, "add r14, {share}");
        }
        match self.form {
            Form::Complex => self.complex_tile(Pass { terms: self.lookup.complex_terms, ..pass }),
            Form::Real => self.real_tile(pass),
        }
        emit!(self.text, "add rax, {SUMS_BYTES}", "cmp rax, rcx", "jne 3b");
    }

    /// The scales of the tile's rows, if it has any in this block, and then each plane.
    fn real_tile(&mut self, pass: Pass) {
        emit!(self.text, "cmp qword ptr [rsp + {STACKED_SCALE_BYTES}], 0", "je 5f");
        for line in (0..BLOCK_SCALE_BYTES).step_by(LINE) {
            emit!(self.text, "prefetcht1 [rdi + r11 + {line}]");
        }
        (self.lookup.stack_scales)(self.text, pass);
        emit!(self.text, "add rdi, {BLOCK_SCALE_BYTES}", "5:");
        self.lookup.planes(self.text, pass, |text| {
            emit!(text, "mov r15, r13", "4:");
            self.lookup.pass(text, pass);
            emit!(text, "dec r15", "jnz 4b");
        });
    }

    /// The two terms of each stage, in passes like `widest` as far as they go.
    fn complex_tile(&mut self, widest: Pass) {
        let most = widest.terms;
        match self.stages.map(|stages| (2 * stages / most, 2 * stages % most)) {
            Some((passes, rest)) => {
                if passes > 1 {
                    emit!(self.text, "mov r15, {passes}", "4:");
                    self.pass(widest);
                    emit!(self.text, "dec r15", "jnz 4b");
                } else if passes == 1 {
                    self.pass(widest);
                }
                if rest > 0 {
                    self.pass(Pass { terms: rest, ..widest });
                }
            }
            None => {
                emit!(self.text, "lea r15, [r13 + r13]", "jmp 5f", "4:");
                self.pass(widest);
                emit!(self.text, "5:", "sub r15, {most}", "jae 4b");
                if most > 2 {
                    emit!(self.text, "test r15, 2", "jz 6f");
                    self.pass(Pass { terms: 2, ..widest });
                    emit!(self.text, "6:");
                }
            }
        }
    }

    fn pass(&mut self, pass: Pass) {
        self.lookup.pass(self.text, pass);
    }
}
