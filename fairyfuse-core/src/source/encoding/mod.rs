//! The types in which checkpoints keep numbers: plain floats, and the quantised types of GGUF.

mod codebooks;
mod k_quants;
mod low_bit;
mod non_linear;
mod quant_block;
mod small_floats;
mod uniform;

use half::f16;
use half::slice::HalfFloatSliceExt;
use safetensors::Dtype;

pub(super) use self::low_bit::trit;
use self::quant_block::{GridBlock, QuantBlock, decode_grid, unpack_blocks};
use crate::kernel::Cpu;
use crate::kernel::fitting::widen_bf16;
use crate::kernel::grid::{Scheme, Stretch};
use crate::quantize::Precision;

/// The names of GGML's types, by number.
const GGML_NAMES: &str = "F32 F16 Q4_0 Q4_1 Q4_2 Q4_3 Q5_0 Q5_1 Q8_0 Q8_1 Q2_K Q3_K Q4_K Q5_K Q6_K Q8_K IQ2_XXS IQ2_XS IQ3_XXS \
    IQ1_S IQ4_NL IQ3_S IQ2_S IQ4_XS I8 I16 I32 I64 F64 IQ1_M BF16 Q4_0_4_4 Q4_0_4_8 Q4_0_8_8 TQ1_0 TQ2_0 IQ4_NL_4_4 \
    IQ4_NL_4_8 IQ4_NL_8_8 MXFP4 NVFP4 Q1_0 Q2_0 F8_E4M3";

/// The numbers of Q2_0, and of types that only forks of GGML have.
pub(super) const Q2_0: u32 = 42;
pub(super) const I2_S: u32 = 36;
pub(super) const PQ2_0: u32 = 142;
const PTQ1_0: u32 = 143;

const F32: Encoding = Encoding::float("F32", Precision::F32, 4, decode_f32);
const F16: Encoding = Encoding::float("F16", Precision::F16, 2, decode_f16);
const BF16: Encoding = Encoding::float("BF16", Precision::Bf16, 2, decode_bf16);
const E4M3: Encoding = Encoding::float("F8_E4M3", Precision::F16, 1, decode_e4m3);
const E5M2: Encoding = Encoding::float("F8_E5M2", Precision::F16, 1, decode_e5m2);

/// Every type that can be read from GGUF.
const GGML_TYPES: &[Encoding] = &[
    F32,
    F16,
    BF16,
    E4M3,
    Encoding::on_grid::<uniform::Q8_0>("Q8_0"),
    Encoding::on_grid::<uniform::Q4_0>("Q4_0"),
    Encoding::on_grid::<uniform::Q4_1>("Q4_1"),
    Encoding::on_grid::<uniform::Q5_0>("Q5_0"),
    Encoding::on_grid::<uniform::Q5_1>("Q5_1"),
    Encoding::on_grid::<k_quants::Q2K>("Q2_K"),
    Encoding::on_grid::<k_quants::Q3K>("Q3_K"),
    Encoding::on_grid::<k_quants::Q4K>("Q4_K"),
    Encoding::on_grid::<k_quants::Q5K>("Q5_K"),
    Encoding::on_grid::<k_quants::Q6K>("Q6_K"),
    Encoding::on_grid::<non_linear::Iq4Nl>("IQ4_NL"),
    Encoding::on_grid::<non_linear::Iq4Xs>("IQ4_XS"),
    Encoding::on_grid::<codebooks::Iq3S>("IQ3_S"),
    Encoding::on_grid::<codebooks::Iq3Xxs>("IQ3_XXS"),
    Encoding::on_grid::<codebooks::Iq2S>("IQ2_S"),
    Encoding::on_grid::<codebooks::Iq2Xs>("IQ2_XS"),
    Encoding::on_grid::<codebooks::Iq2Xxs>("IQ2_XXS"),
    Encoding::on_grid::<codebooks::Iq1M>("IQ1_M"),
    Encoding::on_grid::<codebooks::Iq1S>("IQ1_S"),
    Encoding::on_grid::<small_floats::Mxfp4>("MXFP4"),
    Encoding::on_grid::<small_floats::Nvfp4>("NVFP4"),
    Encoding::quantised::<low_bit::Q1_0>("Q1_0"),
    Encoding::quantised::<low_bit::Q2_0>("Q2_0"),
    Encoding::quantised::<low_bit::Pq2_0>("PQ2_0"),
    Encoding::quantised::<low_bit::Tq2_0>("TQ2_0"),
    Encoding::quantised::<low_bit::Tq1_0>("TQ1_0"),
    Encoding::quantised::<low_bit::Ptq1_0>("PTQ1_0"),
    Encoding::quantised::<low_bit::I2S>("I2_S"),
];

type Decoder = fn(&[u8], &mut [f32]);
type Unpacker = fn(&[u8], &mut [Stretch]);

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
    /// If the kernels can run its codes and scales as they are.
    pub scheme: Option<Scheme>,
    decoder: Decoder,
    unpacker: Unpacker,
    validator: fn(&[u8]) -> bool,
}

impl Encoding {
    /// Bytes that each hold the codes of four rows. They decode to the byte's own value, for [`trit`] to take apart.
    pub const FOUR_TRITS: Self = Self {
        validator: low_bit::are_trits,
        ..Self::float("U8", Precision::F32, 1, |bytes, out| decode_each(bytes, out, |[byte]| byte.into()))
    };

    /// MXFP4 without its exponents.
    pub const MXFP4_CODES: Self = Self::on_grid::<small_floats::Mxfp4Codes>("E2M1");

    const fn float(name: &'static str, precision: Precision, bytes: usize, decoder: Decoder) -> Self {
        Self {
            name,
            precision,
            block_values: 1,
            block_bytes: bytes,
            scheme: None,
            decoder,
            unpacker: |_, _| (),
            validator: |_| true,
        }
    }

    const fn quantised<B: QuantBlock>(name: &'static str) -> Self {
        const { assert!(align_of::<B>() == 1) };
        Self {
            block_values: B::VALUES,
            validator: |bytes| bytemuck::cast_slice(bytes).iter().all(B::has_valid_codes),
            ..Self::float(name, Precision::F32, size_of::<B>(), decode_blocks::<B>)
        }
    }

    const fn on_grid<B: GridBlock>(name: &'static str) -> Self {
        const { assert!(align_of::<B>() == 1) };
        Self {
            block_values: B::VALUES,
            scheme: Some(B::SCHEME),
            unpacker: unpack_blocks::<B>,
            ..Self::float(name, Precision::F32, size_of::<B>(), decode_grid::<B>)
        }
    }

    pub fn of_fp8(dtype: Dtype) -> Option<Self> {
        match dtype {
            Dtype::F8_E4M3 => Some(E4M3),
            Dtype::F8_E5M2 => Some(E5M2),
            _ => None,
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

    pub fn is_fp8(self) -> bool {
        [E4M3.name, E5M2.name].contains(&self.name)
    }

    /// Whether its range is so short that GGUF may have a scale for the whole tensor beside it.
    pub fn takes_a_scale(self) -> bool {
        self.is_fp8() || self.name == "NVFP4"
    }

    /// Fills `out` from the whole blocks in `bytes`, if it has a [`scheme`](Self::scheme).
    pub fn unpack(self, bytes: &[u8], out: &mut [Stretch]) {
        (self.unpacker)(bytes, out);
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
    widen_bf16(Cpu::best(), bytes, out);
}

fn decode_f16(bytes: &[u8], out: &mut [f32]) {
    match bytemuck::try_cast_slice::<_, f16>(bytes) {
        Ok(aligned) => aligned.convert_to_f32_slice(out),
        Err(_) => decode_each(bytes, out, |bytes| f16::from_le_bytes(bytes).to_f32()),
    }
}

fn decode_e4m3(bytes: &[u8], out: &mut [f32]) {
    decode_each(bytes, out, |[byte]| small_floats::E4M3[usize::from(byte)]);
}

fn decode_e5m2(bytes: &[u8], out: &mut [f32]) {
    decode_each(bytes, out, |[byte]| f16::from_le_bytes([0, byte]).to_f32());
}

fn decode_each<const N: usize>(bytes: &[u8], out: &mut [f32], read: impl Fn([u8; N]) -> f32) {
    for (value, &bytes) in out.iter_mut().zip(bytes.as_chunks().0) {
        *value = read(bytes);
    }
}
