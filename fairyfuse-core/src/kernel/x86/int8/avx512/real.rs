//! Panels of heights. They give the bits that AVX2 gives.

use std::arch::x86_64::*;
use std::ops::Range;

use bytemuck::cast;

use super::gather::{gather, nibbles};
use super::products::{Narrow, Operand, Products, add_products};
use super::{Panel, Panels, STEPS, Step, multiply};
use crate::kernel::int8::Work;
use crate::kernel::int8::real::{Heights, InputBlock, NIBBLE_PLANES};
use crate::kernel::layout::{LINE, Piece, Sums};
use crate::kernel::x86::int8::row_scales;
use crate::kernel::x86::{Avx512, Vnni};

pub fn real_on_vnni(vnni: Vnni, heights: &Heights, work: Work<'_, InputBlock>) {
    vnni.vectorize(
        #[inline(always)]
        || multiply(&Planes(vnni, heights), work),
    );
}

pub fn real(avx512: Avx512, heights: &Heights, work: Work<'_, InputBlock>) {
    avx512.vectorize(
        #[inline(always)]
        || multiply(&Planes(Narrow(avx512), heights), work),
    );
}

struct Planes<'a, P>(P, &'a Heights);

impl<P: Products> Panels for Planes<'_, P> {
    type Input = InputBlock;
    const LINES: usize = STEPS / 2;

    #[inline(always)]
    fn expand(&self, panel: &mut Panel, piece: &Piece<'_>, lines: Range<usize>) {
        // SAFETY: the products prove AVX-512 F and BW, and every CPU with those has F16C.
        unsafe { expand(panel, piece, lines, self.1) }
    }

    #[inline(always)]
    fn add<const N: usize>(
        &self,
        panel: &Panel,
        lines: &Range<usize>,
        input: &[InputBlock; N],
        sums: &mut [Sums; N],
    ) {
        let parity = usize::from(self.1.top % 2);
        let operand = |token: usize| {
            let InputBlock { values, scale, lane_starts, starts } = &input[token];
            let start = if P::IS_NARROW { cast(lane_starts[parity]) } else { starts[parity] };
            Operand { values, start, scale: *scale }
        };
        add_products(self.0, &panel.steps[..2 * lines.len()], Some(&panel.scales), operand, sums);
    }
}

#[inline(never)]
#[target_feature(enable = "avx512f,avx512bw")]
fn expand(panel: &mut Panel, piece: &Piece<'_>, lines: Range<usize>, heights: &Heights) {
    if lines.start == 0 {
        panel.scales = row_scales(2.0 * heights.unit, piece.scales);
    }
    let count = piece.lines.len() / heights.planes;
    for line in lines {
        let signs = |plane: usize| cast(*piece.lines.get(plane * count + line).unwrap_or(&[0; LINE]));
        let mut steps = four_planes([signs(0), signs(1), signs(2), signs(3)], heights.tables[0]);
        for (first, &table) in (0..).step_by(NIBBLE_PLANES).zip(&heights.tables).skip(1) {
            if first + 1 == heights.planes {
                add_plane(&mut steps, signs(first), table[0]);
                continue;
            }
            let more =
                four_planes([signs(first), signs(first + 1), signs(first + 2), signs(first + 3)], table);
            for (heights, &more) in steps.as_flattened_mut().iter_mut().zip(more.as_flattened()) {
                *heights = _mm512_add_epi8(*heights, more);
            }
        }
        panel.steps.as_chunks_mut().0[line] = steps;
    }
}

/// The heights of one line of four planes, from the `table` of their signs.
#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
fn four_planes(signs: [__m512i; 4], table: [u8; 16]) -> [Step; 2] {
    let table = _mm512_broadcast_i32x4(cast(table));
    let mut steps = [[table; 4]; 2];
    for (sixteen, both) in gather(signs).into_iter().enumerate() {
        for (step, nibbles) in steps.iter_mut().zip(nibbles(both)) {
            step[sixteen] = _mm512_shuffle_epi8(table, nibbles);
        }
    }
    steps
}

/// Adds a last plane of this `height`, which takes under half the instructions of gathering it.
#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
fn add_plane(steps: &mut [Step; 2], signs: __m512i, height: u8) {
    let first_bytes =
        _mm512_broadcast_i32x4(_mm_setr_epi8(0, 0, 0, 0, 4, 4, 4, 4, 8, 8, 8, 8, 12, 12, 12, 12));
    let height = _mm512_set1_epi8(height as i8);
    for sixteen in 0..4 {
        let signs = _mm512_shuffle_epi8(signs, _mm512_add_epi8(first_bytes, _mm512_set1_epi8(sixteen as i8)));
        for (step, bits) in steps.iter_mut().zip([[1_u8, 2, 4, 8], [16, 32, 64, 128]]) {
            let is_positive = _mm512_testn_epi8_mask(signs, _mm512_set1_epi32(cast(bits)));
            step[sixteen] = _mm512_mask_add_epi8(step[sixteen], is_positive, step[sixteen], height);
        }
    }
}
