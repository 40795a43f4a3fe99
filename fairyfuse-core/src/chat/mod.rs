//! Talks with a chat model: messages, templates, tools and reasoning.
//!
//! ```no_run
//! # use fairyfuse_core as fairyfuse;
//! use fairyfuse::chat::{ChatTemplate, Conversation};
//! use fairyfuse::{LoadOptions, Model};
//!
//! let model = Model::load("model.fairy", &LoadOptions::default())?;
//! let template = ChatTemplate::of(&model)?.expect("a chat model has a template");
//! let mut conversation = Conversation::new(model.context(), template);
//! for delta in conversation.say("What is a CPU?")? {
//!     print!("{}", delta?.text);
//! }
//! # Ok::<(), fairyfuse::Error>(())
//! ```
//!
//! A [`Conversation`] keeps its messages and its cache. For many chats at once, make a [`Prompt`] of each with
//! [`ChatTemplate::prompt`], and run those in a [`batch`](crate::batch).

#![forbid(unsafe_code)]

// Each module imports only from those above it.
mod jinja;
mod message;
mod slips;
mod tool;

mod dialect;
mod options;
mod parameters;
mod renderer;

mod callable;
mod controls;
mod grammar;
mod history;

mod reader;
mod template;

mod conversation;
mod json;
mod owned;
#[cfg(test)]
mod tests;

pub use conversation::{Conversation, Turn};
pub use message::{Message, Role, ToolCall};
pub use options::{ChatOptions, ToolChoice};
pub use owned::OwnedTurn;
pub(crate) use reader::read_in_every_dialect;
pub use reader::{Delta, ReplyReader};
pub use renderer::{InProcess, RenderJob, Renderer};
pub use template::{ChatTemplate, Prompt};
pub use tool::Tool;
