//! Judges a checkpoint by its index and by the headers of its shards, before the weights are downloaded.

use std::collections::BTreeMap;
use std::path::Path;

use super::Store;
use super::description::Description;
use super::shards::missing;
use super::store::read_start;
use crate::error::{Error, Result};
use crate::format::container::Container;
use crate::format::{Id, Role, TensorSpec};
use crate::source::weights::encoded::check_shape;

/// Refuses `tensors` that the model cannot do with, and the lack of those that it cannot do without.
pub(super) fn check_names<T>(
    path: &Path,
    tensors: &BTreeMap<String, T>,
    description: &Description,
) -> Result<()> {
    let Description { family, config, .. } = description;
    let is_listed = |name: &str| tensors.contains_key(name);
    let unused = description.used_tensors(is_listed).leave(tensors.keys().map(String::as_str));
    unused.judge().map_err(|problem| Error::unsupported(path, problem))?;

    let has = |bare: &String| description.is_stored(bare, is_listed);
    let tied_pair = [Role::Embedding, Role::Head]
        .map(|role| family.in_safetensors(config, &TensorSpec::weight(Id::outer(role), &[0])).name);
    let is_shared = |bare: &String| config.tied && tied_pair.contains(bare) && tied_pair.iter().any(has);
    let mut needed = description.placements(is_listed).map(|placement| placement.name);
    match needed.find(|bare| !has(bare) && !is_shared(bare)) {
        Some(bare) => Err(missing(path, &family.usual_name(&bare))),
        None => Ok(()),
    }
}

/// Checks the names, types and shapes in the headers of all `shards`, unless one cannot be had.
pub(super) fn check_headers(
    store: &mut dyn Store,
    shards: &[String],
    description: &Description,
) -> Result<()> {
    let mut tensors = BTreeMap::new();
    for shard in shards {
        let Some(listed) = read_start(store, shard, Container::list)? else { return Ok(()) };
        tensors.extend(listed.into_iter().map(|(name, info)| (name, (shard, info))));
    }
    check_names(store.folder(), &tensors, description)?;
    for mut placement in
        description.placements(|name| tensors.contains_key(name)).filter(|it| it.exponents.is_none())
    {
        let spellings = description.family.spellings(&placement.name);
        let Some((name, (shard, info))) = spellings.iter().find_map(|name| tensors.get_key_value(name))
        else {
            continue;
        };
        let path = store.folder().join(shard);
        let encoding = description.quantization.encoding(&path, name, info.dtype, &placement)?;
        placement.name.clone_from(name);
        check_shape(&path, &placement, encoding, &info.shape)?;
    }
    Ok(())
}
