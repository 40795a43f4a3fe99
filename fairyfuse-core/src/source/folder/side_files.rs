//! Files beside a checkpoint's weights that may hold more of them.

use std::path::Path;

use fairyfuse_families::Family;

use super::Store;
use super::shards::Shards;
use crate::error::{Error, Result};
use crate::format::Config;
use crate::source::weights::unused::Used;

const ADAPTER: &str = "this is an adapter, such as a LoRA, which changes a model's weights; keep it in a folder of its own, and give \
                       that with `--lora` beside its base model, or merge it with PEFT's `merge_and_unload`";

/// Files without which a model gives other results, and what to say of each.
const REFUSED: [(&str, &str); 3] = [
    ("adapter_config.json", ADAPTER),
    ("adapter_model.safetensors", ADAPTER),
    ("adapter_model.bin", ADAPTER),
];

/// How files of weights end.
const ENDINGS: [&str; 6] = [".safetensors", ".bin", ".pt", ".pth", ".npz", ".npy"];

/// How the same weights in another form start, and the state of training.
const HARMLESS: [&str; 7] =
    ["pytorch_model", "consolidated", "training_args", "optimizer", "scheduler", "rng_state", "._"];

pub(super) fn refuse_known(store: &mut dyn Store) -> Result<()> {
    for (name, problem) in REFUSED {
        if store.has(name)? {
            return Err(Error::unsupported(&store.folder().join(name), problem));
        }
    }
    Ok(())
}

/// The files of weights that are not among the `shards`.
pub(super) fn find(store: &mut dyn Store, shards: &[String]) -> Vec<String> {
    let mut names = store.list();
    names.retain(|name| {
        ENDINGS.iter().any(|ending| name.ends_with(ending))
            && !HARMLESS.iter().any(|start| name.starts_with(start))
            && !shards.contains(name)
    });
    names.sort();
    names
}

/// Refuses the file `name` if it adds to a layer that runs, and otherwise gives a notice.
pub(super) fn judge(
    folder: &Path,
    name: &str,
    family: &'static Family,
    config: &Config,
    used: &Used,
) -> Result<String> {
    // One with an embedding is a model of its own.
    if let Ok(file) = Shards::open(folder, &[name.into()], family)
        && !file.has_embedding(config)
    {
        used.leave(file.names())
            .judge_beside()
            .map_err(|problem| Error::unsupported(&folder.join(name), problem))?;
    }
    Ok(format!("warning: {name} lies beside the weights, and is not used"))
}
