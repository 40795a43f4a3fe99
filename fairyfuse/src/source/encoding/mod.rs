//! The types in which checkpoints keep numbers: plain floats, and the quantised types of GGUF.

mod k_quants;
mod low_bit;
pub(super) mod mxfp4;
mod non_linear;
mod quant_block;
mod uniform;

use half::f16;
use half::slice::HalfFloatSliceExt;
use safetensors::Dtype;

pub(super) use self::low_bit::trit;
use self::quant_block::QuantBlock;
use crate::quantize::Precision;

/// The names of GGML's types, by number.
const GGML_NAMES: &str = "F32 F16 Q4_0 Q4_1 Q4_2 Q4_3 Q5_0 Q5_1 Q8_0 Q8_1 Q2_K Q3_K Q4_K Q5_K Q6_K Q8_K IQ2_XXS IQ2_XS IQ3_XXS \
    IQ1_S IQ4_NL IQ3_S IQ2_S IQ4_XS I8 I16 I32 I64 F64 IQ1_M BF16 Q4_0_4_4 Q4_0_4_8 Q4_0_8_8 TQ1_0 TQ2_0 IQ4_NL_4_4 \
    IQ4_NL_4_8 IQ4_NL_8_8 MXFP4 NVFP4 Q1_0 Q2_0";

/// The numbers of Q2_0, and of types that only forks of GGML have.
pub(super) const Q2_0: u32 = 42;
pub(super) const I2_S: u32 = 36;
pub(super) const PQ2_0: u32 = 142;
const PTQ1_0: u32 = 143;

const F32: Encoding = Encoding::float("F32", Precision::F32, 4, decode_f32);
const F16: Encoding = Encoding::float("F16", Precision::F16, 2, decode_f16);
const BF16: Encoding = Encoding::float("BF16", Precision::Bf16, 2, decode_bf16);

/// Every type that can be read from GGUF.
const GGML_TYPES: &[Encoding] = &[
    F32,
    F16,
    BF16,
    Encoding::quantised::<uniform::Q8_0>("Q8_0"),
    Encoding::quantised::<uniform::Q4_0>("Q4_0"),
    Encoding::quantised::<uniform::Q4_1>("Q4_1"),
    Encoding::quantised::<uniform::Q5_0>("Q5_0"),
    Encoding::quantised::<uniform::Q5_1>("Q5_1"),
    Encoding::quantised::<k_quants::Q2K>("Q2_K"),
    Encoding::quantised::<k_quants::Q3K>("Q3_K"),
    Encoding::quantised::<k_quants::Q4K>("Q4_K"),
    Encoding::quantised::<k_quants::Q5K>("Q5_K"),
    Encoding::quantised::<k_quants::Q6K>("Q6_K"),
    Encoding::quantised::<non_linear::Iq4Nl>("IQ4_NL"),
    Encoding::quantised::<non_linear::Iq4Xs>("IQ4_XS"),
    Encoding::quantised::<mxfp4::Mxfp4>("MXFP4"),
    Encoding::quantised::<low_bit::Q1_0>("Q1_0"),
    Encoding::quantised::<low_bit::Q2_0>("Q2_0"),
    Encoding::quantised::<low_bit::Pq2_0>("PQ2_0"),
    Encoding::quantised::<low_bit::Tq2_0>("TQ2_0"),
    Encoding::quantised::<low_bit::Tq1_0>("TQ1_0"),
    Encoding::quantised::<low_bit::Ptq1_0>("PTQ1_0"),
    Encoding::quantised::<low_bit::I2S>("I2_S"),
];

type Decoder = fn(&[u8], &mut [f32]);

#[derive(Clone, Copy)]
pub(super) struct Encoding {
    /// As GGML has it.
    pub name: &'static str,
    /// The smallest type of float that holds its values.
    pub precision: Precision,
    /// Values are stored so many together,
    pub block_values: usize,
    /// in so many bytes.
    pub block_bytes: usize,
    decoder: Decoder,
    validator: fn(&[u8]) -> bool,
}

impl Encoding {
    /// Bytes that each hold the codes of four rows. They decode to the byte's own value, for [`trit`] to take apart.
    pub const FOUR_TRITS: Self = Self {
        validator: low_bit::are_trits,
        ..Self::float("U8", Precision::F32, 1, |bytes, out| decode_each(bytes, out, |[byte]| byte.into()))
    };

    /// MXFP4 without its exponents.
    pub const MXFP4_CODES: Self = Self::quantised::<mxfp4::Codes>("E2M1");

    const fn float(name: &'static str, precision: Precision, bytes: usize, decoder: Decoder) -> Self {
        Self { name, precision, block_values: 1, block_bytes: bytes, decoder, validator: |_| true }
    }

    const fn quantised<B: QuantBlock>(name: &'static str) -> Self {
        const { assert!(align_of::<B>() == 1) };
        Self {
            name,
            precision: Precision::F32,
            block_values: B::VALUES,
            block_bytes: size_of::<B>(),
            decoder: decode_blocks::<B>,
            validator: |bytes| bytemuck::cast_slice(bytes).iter().all(B::has_valid_codes),
        }
    }

    pub fn of_dtype(dtype: Dtype) -> Option<Self> {
        match dtype {
            Dtype::F32 => Some(F32),
            Dtype::F16 => Some(F16),
            Dtype::BF16 => Some(BF16),
            _ => None,
        }
    }

    /// The encoding of one of GGML's types, or else the type's name.
    pub fn of_ggml(number: u32) -> Result<Self, String> {
        let name = match number {
            I2_S => "I2_S",
            PQ2_0 => "PQ2_0",
            PTQ1_0 => "PTQ1_0",
            _ => GGML_NAMES.split(' ').nth(number as usize).ok_or_else(|| format!("number {number}"))?,
        };
        GGML_TYPES.iter().find(|encoding| encoding.name == name).copied().ok_or_else(|| name.into())
    }

    /// Bytes that `count` values take, in whole blocks.
    pub fn bytes(self, count: usize) -> usize {
        count / self.block_values * self.block_bytes
    }

    pub fn is_quantised(self) -> bool {
        self.block_values > 1
    }

    /// Whether `bytes`, which are whole blocks, have no code that the type leaves undefined.
    pub fn has_valid_codes(self, bytes: &[u8]) -> bool {
        (self.validator)(bytes)
    }

    /// Sets `out` to the values in `bytes`, which are whole blocks.
    pub fn decode(self, bytes: &[u8], out: &mut [f32]) {
        (self.decoder)(bytes, out);
    }
}

fn decode_blocks<B: QuantBlock>(bytes: &[u8], out: &mut [f32]) {
    for (block, out) in bytemuck::cast_slice::<_, B>(bytes).iter().zip(out.chunks_exact_mut(B::VALUES)) {
        block.decode(out);
    }
}

fn decode_f32(bytes: &[u8], out: &mut [f32]) {
    decode_each(bytes, out, f32::from_le_bytes);
}

fn decode_bf16(bytes: &[u8], out: &mut [f32]) {
    decode_each(bytes, out, |bytes| f32::from_bits(u32::from(u16::from_le_bytes(bytes)) << 16));
}

fn decode_f16(bytes: &[u8], out: &mut [f32]) {
    match bytemuck::try_cast_slice::<_, f16>(bytes) {
        Ok(aligned) => aligned.convert_to_f32_slice(out),
        Err(_) => decode_each(bytes, out, |bytes| f16::from_le_bytes(bytes).to_f32()),
    }
}

fn decode_each<const N: usize>(bytes: &[u8], out: &mut [f32], read: impl Fn([u8; N]) -> f32) {
    for (value, &bytes) in out.iter_mut().zip(bytes.as_chunks().0) {
        *value = read(bytes);
    }
}
