//! A model that writes text.

use std::sync::{Arc, OnceLock};

use fairyfuse::batch::{Batch, Capacity};
use fairyfuse::chat::{ChatOptions, ChatTemplate, Message, OwnedTurn};
use fairyfuse::{Context, Error, GenerateOptions, Model, Result};
use fairyfuse_cli::OwnProcess;
use pyo3::prelude::*;

use crate::errors::raise;
use crate::stream::{Reply, Slot, Step, Stream};
use crate::values::{Json, Prompt, token_ids};
use crate::work;

/// The tokens of a prompt, and the steps of its reply.
pub type Written = (Vec<u32>, Vec<Step>);

pub struct Writer {
    pub model: Arc<Model>,
    template: OnceLock<ChatTemplate>,
    /// Only chats reuse a context, so that a prompt's results never depend on an earlier call.
    last_chat: Arc<Slot<Context<'static>>>,
}

impl Writer {
    /// A `template` takes the place of the model's own, which is loaded by the first chat.
    pub fn new(model: Model, template: Option<&str>) -> Result<Self> {
        let template = template.map(|source| ChatTemplate::new(&model, source, OwnProcess)).transpose()?;
        Ok(Self {
            model: Arc::new(model),
            template: template.map_or_else(OnceLock::new, OnceLock::from),
            last_chat: Slot::new(None),
        })
    }

    /// Also gives the formats of its schema that are not checked.
    pub fn stream(&self, prompt: &Prompt, options: &Json) -> Result<(Stream, Vec<String>)> {
        let (options, context) = (generate_options(options)?, self.model.owned_context());
        let cancel = context.cancel_handle();
        let generation = context.into_generation(&prompt.tokens(&self.model)?, &options)?;
        Ok((Stream::new(Reply::Text(generation.into()), cancel), unchecked_formats(&options)))
    }

    pub fn chat(&self, messages: &Json, settings: &Json) -> Result<(Stream, Vec<String>)> {
        let mut options = ChatOptions::default();
        settings.apply(|name, value| options.set(name, value))?;
        let messages = Message::list_from_json(&messages.0)?;
        if messages.is_empty() {
            return Err(Error::InvalidArgument(
                "there is nothing to answer; give at least one message".into(),
            ));
        }
        let prompt = self.template()?.prompt(&self.model, &messages, &options)?;
        let context = self.last_chat.take().unwrap_or_else(|| self.model.owned_context());
        let cancel = context.cancel_handle();
        cancel.reset();
        let reply = Reply::Turn(OwnedTurn::new(context, prompt)?.into(), Arc::clone(&self.last_chat));
        Ok((Stream::new(reply, cancel), unchecked_formats(&options.generate)))
    }

    pub fn batch(
        &self,
        prompts: &[Prompt],
        options: &Json,
        reporter: &Bound<'_, PyAny>,
    ) -> PyResult<(Vec<Written>, Vec<String>)> {
        let (prompts, options) = work::brief(reporter.py(), || {
            let prompts: Result<Vec<_>> = prompts.iter().map(|prompt| prompt.tokens(&self.model)).collect();
            Ok((prompts?, generate_options(options)?))
        })?;
        let (batch, unchecked) =
            (Batch::owned(&self.model, Capacity::default()), unchecked_formats(&options));
        let written = work::long(reporter, &batch.cancel_handle(), move |reporter| {
            let total = prompts.len() as u64;
            reporter.step("generating", 0, total);
            let requests = prompts.into_iter().map(|prompt| Ok((prompt.clone(), options.clone(), prompt)));
            let replies = batch.in_order(requests).zip(1..).map(|(reply, done)| {
                reporter.step("generating", done, total);
                reply.map(|(pieces, prompt)| (prompt, pieces.into_iter().map(Step::from).collect()))
            });
            replies.collect()
        })?;
        Ok((written, unchecked))
    }

    /// A row for each token.
    pub fn logits(&self, ids: &[i64], reporter: &Bound<'_, PyAny>) -> PyResult<Vec<Vec<f32>>> {
        let (ids, mut context) =
            (token_ids(ids, self.model.vocabulary_size()).map_err(raise)?, self.model.owned_context());
        work::long(reporter, &context.cancel_handle(), move |reporter| {
            let mut rows = Vec::new();
            context.feed_each(&ids, |at, logits| {
                reporter.step("scoring", at as u64 + 1, ids.len() as u64);
                rows.push(logits.to_vec());
            })?;
            Ok(rows)
        })
    }

    fn template(&self) -> Result<&ChatTemplate> {
        if let Some(template) = self.template.get() {
            return Ok(template);
        }
        let template = ChatTemplate::of_with(&self.model, OwnProcess)?;
        let template = template.ok_or_else(|| Error::NoChatTemplate(self.model.name().into()))?;
        Ok(self.template.get_or_init(|| template))
    }
}

fn generate_options(settings: &Json) -> Result<GenerateOptions> {
    let mut options = GenerateOptions::default();
    settings.apply(|name, value| options.set(name, value)).map(|()| options)
}

fn unchecked_formats(options: &GenerateOptions) -> Vec<String> {
    options.schema.iter().flat_map(|schema| schema.unchecked_formats()).map(|&format| format.into()).collect()
}
