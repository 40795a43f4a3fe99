//! Matrices whose codes and scales lie in several tensors of a checkpoint.

use fairyfuse_families::Placement;
use safetensors::Dtype;

use super::quantization::{GroupedNames, fp8_scales_of, layer_of};
use super::shards::{Found, Shards};
use crate::error::{Error, Result};
use crate::format::Config;
use crate::os::Bytes;
use crate::source::Tensor;
use crate::source::encoding::Encoding;
use crate::source::weights::encoded::Encoded;
use crate::source::weights::grouped::{Grouped, Packing};
use crate::source::weights::scaled::{Fp8Rows, Mxfp4Rows};

impl Found<'_> {
    /// Its bytes, if it has one of these `types` and this `shape`.
    fn expect(&self, types: &[Dtype], shape: &[usize]) -> Result<Bytes> {
        if types.contains(&self.stored.dtype) && self.stored.shape == shape {
            return Ok(self.stored.bytes.clone());
        }
        Err(self.misfit(&format!("{} {shape:?}", types[0])))
    }

    fn misfit(&self, wanted: &str) -> Error {
        let (name, dtype, found) = (&self.name, self.stored.dtype, self.stored.shape);
        let problem = format!(
            "tensor {name} is {dtype} {found:?}, but the config implies {wanted}; check that they belong together"
        );
        Error::invalid_file(self.path, problem)
    }

    fn float_type(&self) -> Result<Encoding> {
        Encoding::of_dtype(self.stored.dtype).ok_or_else(|| self.misfit("floats"))
    }

    fn floats(&self) -> Result<Vec<f32>> {
        let mut values = vec![0.0; self.stored.shape.iter().product()];
        self.float_type()?.decode(&self.stored.bytes, &mut values);
        Ok(values)
    }
}

impl Shards {
    /// Its codes are bytes of `[.., row][block][16]`, and its `exponents` of `[.., row][block]`.
    pub(super) fn mxfp4(&self, mut placement: Placement, exponents: &str) -> Result<Tensor> {
        let encoding = Encoding::MXFP4_CODES;
        let mut blocks = placement.shape.clone();
        let per_row = blocks.pop().unwrap_or(0).div_ceil(encoding.block_values);
        blocks.push(per_row);
        let exponents = self.required(exponents)?.expect(&[Dtype::U8], &blocks)?;
        let exponents = exponents.slice(placement.span.start * per_row..placement.span.end * per_row);
        blocks.push(encoding.block_bytes);
        let found = self.required(&placement.name)?;
        let codes = found.expect(&[Dtype::U8], &blocks)?;
        placement.name = found.name;
        let codes = Encoded::new(found.path, &placement, codes, encoding, &placement.shape)?;
        Ok(Tensor::of_rows(found.path, placement, Mxfp4Rows { codes, exponents }))
    }

    /// Without a `block` size, the scales divide the matrix evenly.
    pub(super) fn fp8(
        &self,
        mut placement: Placement,
        encoding: Encoding,
        block: Option<[usize; 2]>,
    ) -> Result<Tensor> {
        let found = self.required(&placement.name)?;
        let [usual, other] = fp8_scales_of(&placement.name);
        let scales = self.find_bare(&other).map_or_else(|| self.required(&usual), Ok)?;
        placement.name.clone_from(&found.name);
        let ([stack @ .., rows, columns], false) = (&placement.shape[..], placement.is_transposed) else {
            return Err(found.misfit("floats of 16 bits or more"));
        };
        let (values, matrices) = (scales.floats()?, stack.iter().product::<usize>());
        let across = if scales.stored.shape.len() == stack.len() + 2 {
            scales.stored.shape[stack.len() + 1]
        } else {
            1
        };
        let counts = [values.len() / matrices / across.max(1), across];
        let tiles = |block: [usize; 2]| [rows.div_ceil(block[0]), columns.div_ceil(block[1])];
        let even = [rows / counts[0].max(1), columns / counts[1].max(1)].map(|size| size.max(1));
        let block = block.filter(|_| counts != [1, 1]).unwrap_or(even);
        if tiles(block) != counts || matrices * counts[0] * counts[1] != values.len() {
            return Err(scales.misfit(&format!("{:?}", [stack, &tiles(block)].concat())));
        }
        let codes = Encoded::new(found.path, &placement, found.stored.bytes, encoding, found.stored.shape)?;
        let rows = Fp8Rows {
            values: codes,
            scales: values,
            block,
            matrix_rows: *rows,
            span: placement.span.clone(),
        };
        Ok(Tensor::of_rows(found.path, placement, rows))
    }

    /// The bits and the groups follow from the shapes, since they may differ between layers.
    pub(super) fn grouped(&self, mut placement: Placement, packing: Packing) -> Result<Tensor> {
        const WORDS: [Dtype; 2] = [Dtype::I32, Dtype::U32];
        let names = GroupedNames::of(packing);
        let name = |end: &str| format!("{}.{end}", layer_of(&placement.name));
        let (codes, scales) = (self.required(&name(names.codes))?, self.required(&name(names.scales))?);
        let [rows, columns] = placement.shape[..] else { return Err(codes.misfit("floats")) };
        let groups = (scales.stored.shape.iter().product::<usize>() / rows).max(1);
        let shapes = |bits: usize| packing.shapes([rows, columns], groups, bits);
        let bits = [2, 8].into_iter().find(|&bits| shapes(bits)[0] == codes.stored.shape).unwrap_or(4);
        let [of_codes, of_zeros, of_scales] = shapes(bits);
        let zeros = match packing {
            Packing::Compressed => self.find_bare(&name(names.zeros)),
            _ => Some(self.required(&name(names.zeros))?),
        };
        let grouped = Grouped {
            packing,
            bits,
            codes: codes.expect(&WORDS, &of_codes)?,
            zeros: zeros.map(|zeros| zeros.expect(&WORDS, &of_zeros)).transpose()?,
            scales: (scales.float_type()?, scales.expect(&[scales.stored.dtype], &of_scales)?),
            rows,
            groups,
            group_of: match self.find_bare(&name(names.groups)) {
                Some(listed) => listed_groups(&listed, columns, groups)?,
                None if columns.is_multiple_of(groups) => {
                    (0..columns).map(|at| (at / (columns / groups)) as u32).collect()
                }
                None => return Err(scales.misfit(&format!("groups that divide {columns} columns"))),
            },
            span: placement.span.clone(),
        };
        placement.name = codes.name;
        Ok(Tensor::of_rows(codes.path, placement, grouped.into_rows()))
    }

    /// A layer of words may have a bias where the model has none, if that is all zeros.
    pub(super) fn check_spare_biases(&self, config: &Config) -> Result<()> {
        for matrix in config.matrices().filter(|matrix| !matrix.bias) {
            let weight = self.placement(config, &matrix.weight_tensor()).name;
            if self.quantization.codes_of(&weight).is_some()
                && let Some(bias) = self.find_bare(&format!("{}.bias", layer_of(&weight)))
                && bias.floats()?.iter().any(|&value| value != 0.0)
            {
                return Err(bias.misfit("no bias"));
            }
        }
        Ok(())
    }
}

/// The group of each column.
fn listed_groups(listed: &Found<'_>, columns: usize, groups: usize) -> Result<Vec<u32>> {
    let bytes = listed.expect(&[Dtype::I32, Dtype::U32], &[columns])?;
    let group_of: Vec<_> = bytes.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).collect();
    if group_of.iter().any(|&group| group as usize >= groups) {
        return Err(listed.misfit(&format!("no group above {}", groups - 1)));
    }
    Ok(group_of)
}
