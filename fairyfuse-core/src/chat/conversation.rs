//! A chat that keeps its messages and its cache.

use super::{ChatOptions, ChatTemplate, Delta, Message, Prompt, ReplyReader, Role};
use crate::cancel::Cancel;
use crate::error::Result;
use crate::generate::Generation;
use crate::kernel::{Builtin, KernelSet};
use crate::model::Context;
use crate::progress::Progress;

/// A chat with one model. Only what is new in a turn is computed.
///
/// When the context is nearly full, the oldest exchanges are dropped until it is half empty. System messages at the
/// start stay, and so does all from the last user's message on.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// # let model = fairyfuse::unstable::example_model();
/// use fairyfuse::chat::{ChatTemplate, Conversation, InProcess, Message, Role};
///
/// let source = "{% for message in messages %}{{ message.role }}: {{ message.content }}\n{% endfor %}assistant:";
/// let mut conversation = Conversation::new(model.context(), ChatTemplate::new(&model, source, InProcess)?);
/// conversation.options.generate.max_tokens = 8;
/// conversation.messages.push(Message::new(Role::System, "Be brief."));
/// let reply = conversation.say("Hello")?.finish()?;
/// assert_eq!(conversation.messages[2], reply);
/// # Ok::<(), fairyfuse::Error>(())
/// ```
pub struct Conversation<'m, K = Builtin> {
    /// All that was said. It may be changed between two replies.
    pub messages: Vec<Message>,
    /// How the next reply is written.
    pub options: ChatOptions,
    context: Context<'m, K>,
    template: ChatTemplate,
}

impl<'m, K: KernelSet> Conversation<'m, K> {
    /// A conversation without messages, which runs in `context`.
    pub fn new(context: Context<'m, K>, template: ChatTemplate) -> Self {
        Self { messages: Vec::new(), options: ChatOptions::default(), context, template }
    }

    /// Adds a user's message, and starts the reply. After an error the messages are as they were.
    pub fn say(&mut self, text: impl Into<String>) -> Result<Turn<'_, 'm, K>> {
        self.start(Some(Message::new(Role::User, text)))
    }

    /// Starts the reply to the messages as they are, such as after a tool's result.
    pub fn reply(&mut self) -> Result<Turn<'_, 'm, K>> {
        self.start(None)
    }

    /// A handle with which any thread can stop a reply.
    pub fn cancel_handle(&self) -> Cancel {
        self.context.cancel_handle()
    }

    fn start(&mut self, new: Option<Message>) -> Result<Turn<'_, 'm, K>> {
        let mut messages: Vec<_> = self.messages.iter().cloned().chain(new).collect();
        let count = messages.len();
        self.make_room(&mut messages)?;
        let Prompt { tokens, options, reader } =
            self.template.prompt(self.context.model(), &messages, &self.options)?;
        let generation = self.context.generate(&tokens, &options)?;
        let dropped = count - messages.len();
        if !self.options.continue_final_message {
            messages.push(Message::new(Role::Assistant, ""));
        }
        let at = messages.len() - 1;
        self.messages = messages;
        Ok(Turn { generation, reader, message: &mut self.messages[at], dropped })
    }

    /// Drops the oldest exchanges of `messages`, if they leave too little room.
    fn make_room(&self, messages: &mut Vec<Message>) -> Result<()> {
        let model = self.context.model();
        let context = model.context_length();
        let length = |messages: &[Message]| self.template.count_tokens(model, messages, &self.options);
        let first = messages.iter().take_while(|message| message.role == Role::System).count();
        let second =
            |messages: &[Message]| (first + 1..messages.len()).find(|&at| messages[at].role == Role::User);
        if second(messages).is_none()
            || length(messages)? <= context - self.options.generate.max_tokens.min(context / 4)
        {
            return Ok(());
        }
        // What is left must run again, so free enough for that to be rare.
        while let Some(second) = second(messages)
            && length(messages)? > context / 2
        {
            messages.drain(first..second);
        }
        Ok(())
    }
}

/// The assistant's reply, made a token at a time as it is iterated. The conversation keeps as much as was written.
#[must_use = "nothing is generated until it is iterated"]
pub struct Turn<'c, 'm, K = Builtin> {
    generation: Generation<'c, 'm, K>,
    reader: ReplyReader,
    message: &'c mut Message,
    dropped: usize,
}

impl<'c, 'm, K: KernelSet> Turn<'c, 'm, K> {
    /// Writes the rest of the reply, and returns all of it.
    pub fn finish(mut self) -> Result<Message> {
        self.try_for_each(|delta| delta.map(drop))?;
        Ok(self.message.clone())
    }

    /// As [`Generation::read_prompt`].
    pub fn read_prompt(&mut self, report: impl FnMut(Progress<'_>)) -> Result<()> {
        self.generation.read_prompt(report)
    }

    /// How many old messages were dropped to make room for this reply.
    pub fn dropped(&self) -> usize {
        self.dropped
    }

    /// The generation behind it, which counts its tokens.
    pub fn generation(&self) -> &Generation<'c, 'm, K> {
        &self.generation
    }
}

impl<K: KernelSet> Iterator for Turn<'_, '_, K> {
    type Item = Result<Delta>;

    fn next(&mut self) -> Option<Self::Item> {
        let delta = self.generation.next()?.map(|piece| self.reader.read(&piece));
        Some(delta.inspect(|delta| self.message.append(delta)))
    }
}

impl<K: KernelSet> std::iter::FusedIterator for Turn<'_, '_, K> {}
