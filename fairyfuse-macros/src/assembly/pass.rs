//! The unit of work of the `permute` kernel, on every architecture.
//!
//! A *term* is one real plane, or `U` or `W` of one complex stage. One token goes through a run of tiles like this:
//!
//! ```text
//! for each block of 128 columns:              unrolled by `full`
//!     for each tile of 64 outputs:
//!         for each term:                      several in one pass, where registers allow
//!             look up and add the sums that the term's bits select
//!             scale the totals and add them to the tile's sums
//! ```
//!
//! A *batch* of tokens takes one block at a time. They share one read of the weights, and one decoding of their bits:
//!
//! ```text
//! for each tile:
//!     for each token:
//!         for each term:
//!             the first token cuts the term's bits into indices and keeps them; the others load them
//!             look up, add and scale, as for a token on its own
//! ```
//!
//! Every token of a batch prefetches its share of the coming weights, so that memory is read all the time.

use fairyfuse_shapes::geometry::{Form, LINE, QUARTER_LINES};
use fairyfuse_shapes::tables::{HEADER_TOTALS, HEADER_UNITS};

/// Whose input a pass looks up, which says where its indices come from.
#[derive(Clone, Copy, PartialEq)]
pub enum Token {
    /// The only one. Indices are cut out of the lines.
    Only,
    /// The first of a batch, which also keeps the indices.
    First,
    /// A later one, which loads those.
    Later,
}

/// Straight-line code for some terms of one tile in one block.
#[derive(Clone, Copy)]
pub struct Pass {
    pub form: Form,
    pub terms: usize,
    pub quarters: usize,
    /// Where the block's header lies, from the pointer to the tables.
    pub header: usize,
    pub token: Token,
}

impl Pass {
    /// Of one term, with the header at the pointer.
    pub fn single(form: Form, quarters: usize, token: Token) -> Self {
        Self { form, terms: 1, quarters, header: 0, token }
    }

    pub fn lines(self) -> usize {
        self.quarters * QUARTER_LINES
    }

    /// Where a line lies, from the pointer to the codes.
    pub fn line(self, term: usize, line: usize) -> usize {
        (term * self.lines() + line) * LINE
    }

    /// Whether it prefetches once it has been through `count` lines. The library sizes a batch's steps by this rule.
    pub fn prefetches_at(self, count: usize) -> bool {
        self.token != Token::Later || count.is_multiple_of(2)
    }

    /// Where a term's factors lie, from the pointer to them.
    pub fn factors(self, term: usize) -> usize {
        term * self.form.term_factors() * size_of::<f32>()
    }

    /// Where the unit of a part of the input lies, from the pointer to the tables.
    pub fn unit(self, part: usize) -> usize {
        self.header + HEADER_UNITS + 4 * part
    }

    /// Where the total of a part of the input lies, likewise.
    pub fn total(self, part: usize) -> usize {
        self.header + HEADER_TOTALS + 4 * part
    }
}

/// Which half of a tile's sums gets the real-axis and the imaginary-axis total of `x_re` and of `x_im`.
pub fn halves(part: usize) -> [usize; 2] {
    [part, 1 - part]
}
