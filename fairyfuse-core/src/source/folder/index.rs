//! The index of a checkpoint whose weights lie in several shards.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::description::Description;
use super::preview::check_names;
use super::store::is_inside;
use crate::error::Result;
use crate::text::read_settings;

pub(super) const INDEX: &str = "model.safetensors.index.json";
const MOST_SHARDS: usize = 1024;

pub(super) struct Index {
    path: PathBuf,
    /// By tensor, its shard.
    shards: BTreeMap<String, String>,
}

impl Index {
    pub fn read(path: &Path) -> Result<Self> {
        let json = read_settings(path)?;
        let shards = json
            .get("weight_map")
            .and_then(|map| serde_json::from_value(map.clone()).ok())
            .ok_or_else(|| json.invalid("`weight_map` must map each tensor to the name of its shard"))?;
        let index = Self { path: path.into(), shards };
        let names = index.shards();
        if names.len() > MOST_SHARDS {
            return Err(json
                .invalid(format!("it names {} shards, and the limit is {MOST_SHARDS}", names.len()))
                .into());
        }
        if let Some(shard) = names.iter().find(|shard| !is_inside(shard)) {
            let problem =
                format!("shard `{shard}` lies outside the checkpoint's folder; give plain file names");
            return Err(json.invalid(problem).into());
        }
        Ok(index)
    }

    pub fn shards(&self) -> Vec<String> {
        self.shards.values().collect::<BTreeSet<_>>().into_iter().cloned().collect()
    }

    pub fn lists(&self, shard: &str) -> bool {
        self.shards.values().any(|listed| listed == shard)
    }

    /// Checks the tensors that it lists.
    pub fn check(&self, description: &Description) -> Result<()> {
        check_names(&self.path, &self.shards, description)
    }
}
