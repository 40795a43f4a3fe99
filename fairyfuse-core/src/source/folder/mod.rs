//! A checkpoint in the layout of `transformers`: JSON files beside safetensors.

mod description;
mod hadamard;
mod index;
mod modules;
mod preview;
mod quantised;
mod quantization;
mod shards;
mod side_files;
mod store;

use std::path::PathBuf;

use self::description::{CONFIG, Description, SmallFiles};
use self::index::{INDEX, Index};
use self::shards::Shards;
#[cfg(feature = "hub")]
pub(super) use self::store::names_under;
pub(super) use self::store::{Folder, Store, is_inside, read_start};
use super::{Checkpoint, Tensors};
use crate::error::{Error, Result};
use crate::progress::Report;

const WEIGHTS: &str = "model.safetensors";
/// Scripts that Fairy2i's authors ship beside their weights. They are never read.
const FAIRY2I_SCRIPTS: [&str; 2] = ["qat_modules.py", "quantization.py"];

pub(super) struct Files {
    folder: PathBuf,
    small: SmallFiles,
    pub fairy2i_script: Option<&'static str>,
    shards: Vec<String>,
    /// Files of weights that lie beside the shards.
    side_files: Vec<String>,
}

impl Files {
    /// `named` is a file of weights that the user pointed at.
    pub fn find(store: &mut dyn Store, named: Option<&str>, report: Report<'_>) -> Result<Self> {
        let folder = store.folder().to_owned();
        let small = SmallFiles::fetch(store, report);
        if small.is_ok() || matches!(small, Err(Error::InvalidFile { .. })) {
            side_files::refuse_known(store)?;
        }
        let small = small?;
        let mut fairy2i_script = None;
        for script in FAIRY2I_SCRIPTS {
            fairy2i_script = fairy2i_script.or(store.fetch(script, report)?.then_some(script));
        }

        let index = store.fetch(INDEX, report)?.then(|| Index::read(&folder.join(INDEX))).transpose()?;
        let has_single = named.is_none() && store.has(WEIGHTS)?;
        let index = index.filter(|index| !has_single && named.is_none_or(|named| index.lists(named)));
        let shards = match (&index, named) {
            (Some(index), _) => index.shards(),
            (None, Some(named)) => vec![named.into()],
            (None, None) if has_single => vec![WEIGHTS.into()],
            (None, None) => return Err(no_weights(store)?),
        };

        // What the small files show to be hopeless is refused before the weights are downloaded.
        if !shards.iter().all(|shard| folder.join(shard).exists()) {
            let description = small.read()?;
            index.iter().try_for_each(|index| index.check(&description))?;
            description.folds()?;
            preview::check_headers(store, &shards, &description)?;
            store.check_room(&shards, description.config.weights())?;
        }
        for shard in &shards {
            if !store.fetch(shard, report)? {
                let problem = format!("shard {shard} is missing; download or copy it again");
                return Err(Error::invalid_file(&folder, problem));
            }
        }
        let side_files = side_files::find(store, &shards);
        Ok(Self { folder, small, fairy2i_script, shards, side_files })
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        let index = Some(INDEX).filter(|index| self.folder.join(index).exists());
        let others = self.shards.iter().chain(&self.side_files).map(String::as_str);
        let names = self.small.names().chain(self.fairy2i_script).chain(index).chain(others);
        names.map(|name| self.folder.join(name)).collect()
    }

    pub fn read(&self) -> Result<Checkpoint> {
        let mut description = self.small.read()?;
        let mut shards = Shards::open(&self.folder, &self.shards, description.family)?;
        shards.quantization = description.quantization.clone();
        description
            .family
            .add_drafting_head(&mut description.config, |config, spec| shards.get(config, spec).is_ok());
        let used = description.used_tensors(|name| shards.has(name));
        let mut notices = std::mem::take(&mut description.notices);
        let unused = used.leave(shards.names());
        notices.extend(unused.judge().map_err(|problem| Error::unsupported(&self.folder, problem))?);
        for name in &self.side_files {
            notices.push(side_files::judge(
                &self.folder,
                name,
                description.family,
                &description.config,
                &used,
            )?);
        }
        shards.check_spare_biases(&description.config)?;
        notices.extend(shards.settle_tying(&mut description.config)?);
        let folds = description.folds()?;
        let Description { family, config, tokenizer, tokens, sampling, .. } = description;
        self.small.modules.add_dense_layers(Checkpoint {
            family,
            config,
            tokenizer,
            tokens,
            sampling,
            tensors: Box::new(shards),
            folds,
            notices,
            cancel: Default::default(),
            checked: Default::default(),
        })
    }
}

/// Whether the `store` has a config and weights. A repository of GGUF files often has the config alone.
pub(super) fn is_in(store: &mut dyn Store) -> Result<bool> {
    Ok(store.has(CONFIG)? && (store.has(WEIGHTS)? || store.has(INDEX)?))
}

fn no_weights(store: &mut dyn Store) -> Result<Error> {
    let problem = if store.has("pytorch_model.bin")? || store.has("pytorch_model.bin.index.json")? {
        "the weights are pickled (pytorch_model.bin), and unpickling can run any code. To get safetensors, load a \
         checkpoint that you trust in transformers and call `model.save_pretrained(FOLDER)`"
            .into()
    } else {
        format!("there is no {WEIGHTS} and no {INDEX}; download or copy the weights too")
    };
    Ok(Error::invalid_file(store.folder(), problem))
}
