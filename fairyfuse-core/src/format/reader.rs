//! Opens a model file, and hands out tensors that are known to have the right type and shape.

use std::path::Path;

use fairyfuse_shapes::limits::MOST_MODEL_HEADER_BYTES;
use rayon::prelude::*;
use safetensors::Dtype;
use serde_json::{Map, Value, json};

use super::container::{self, Container, Stored};
use super::{
    ALIGNMENT, CACHE_COST, CHECKSUMS, FORMAT, FlatConfig, GridWeights, Manifest, MatrixSpec, PackedWeights,
    Role, VERSION, checksum,
};
use crate::error::{Error, Result};
use crate::kernel::layout::GROUP;
use crate::os::{Bytes, Watch};

const REMEDY: &str = "copy or convert the model again";

pub(crate) struct ModelFile {
    container: Container,
    pub manifest: Manifest,
    /// The description that the file has, if it has that older form.
    pub flat_config: Option<FlatConfig>,
    pub version: u32,
}

/// How a linear layer's matrix is kept.
pub(crate) enum Storage {
    Packed(PackedWeights),
    Grid(GridWeights),
    Dense { dtype: Dtype, values: Bytes },
}

impl ModelFile {
    pub fn open(path: &Path) -> Result<Self> {
        Self::parse(path, Bytes::map(path)?)
    }

    /// Whether `bytes` start as a model file's do.
    pub fn recognises(bytes: &[u8]) -> bool {
        let signature = format!(r#"{{"__metadata__":{{"format":"{FORMAT}""#);
        bytes.get(8..).is_some_and(|header| header.starts_with(signature.as_bytes()))
    }

    /// Refuses a file whose `start` shows that it is no model, or one of a later format.
    pub fn check_start(path: &Path, start: &[u8]) -> Result<()> {
        if !Self::recognises(start) {
            return Err(Error::invalid_file(path, "not a .fairy model, whatever its name says"));
        }
        let text = String::from_utf8_lossy(&start[8..start.len().min(128)]);
        let version = text.split(r#""version":""#).nth(1).and_then(|rest| rest.split('"').next());
        version.map_or(Ok(()), |version| known_version(path, version).map(drop))
    }

    pub fn parse(path: &Path, bytes: Bytes) -> Result<Self> {
        let damaged = || Error::invalid_file(path, format!("the header's checksum fails; {REMEDY}"));
        let header_is_sound = header_is_sound(&bytes);
        let container = Container::parse_within(path, bytes, ".fairy model", MOST_MODEL_HEADER_BYTES)
            .map_err(|error| if header_is_sound == Some(false) { damaged() } else { error })?;
        let field = |name: &str| container.metadata.get(name).map(String::as_str);
        if header_is_sound == Some(false) {
            return Err(damaged());
        }
        if field("format") != Some(FORMAT) {
            let problem = "not a .fairy model, but another safetensors file; convert its checkpoint first";
            return Err(Error::invalid_file(path, problem));
        }
        let version = known_version(path, field("version").unwrap_or("unknown"))?;
        if header_is_sound.is_none() {
            return Err(Error::invalid_file(
                path,
                format!("the checksum of the table of checksums fails; {REMEDY}"),
            ));
        }
        let (manifest, flat_config) = manifest(field("manifest").unwrap_or_default()).map_err(|problem| {
            Error::invalid_file(path, format!("the manifest is unsound: {problem}; {REMEDY}"))
        })?;
        Ok(Self { container, manifest, flat_config, version })
    }

    pub fn path(&self) -> &Path {
        &self.container.path
    }

    pub fn bytes(&self) -> usize {
        self.container.bytes.len()
    }

    /// They stand for all that the file holds.
    pub fn checksums(&self) -> Result<Bytes> {
        self.blob(CHECKSUMS)
    }

    pub fn watch(&self) -> Result<Watch> {
        Watch::new(self.path(), self.container.bytes.slice(self.bytes() - size_of::<u64>()..self.bytes()))
    }

    /// Reads every tensor, and names those whose checksum fails. `done` is told of the bytes as they go.
    pub fn verify(&self, done: &(dyn Fn(usize) + Sync)) -> Result<()> {
        let tensors = &self.container.tensors;
        let table = self.tensor(CHECKSUMS, &[Dtype::U64], &[tensors.len() + 2])?.bytes;
        let checksums = &table.as_chunks().0[..tensors.len() - 1];
        let failing = checksums.par_iter().enumerate().filter(|&(at, &wanted)| {
            let bytes = self.container.at(at).bytes;
            let found = checksum(&bytes);
            bytes.release();
            done(bytes.len());
            found != u64::from_le_bytes(wanted)
        });
        let failing: Vec<_> = failing.map(|(at, _)| tensors[at].0.as_str()).collect();
        if failing.is_empty() {
            return Ok(());
        }
        Err(self.invalid(&format!("the checksum fails for tensor {}", failing.join(", "))))
    }

    /// The KL divergence that a KV cache of bytes costs, if the conversion has found out.
    pub fn cache_cost(&self) -> Result<Option<f32>> {
        let cost = self.has(CACHE_COST).then(|| self.floats(CACHE_COST, &[1])).transpose()?;
        Ok(cost.map(|cost| cost[0]).filter(|cost| cost.is_finite()))
    }

    pub fn has(&self, name: &str) -> bool {
        self.container.get(name).is_some()
    }

    /// A tensor of bytes, of any length.
    pub fn blob(&self, name: &str) -> Result<Bytes> {
        self.container.get(name).map(|stored| stored.bytes).ok_or_else(|| self.missing(name))
    }

    pub fn floats(&self, name: &str, shape: &[usize]) -> Result<Vec<f32>> {
        Ok(bytemuck::cast_slice(&self.tensor(name, &[Dtype::F32], shape)?.bytes).to_vec())
    }

    pub fn dense(&self, spec: &MatrixSpec) -> Result<(Dtype, Bytes)> {
        let types = [Dtype::F32, Dtype::F16, Dtype::BF16];
        let stored = self.tensor(&spec.tensor("weight"), &types, &[spec.outputs, spec.inputs])?;
        Ok((stored.dtype, stored.bytes))
    }

    pub fn matrix(&self, spec: &MatrixSpec) -> Result<Storage> {
        if let Some(weights) = self.packed(spec)? {
            return Ok(Storage::Packed(weights));
        }
        if let Some(weights) = self.grid(spec)? {
            return Ok(Storage::Grid(weights));
        }
        let config = &self.manifest.config;
        let shares_embedding = config.tied && spec.id.role == Role::Head;
        let (dtype, values) =
            if shares_embedding { self.dense(&config.embedding()) } else { self.dense(spec) }?;
        Ok(Storage::Dense { dtype, values })
    }

    pub(super) fn shape_of(&self, name: &str) -> Option<&[usize]> {
        self.container.get(name).map(|stored| stored.shape)
    }

    pub(super) fn tensor(&self, name: &str, types: &[Dtype], shape: &[usize]) -> Result<Stored<'_>> {
        let stored = self.container.get(name).ok_or_else(|| self.missing(name))?;
        if !types.contains(&stored.dtype) || stored.shape != shape {
            let dtype = stored.dtype;
            let found = stored.shape;
            return Err(
                self.invalid(&format!("tensor {name} is {dtype} {found:?}, not {} {shape:?}", types[0]))
            );
        }
        if !stored.bytes.as_ptr().addr().is_multiple_of(ALIGNMENT) {
            return Err(self.invalid(&format!("tensor {name} is not aligned to {ALIGNMENT} bytes")));
        }
        Ok(stored)
    }

    fn missing(&self, name: &str) -> Error {
        self.invalid(&format!("tensor {name} is missing"))
    }

    pub(super) fn invalid(&self, problem: &str) -> Error {
        Error::invalid_file(self.path(), format!("{problem}; {REMEDY}"))
    }
}

fn known_version(path: &Path, version: &str) -> Result<u32> {
    version.parse().ok().filter(|version| (1..=VERSION).contains(version)).ok_or_else(|| {
        let problem = format!(
            "its format version is {version}, and this build reads up to {VERSION}; upgrade FairyFuse"
        );
        Error::unsupported(path, problem)
    })
}

/// Checks the header without parsing it, since damage may have made it unreadable.
/// Gives `None` if the file does not end in a sound table of checksums.
fn header_is_sound(bytes: &[u8]) -> Option<bool> {
    /// More checksums than the largest header can list tensors.
    const MOST_CHECKSUMS: usize = 1 << 22;
    let (rest, last) = bytes.split_last_chunk()?;
    let wanted = u64::from_le_bytes(*rest.last_chunk()?);
    let header = container::header(bytes, "", MOST_MODEL_HEADER_BYTES)
        .ok()
        .map(|json| checksum(&bytes[..8 + json.len()]));
    // The table's own checksum covers as many entries as the count before the header's says.
    let count = u64::from_le_bytes(*rest[..rest.len() - 8].last_chunk()?);
    let count = usize::try_from(count).ok().filter(|&count| count <= MOST_CHECKSUMS)?;
    let table = rest.get(rest.len().checked_sub(8 * (count + 2))?..)?;
    (checksum(table) == u64::from_le_bytes(*last)).then_some(header == Some(wanted))
}

fn manifest(json: &str) -> Result<(Manifest, Option<FlatConfig>), String> {
    let unsound = |cause: serde_json::Error| cause.to_string();
    let mut fields: Map<String, Value> = serde_json::from_str(json).map_err(unsound)?;
    let flat =
        fields.remove("config").map(serde_json::from_value::<FlatConfig>).transpose().map_err(unsound)?;
    if let Some(flat) = &flat {
        fields.insert("description".into(), json!(flat.describe()?));
    }
    let manifest: Manifest = serde_json::from_value(fields.into()).map_err(unsound)?;
    manifest.config.check()?;
    if manifest.group != GROUP {
        return Err(format!("its groups have {} tiles, not {GROUP}", manifest.group));
    }
    Ok((manifest, flat))
}
