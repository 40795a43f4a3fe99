//! Readies the models of `fairyfuse serve`. All are fetched and converted before it listens.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use fairyfuse::{Builtin, ConvertOptions, Draft, Encoder, LoadOptions, ModelInfo, Task};
use fairyfuse_server::{Loaded, Offer};

use crate::arguments::{Writing, describe, load_model, prepare};
use crate::{template, terminal};

/// What `-m` has given.
#[derive(Clone)]
pub struct Named {
    pub name: Option<String>,
    model: PathBuf,
}

impl From<PathBuf> for Named {
    /// A path that exists is never cut at its `=`.
    fn from(given: PathBuf) -> Self {
        let parts = given.to_str().and_then(|text| text.split_once('='));
        match parts.filter(|(name, model)| !name.is_empty() && !model.is_empty() && !given.exists()) {
            Some((name, model)) => Self { name: Some(name.into()), model: model.into() },
            None => Self { name: None, model: given },
        }
    }
}

/// The flags of conversion, the draft model and the `template` are for the first of the `models`.
pub fn of(models: &[Named], writing: &Writing, template: Option<String>) -> Result<Vec<Offer>> {
    let (first, others) = models.split_first().expect("the flag is required");
    let (path, is_told) = match writing.prepare(&first.model, template.is_none()) {
        Err(error) if template::is_missing(&error) => {
            refuse_chats(&template::with_remedy(error).to_string());
            (writing.prepare(&first.model, false)?, true)
        }
        path => (path?, false),
    };
    let mut options = writing.options()?;
    let chats = Chats { template: template.map(Arc::from), is_told };
    let mut offers = vec![offer(first, path, options.clone(), chats, others.is_empty())?];
    if matches!(options.draft, Draft::Model(_)) {
        options.draft = Draft::Text;
    }
    for other in others {
        let path = prepare(&other.model, &ConvertOptions::default())?;
        offers.push(offer(other, path, options.clone(), Chats::default(), false)?);
    }
    Ok(offers)
}

#[derive(Default)]
struct Chats {
    /// In the place of the model's own.
    template: Option<Arc<str>>,
    /// Whether the user knows already that there is none.
    is_told: bool,
}

/// Unless it `is_alone`, a model takes of the `options` what it can.
fn offer(
    named: &Named,
    path: PathBuf,
    mut options: LoadOptions,
    chats: Chats,
    is_alone: bool,
) -> Result<Offer> {
    let info = ModelInfo::read::<Builtin>(&path, &options)?;
    let name =
        named.name.clone().unwrap_or_else(|| info.conversion["source"].as_str().unwrap_or_default().into());
    if !is_alone {
        options.context = options.context.map(|asked| asked.min(info.context));
        options.prompt_cache.take_if(|_| info.task != Task::Generate);
    }
    if info.task != Task::Generate && chats.template.is_some() {
        return Err(fairyfuse::Error::InvalidArgument(format!(
            "{name} is an encoder, and has no use for --chat-template; put a chat model first"
        ))
        .into());
    }
    let (modified, context) = (path.metadata()?.modified()?, options.context.unwrap_or(info.context));
    let (task, own_name) = (info.task, name.clone());
    let load = Box::new(move || load(&own_name, &path, task, &options, &chats));
    Ok(Offer { name, info, modified, context, load })
}

fn load(
    name: &str,
    path: &Path,
    task: Task,
    options: &LoadOptions,
    chats: &Chats,
) -> fairyfuse::Result<Loaded> {
    if task != Task::Generate {
        let encoder = Encoder::load(path, options)?;
        let work = if task == Task::Embed {
            format!("embeddings of {} values", encoder.dimensions())
        } else {
            "reranking".into()
        };
        terminal::notice(&format!(
            "serving {name}: {work}, for texts of up to {} tokens",
            encoder.context_length()
        ));
        return Ok(Loaded::Encoder(Box::new(encoder)));
    }
    let model = load_model(path, options)?;
    let template = template::load(&model, chats.template.as_deref()).map_err(|error| error.to_string());
    terminal::notice(&format!("serving {name}: {}", describe(&model)));
    template.as_ref().err().filter(|_| !chats.is_told).inspect(|why| refuse_chats(why));
    Ok(Loaded::Writer(model, template))
}

fn refuse_chats(why: &str) {
    terminal::notice(&format!("chat requests will be refused: {why}"));
}
