//! The loops of the `permute` kernel, which are the same for every instruction set.
//!
//! ```text
//! for each block of 128 columns:              unrolled by `full`
//!     for each tile of 32 rows:
//!         for each term (U or W of a stage):  several in one pass, where registers allow
//!             look up and add the sums that the term's bits select
//!             scale the totals and add them to the tile's sums
//! ```
//!
//! Beside the operands: `rax` is the tile's sums, `rbx` the term's factors, `r15` counts terms, and
//! `r14` counts blocks or points at the next one's code.

mod avx2;
mod avx512;

use super::{Isa, QUARTER, QUARTERS, Size, Unroll};

/// Bytes in a line: planes `p` and `q` of 8 columns, for the 32 rows of a tile.
const LINE: usize = 64;
/// Lines in a quarter of a block.
const LINES: usize = QUARTER / 8;
/// Bytes of a tile's sums: 32 real parts, then 32 imaginary ones.
const SUMS: usize = 256;
/// Bytes of a term's four factors.
const FACTORS: usize = 16;
/// Bytes before a block's first table. They start with the unit of each part, then its total.
const HEADER: usize = 64;
const TOTALS: usize = 8;
/// Bytes of the next block's code that are prefetched per tile.
const CODE_PER_TILE: usize = 1024;

/// What one instruction set contributes.
struct Backend {
    /// The most terms that a pass can take.
    terms: usize,
    /// Bytes of a block's header and tables.
    tables: usize,
    constants: fn(&mut String),
    pass: fn(&mut String, Pass),
}

/// Straight-line code for some terms of one tile in one block.
#[derive(Clone, Copy)]
struct Pass {
    terms: usize,
    quarters: usize,
    /// Where the block's header lies, from `rsi`.
    header: usize,
}

impl Pass {
    fn lines(self) -> usize {
        self.quarters * LINES
    }

    /// Where a line lies, from `rdi`.
    fn line(self, term: usize, line: usize) -> usize {
        (term * self.lines() + line) * LINE
    }
}

pub fn routine(text: &mut String, isa: Isa, size: Option<Size>, unroll: Unroll) {
    let backend = match isa {
        Isa::Avx512 => &avx512::BACKEND,
        Isa::Avx2 => &avx2::BACKEND,
    };
    (backend.constants)(text);
    emit!(text, "shl rcx, 8", "add rcx, rdx"); // The end of the run's sums.
    let mut loops = Loops { text, backend, stages: size.map(|size| size.stages) };
    match size {
        Some(size) => loops.known_columns(size, unroll),
        None => loops.any_columns(),
    }
}

struct Loops<'a> {
    text: &'a mut String,
    backend: &'a Backend,
    stages: Option<usize>,
}

impl Loops<'_> {
    fn known_columns(&mut self, size: Size, unroll: Unroll) {
        let (blocks, tail) = size.blocks();
        let mut header = 0;
        if unroll == Unroll::Full {
            emit!(self.text, "9:");
            for block in 1..=blocks {
                // After the last block, the next run starts over.
                let next = if block < blocks || tail > 0 { "8f" } else { "9b" };
                emit!(self.text, "lea r14, [rip + {next}]");
                self.block(QUARTERS, header, true);
                emit!(self.text, "add rdi, r9", "8:");
                header += self.backend.tables;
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
        emit!(self.text, "mov r14, r12", "shr r14, 7", "jz 7f");
        self.block_loop();
        emit!(self.text, "7:", "mov rdi, r10", "and r12, 127");
        for tail in 1..QUARTERS {
            let columns = tail * QUARTER;
            emit!(self.text, "cmp r12, {columns}", "jne 7f");
            self.block(tail, 0, false);
            emit!(self.text, "7:");
        }
    }

    fn block_loop(&mut self) {
        let tables = self.backend.tables;
        emit!(self.text, "2:");
        self.block(QUARTERS, 0, false);
        emit!(self.text, "add rdi, r9", "add rsi, {tables}", "dec r14", "jnz 2b");
    }

    /// One block for every tile of the run, so that its code and its tables stay hot.
    ///
    /// The weights stream through L2 and evict all else, so fully unrolled code would come from memory
    /// each time. With `fetch_code`, each tile asks for a part of the code at `r14`.
    fn block(&mut self, quarters: usize, header: usize, fetch_code: bool) {
        let widest = Pass { terms: self.backend.terms, quarters, header };
        let most = widest.terms;
        emit!(self.text, "mov rax, rdx", "3:", "mov rbx, r8");
        if fetch_code {
            for line in (0..CODE_PER_TILE).step_by(LINE) {
                emit!(self.text, "prefetcht1 [r14 + {line}]");
            }
            emit!(self.text, "add r14, {CODE_PER_TILE}");
        }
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
        emit!(self.text, "add rax, {SUMS}", "cmp rax, rcx", "jne 3b");
    }

    fn pass(&mut self, pass: Pass) {
        (self.backend.pass)(self.text, pass);
        let (codes, factors) = (pass.line(pass.terms, 0), pass.terms * FACTORS);
        emit!(self.text, "add rdi, {codes}", "add rbx, {factors}");
    }
}

/// Which half of a tile's sums gets the real-axis and the imaginary-axis total of `x_re` and of `x_im`.
fn halves(part: usize) -> [usize; 2] {
    [part, 1 - part]
}
