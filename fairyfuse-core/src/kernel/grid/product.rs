//! Multiplies one tile by some tokens.
//!
//! ```text
//! for each run of columns:
//!     total = Σ byte × input − zero × Σ input         in integers
//!     sum  += total × the input's scale × scale − offset × Σ input
//! ```
//!
//! One token is bound by memory, and unpacks codes straight into registers. Several share a *panel* of the unpacked
//! codes of a block. Either way a token takes the same steps, and gets the same bits.

use std::cell::RefCell;

use bytemuck::{Pod, Zeroable};

use super::ahead::Ahead;
use super::factors::RunFactors;
use super::form::{self, Form, with_form};
use super::input::{GROUPS, InputBlock};
use super::layout::{STEP, STRIPS};
use super::stack::{self, HEIGHT};
use super::{GROUP_COLUMNS, GridLayout, STRETCH_COLUMNS};
use crate::kernel::Prepared;
use crate::kernel::layout::{BLOCK_COLUMNS, Sums};
use crate::kernel::simd::lanes::{Bytes, Lanes, Line, Products};
use crate::kernel::simd::{LANES, Simd};

/// From so many tokens on, a panel is worth making.
const PANEL_FROM: usize = 3;

pub(in crate::kernel) struct Work<'a> {
    pub layout: &'a GridLayout,
    pub tile: &'a [u8],
    pub input: Prepared<'a>,
    /// One for each input block, to be added to.
    pub sums: &'a mut [Sums],
}

/// `[group][step][strip]`.
type Panel = [[[Line; STRIPS]; HEIGHT]; GROUPS];

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct Scratch {
    factors: RunFactors,
    panel: Panel,
}

thread_local! {
    static SCRATCH: RefCell<Box<Scratch>> = RefCell::new(Box::new(Scratch::zeroed()));
}

/// The registers hold the totals of `S` strips for `N` tokens.
pub(in crate::kernel) fn multiply<P: Products, const S: usize, const N: usize>(products: P, work: Work<'_>) {
    let scheme = work.layout.scheme();
    SCRATCH.with_borrow_mut(|scratch| {
        let Scratch { factors, panel } = &mut **scratch;
        for stretch in 0..work.layout.stretches() {
            let piece = work.layout.piece(work.tile, stretch);
            let before_codes: usize = piece.factors.as_flattened().iter().map(|lines| lines.len()).sum();
            let with_factors = before_codes + piece.columns / GROUP_COLUMNS * STRIPS;
            factors.fill(products, scheme, &piece, with_factors);

            let (first, second) = piece.codes.split_at(piece.codes.len().min(GROUPS * STRIPS * scheme.bits));
            for (half, codes) in [first, second].into_iter().enumerate().filter(|(_, codes)| !codes.is_empty()) {
                let input = work.input.block(stretch * (STRETCH_COLUMNS / BLOCK_COLUMNS) + half);
                let (input, sums) = (bytemuck::cast_slice(input), &mut *work.sums);
                let found = with_form!(scheme, F => {
                    let (table, zero) = form::bytes::<F>(scheme);
                    let first_run = half * BLOCK_COLUMNS / F::RUN;
                    let ahead = Ahead::new(piece.factors[0][0]).after(with_factors + half * GROUPS * STRIPS * (F::BITS - 1));
                    Block { products, codes, ahead, factors, first_run, table, zero }.add::<F, S, N>(panel, input, sums)
                });
                found.expect("a layout has a sound scheme");
            }
        }
    });
}

/// One block of one tile.
struct Block<'a, P> {
    products: P,
    codes: &'a [Line],
    ahead: Ahead<'a>,
    /// Those of its stretch, in which its own start at `first_run`.
    factors: &'a RunFactors,
    first_run: usize,
    table: [u8; 16],
    zero: i32,
}

type Floats<P> = <<P as Products>::Lanes as Simd>::Vector;

impl<P: Products> Block<'_, P> {
    fn add<F: Form, const S: usize, const N: usize>(
        &self,
        panel: &mut Panel,
        input: &[InputBlock],
        sums: &mut [Sums],
    ) {
        if input.len() < PANEL_FROM {
            return input.iter().zip(sums).for_each(|(input, sums)| self.add_directly::<F>(input, sums));
        }
        self.fill::<F>(panel);
        let ((input, last_input), (sums, last_sums)) = (input.as_chunks(), sums.as_chunks_mut());
        self.add_panel::<F, S, N>(panel, input, sums);
        self.add_panel::<F, S, 1>(panel, last_input.as_chunks().0, last_sums.as_chunks_mut().0);
    }

    #[inline(never)]
    fn add_directly<F: Form>(&self, input: &InputBlock, sums: &mut Sums) {
        self.products.run(
            #[inline(always)]
            |lanes| {
                let mut ahead = self.ahead;
                for (group, stacks) in (0..GROUPS).zip(self.codes.chunks_exact(STRIPS * F::BITS)) {
                    for (strip, sums) in sums.as_chunks_mut().0.iter_mut().enumerate() {
                        let steps =
                            self.unpack::<F>(lanes, &stacks[strip * F::BITS..][..F::BITS], &mut ahead);
                        let mut own = [[lanes.load(sums)]];
                        self.add_group::<F, 1, 1>(
                            lanes,
                            (group, strip),
                            #[inline(always)]
                            |step, _| steps[step],
                            std::array::from_ref(input),
                            &mut own,
                        );
                        *sums = lanes.to_array(own[0][0]);
                    }
                }
            },
        );
    }

    #[inline(never)]
    fn fill<F: Form>(&self, panel: &mut Panel) {
        self.products.run(
            #[inline(always)]
            |lanes| {
                let mut ahead = self.ahead;
                for (at, lines) in self.codes.chunks_exact(F::BITS).enumerate() {
                    for (step, bytes) in
                        panel[at / STRIPS].iter_mut().zip(self.unpack::<F>(lanes, lines, &mut ahead))
                    {
                        step[at % STRIPS] = lanes.to_line(bytes);
                    }
                }
            },
        );
    }

    #[inline(never)]
    fn add_panel<F: Form, const S: usize, const N: usize>(
        &self,
        panel: &Panel,
        input: &[[InputBlock; N]],
        sums: &mut [[Sums; N]],
    ) {
        let groups = self.codes.len() / (STRIPS * F::BITS);
        self.products.run(
            #[inline(always)]
            |lanes| {
                for (input, sums) in input.iter().zip(sums) {
                    let sums: &mut [[[f32; LANES]; STRIPS]] = bytemuck::cast_slice_mut(sums);
                    for first in (0..STRIPS / S).map(|part| part * S) {
                        let mut own = [[lanes.splat(0.0); S]; N];
                        each::<N, S>(|token, strip| {
                            own[token][strip] = lanes.load(&sums[token][first + strip])
                        });
                        for (group, steps) in panel.iter().enumerate().take(groups) {
                            self.add_group::<F, S, N>(
                                lanes,
                                (group, first),
                                #[inline(always)]
                                |step, strip| lanes.load_line(&steps[step][first + strip]),
                                input,
                                &mut own,
                            );
                        }
                        each::<N, S>(|token, strip| {
                            sums[token][first + strip] = lanes.to_array(own[token][strip])
                        });
                    }
                }
            },
        );
    }

    /// The bytes of each step of one group of one strip.
    #[inline(always)]
    fn unpack<F: Form>(&self, lanes: P::Lanes, lines: &[Line], ahead: &mut Ahead<'_>) -> [Bytes<P>; HEIGHT] {
        ahead.fetch(F::BITS - 1);
        let mut steps = [lanes.splat_word(0); HEIGHT];
        for (step, bytes) in steps.iter_mut().enumerate() {
            *bytes = stack::unpack(lanes, lines, step);
            if F::HAS_TABLE {
                *bytes = lanes.look_up(&self.table, *bytes);
            }
            if Self::is_signed::<F>() {
                *bytes = lanes.xor(*bytes, lanes.splat_word(i32::from_le_bytes([128; 4])));
            }
        }
        steps
    }

    const fn is_signed<F: Form>() -> bool {
        F::IS_WIDE && !P::TAKES_WIDE
    }

    /// Adds one `group` to the `sums` of `S` strips from the `first` on. `bytes` takes a step and one of those strips.
    #[inline(always)]
    fn add_group<F: Form, const S: usize, const N: usize>(
        &self,
        lanes: P::Lanes,
        (group, first): (usize, usize),
        bytes: impl Fn(usize, usize) -> Bytes<P>,
        input: &[InputBlock; N],
        sums: &mut [[Floats<P>; S]; N],
    ) {
        let (runs, steps) = (GROUP_COLUMNS / F::RUN, F::RUN / STEP);
        let zero = self.zero - if Self::is_signed::<F>() { 128 } else { 0 };
        // So many steps fit in 16 bits, with two products each.
        let together = match P::IS_NARROW {
            true => steps.min(1 << (i16::MAX as usize / (2 * 127 * F::MOST.min(128))).ilog2()),
            false => steps,
        };
        for half in 0..runs {
            let mut totals = [[lanes.splat_word(0); S]; N];
            if !F::HAS_OFFSETS {
                for (totals, input) in totals.iter_mut().zip(input) {
                    let [low, high] = input.sums[group].map(i32::from);
                    *totals =
                        [lanes.splat_word(-zero * if runs == 1 { low + high } else { [low, high][half] }); S];
                }
            }
            for part in 0..steps / together {
                let mut partial = if P::IS_NARROW { [[lanes.splat_word(0); S]; N] } else { totals };
                for step in (0..together).map(|step| half * steps + part * together + step) {
                    each::<N, S>(
                        #[inline(always)]
                        |token, strip| {
                            let (own, values) =
                                (&mut partial[token][strip], input[token].values[group * HEIGHT + step]);
                            *own = self.products.add_products(
                                *own,
                                bytes(step, strip),
                                values,
                                Self::is_signed::<F>(),
                            );
                        },
                    );
                }
                each::<N, S>(
                    #[inline(always)]
                    |token, strip| {
                        let (total, partial) =
                            (&mut totals[token][strip], self.products.widen(partial[token][strip]));
                        *total = if P::IS_NARROW { lanes.add_words(*total, partial) } else { partial };
                    },
                );
            }

            let run = self.first_run + group * runs + half;
            let (scales, offsets) = (&self.factors.scales[run][first..], &self.factors.offsets[run][first..]);
            each::<N, S>(
                #[inline(always)]
                |token, strip| {
                    let (sum, input) = (&mut sums[token][strip], &input[token]);
                    let total = lanes
                        .mul(lanes.words_to_floats(totals[token][strip]), lanes.splat(input.scales[group]));
                    *sum = lanes.mul_add(total, lanes.load(&scales[strip]), *sum);
                    if F::HAS_OFFSETS {
                        let shift =
                            if runs == 1 { input.shifts[group] } else { input.half_shifts[group][half] };
                        *sum = lanes.mul_add(lanes.splat(shift), lanes.load(&offsets[strip]), *sum);
                    }
                },
            );
        }
    }
}

/// Calls `visit` with each of `N` tokens and each of `S` strips.
#[inline(always)]
fn each<const N: usize, const S: usize>(mut visit: impl FnMut(usize, usize)) {
    for token in 0..N {
        for strip in 0..S {
            visit(token, strip);
        }
    }
}
