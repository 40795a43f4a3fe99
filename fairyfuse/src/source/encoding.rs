//! The types in which checkpoints keep numbers: plain floats, and the block types of GGUF.

use half::f16;
use half::slice::HalfFloatSliceExt;
use safetensors::Dtype;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Encoding {
    F32,
    F16,
    Bf16,
    Q8_0,
    Q4_0,
    Q4_1,
    Q5_0,
    Q5_1,
    Q2K,
    Q3K,
    Q4K,
    Q5K,
    Q6K,
}

/// The names of GGML's types, by number.
const GGML_NAMES: &str = "F32 F16 Q4_0 Q4_1 Q4_2 Q4_3 Q5_0 Q5_1 Q8_0 Q8_1 Q2_K Q3_K Q4_K Q5_K Q6_K Q8_K IQ2_XXS IQ2_XS IQ3_XXS \
    IQ1_S IQ4_NL IQ3_S IQ2_S IQ4_XS I8 I16 I32 I64 F64 IQ1_M BF16 Q4_0_4_4 Q4_0_4_8 Q4_0_8_8 TQ1_0 TQ2_0 IQ4_NL_4_4 \
    IQ4_NL_4_8 IQ4_NL_8_8 MXFP4 NVFP4 Q1_0";

impl Encoding {
    pub fn of_dtype(dtype: Dtype) -> Option<Self> {
        match dtype {
            Dtype::F32 => Some(Self::F32),
            Dtype::F16 => Some(Self::F16),
            Dtype::BF16 => Some(Self::Bf16),
            _ => None,
        }
    }

    /// The encoding of one of GGML's types, or else the type's name.
    pub fn of_ggml(number: u32) -> Result<Self, String> {
        Ok(match GGML_NAMES.split(' ').nth(number as usize) {
            Some("F32") => Self::F32,
            Some("F16") => Self::F16,
            Some("BF16") => Self::Bf16,
            Some("Q8_0") => Self::Q8_0,
            Some("Q4_0") => Self::Q4_0,
            Some("Q4_1") => Self::Q4_1,
            Some("Q5_0") => Self::Q5_0,
            Some("Q5_1") => Self::Q5_1,
            Some("Q2_K") => Self::Q2K,
            Some("Q3_K") => Self::Q3K,
            Some("Q4_K") => Self::Q4K,
            Some("Q5_K") => Self::Q5K,
            Some("Q6_K") => Self::Q6K,
            other => return Err(other.map_or_else(|| format!("number {number}"), Into::into)),
        })
    }

    /// The values in a block, and its bytes.
    pub fn block(self) -> (usize, usize) {
        match self {
            Self::F32 => (1, 4),
            Self::F16 | Self::Bf16 => (1, 2),
            Self::Q8_0 => (32, 34),
            Self::Q4_0 => (32, 18),
            Self::Q4_1 => (32, 20),
            Self::Q5_0 => (32, 22),
            Self::Q5_1 => (32, 24),
            Self::Q2K => (256, 84),
            Self::Q3K => (256, 110),
            Self::Q4K => (256, 144),
            Self::Q5K => (256, 176),
            Self::Q6K => (256, 210),
        }
    }

    /// Bytes that `count` values take, in whole blocks.
    pub fn bytes(self, count: usize) -> usize {
        let (values, bytes) = self.block();
        count / values * bytes
    }

    pub fn decode(self, bytes: &[u8], out: &mut [f32]) {
        fn each<const N: usize>(bytes: &[u8], out: &mut [f32], read: impl Fn([u8; N]) -> f32) {
            out.iter_mut().zip(bytes.as_chunks().0).for_each(|(out, &bytes)| *out = read(bytes));
        }
        match self {
            Self::F32 => each(bytes, out, f32::from_le_bytes),
            Self::Bf16 => {
                each(bytes, out, |bytes| f32::from_bits(u32::from(u16::from_le_bytes(bytes)) << 16))
            }
            Self::F16 => match bytemuck::try_cast_slice::<_, f16>(bytes) {
                Ok(values) => values.convert_to_f32_slice(out),
                Err(_) => each(bytes, out, |bytes| f16::from_le_bytes(bytes).to_f32()),
            },
            _ => {
                let (values, size) = self.block();
                bytes
                    .chunks_exact(size)
                    .zip(out.chunks_exact_mut(values))
                    .for_each(|(block, out)| self.decode_block(block, out));
            }
        }
    }

    /// Each run of a block is `scale * integer - offset`.
    fn decode_block(self, b: &[u8], out: &mut [f32]) {
        let half = |at: usize| f16::from_le_bytes([b[at], b[at + 1]]).to_f32();
        // Value `i` of `bits`-bit fields that start at byte `at`, in which `stride` neighbours lie in as
        // many bytes, and the next `stride` in the next bits of the same bytes.
        let field = |at: usize, bits: usize, stride: usize, i: usize| {
            let group = i / stride;
            let place = i % stride;
            i32::from(b[at + group / (8 / bits) * stride + place] >> (group % (8 / bits) * bits))
                & ((1 << bits) - 1)
        };
        // The 6-bit scale (0) or offset (1) of a run of Q4_K or Q5_K.
        let six_bits = |which: usize, run: usize| match run {
            ..4 => f32::from(b[4 + 4 * which + run] & 63),
            _ => f32::from(b[8 + run] >> (4 * which) & 15 | b[4 * which + run] >> 6 << 4),
        };
        match self {
            Self::Q8_0 => runs(out, 32, |_| (half(0), 0.0), |i| (b[2 + i] as i8).into()),
            Self::Q4_0 => runs(out, 32, |_| (half(0), 0.0), |i| field(2, 4, 16, i) - 8),
            Self::Q4_1 => runs(out, 32, |_| (half(0), -half(2)), |i| field(4, 4, 16, i)),
            Self::Q5_0 => {
                runs(out, 32, |_| (half(0), 0.0), |i| field(6, 4, 16, i) + 16 * field(2, 1, 1, i) - 16)
            }
            Self::Q5_1 => {
                runs(out, 32, |_| (half(0), -half(2)), |i| field(8, 4, 16, i) + 16 * field(4, 1, 1, i))
            }
            Self::Q2K => {
                runs(
                    out,
                    16,
                    |run| (half(80) * f32::from(b[run] & 15), half(82) * f32::from(b[run] >> 4)),
                    |i| field(16, 2, 32, i),
                );
            }
            Self::Q3K => {
                let scale =
                    |run| (half(108) * (field(96, 4, 8, run) + 16 * field(104, 2, 4, run) - 32) as f32, 0.0);
                runs(out, 16, scale, |i| field(32, 2, 32, i) + 4 * field(0, 1, 32, i) - 4);
            }
            Self::Q4K | Self::Q5K => {
                let scale = |run| (half(0) * six_bits(0, run), half(2) * six_bits(1, run));
                let integer = |i| {
                    if self == Self::Q4K {
                        field(16, 4, 32, i)
                    } else {
                        field(48, 4, 32, i) + 16 * field(16, 1, 32, i)
                    }
                };
                runs(out, 32, scale, integer);
            }
            Self::Q6K => {
                runs(
                    out,
                    16,
                    |run| (half(208) * f32::from(b[192 + run] as i8), 0.0),
                    |i| field(0, 4, 64, i) + 16 * field(128, 2, 32, i) - 32,
                );
            }
            Self::F32 | Self::F16 | Self::Bf16 => self.decode(b, out),
        }
    }
}

#[inline]
fn runs(
    out: &mut [f32],
    length: usize,
    scale_and_offset: impl Fn(usize) -> (f32, f32),
    integer: impl Fn(usize) -> i32,
) {
    for (run, out) in out.chunks_exact_mut(length).enumerate() {
        let (scale, offset) = scale_and_offset(run);
        out.iter_mut()
            .enumerate()
            .for_each(|(at, out)| *out = scale * integer(run * length + at) as f32 - offset);
    }
}
