//! The kernels for aarch64. They use only NEON's first instructions, which every such CPU has.
//!
//! No routine touches `x18`, which macOS and Windows reserve.

mod lookup;
mod masked;
mod permute;
mod scale;

use fairyfuse_shapes::geometry::Form;
use fairyfuse_shapes::tables::Entries;

use self::permute::Layer;
use super::{Routine, Size, Unroll};

/// Bytes of a register.
const VECTOR: usize = 16;
/// Bytes of scratch on a routine's stack.
const FRAME: usize = 320;

/// The register that holds each field of `Call` on entry. `x11` to `x17` are free.
const OPERANDS: &[(&str, &str)] = &[
    ("x0", "codes"),
    ("x1", "input"),
    ("x2", "sums"),
    ("x3", "tiles"),
    ("x4", "factors"),
    ("x5", "skip"),
    ("x6", "tail"),
    ("x7", "prefetch"),
    ("x8", "columns"),
    ("x9", "stages"),
    ("x10", "scale_bytes"),
];

/// The same for `BatchCall`.
const BATCH_OPERANDS: &[(&str, &str)] = &[
    ("x0", "codes"),
    ("x2", "tables"),
    ("x3", "sums_end"),
    ("x4", "factors"),
    ("x5", "tables_stride"),
    ("x6", "tables_end"),
    ("x7", "prefetch_step"),
    ("x8", "indices"),
    ("x9", "terms"),
    ("x10", "scale_bytes"),
    ("x11", "sums"),
    ("x14", "quarters"),
    ("x20", "prefetch"),
];

pub fn permute(entries: Entries, form: Form, size: Option<Size>, unroll: Unroll) -> Routine {
    in_frame(|text| permute::routine(text, Layer { entries, form }, size, unroll))
}

pub fn masked(size: Option<Size>, unroll: Unroll) -> Routine {
    in_frame(|text| masked::routine(text, size, unroll))
}

pub fn batch(entries: Entries, form: Form) -> Routine {
    Routine {
        operands: BATCH_OPERANDS,
        clobbers: &["x21"],
        ..in_frame(|text| permute::batch(text, Layer { entries, form }))
    }
}

fn in_frame(write: impl FnOnce(&mut String)) -> Routine {
    let mut text = String::new();
    emit!(text, "sub sp, sp, #{FRAME}");
    write(&mut text);
    emit!(text, "add sp, sp, #{FRAME}");
    Routine { text, operands: OPERANDS, abi: "C", clobbers: &[] }
}

/// Fills a register with four 32-bit `lanes`, by way of `x16`.
fn constant(text: &mut String, register: usize, lanes: [u32; 4]) {
    for (index, lane) in lanes.into_iter().enumerate() {
        let low = lane & 0xFFFF;
        let high = lane >> 16;
        emit!(
            text,
            "movz w16, #{low:#x}",
            "movk w16, #{high:#x}, lsl #16",
            "mov v{register}.s[{index}], w16"
        );
    }
}
