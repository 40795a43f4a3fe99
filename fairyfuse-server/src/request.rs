//! A request, whatever its protocol.

use fairyfuse::chat::{ChatOptions, Message, ToolChoice};
use serde_json::Value;

use super::failure::Failure;
use super::models::Wish;

const MOST_STOPS: usize = 256;
const MOST_STOP_BYTES: usize = 1024;

pub(crate) struct Request {
    pub wish: Wish,
    /// Without any, it only concerns the model.
    pub prompts: Vec<Prompt>,
    /// Replies to each prompt.
    pub n: usize,
    pub options: ChatOptions,
    /// It is not checked yet, since that can take long.
    pub schema: Option<Value>,
    /// In GBNF, likewise.
    pub grammar: Option<String>,
    pub usual: UsualSampling,
    pub form: Form,
    /// What it asks for and does not get. They have none of its text.
    pub notices: Vec<String>,
}

pub(crate) enum Prompt {
    Text(String),
    Tokens(Vec<u32>),
    Chat(Vec<Message>),
    /// The text is for a model that has no template.
    ChatOrText(Vec<Message>, String),
    Middle(Middle),
}

/// Asks for the text between two others.
#[derive(Default)]
pub(crate) struct Middle {
    pub prefix: String,
    pub suffix: String,
    /// The names and the texts of others.
    pub files: Vec<(String, String)>,
    /// What the reply goes on from.
    pub start: String,
}

/// How a protocol samples where neither the request nor the checkpoint says.
pub(crate) struct UsualSampling {
    pub temperature: f32,
    pub top_k: Option<usize>,
    pub top_p: Option<f32>,
}

/// What the answer is to have.
#[derive(Clone, Copy)]
pub(crate) struct Form {
    pub echo: bool,
    /// If log-probabilities are wanted, how many alternatives go with each.
    pub logprobs: Option<usize>,
    pub stream: bool,
    /// Whether a stream tells how far its prompt has come.
    pub progress: bool,
    pub reasoning: Option<Reasoning>,
    pub blame: Blame,
}

/// Where a model's reasoning goes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reasoning {
    /// It stays in the answer, as the model wrote it.
    Inline,
    Separate,
    Hidden,
}

/// The protocol's names for the fields that may turn out to be at fault.
#[derive(Clone, Copy)]
pub(crate) struct Blame {
    pub prompt: &'static str,
    pub schema: &'static str,
    /// If the reply's grammar fails.
    pub grammar: &'static str,
}

impl Prompt {
    /// A text to go on from, or with a `suffix` to fill in.
    pub fn completing(prefix: String, suffix: &str) -> Self {
        if suffix.is_empty() {
            Self::Text(prefix)
        } else {
            Self::Middle(Middle { prefix, suffix: suffix.into(), ..Middle::default() })
        }
    }
}

impl Request {
    /// For one reply, with no prompt yet. The protocol has its `prompt` and its `schema` in fields of these names.
    pub fn new(prompt: &'static str, schema: &'static str) -> Self {
        let blame = Blame { prompt, schema, grammar: schema };
        Self {
            wish: Wish::default(),
            prompts: Vec::new(),
            n: 1,
            options: ChatOptions::default(),
            schema: None,
            grammar: None,
            usual: UsualSampling { temperature: 1.0, top_k: None, top_p: None },
            form: Form {
                echo: false,
                logprobs: None,
                stream: false,
                progress: false,
                reasoning: None,
                blame,
            },
            notices: Vec::new(),
        }
    }

    pub fn add_notice(&mut self, notice: impl Into<String>) {
        let notice = notice.into();
        if !self.notices.contains(&notice) {
            self.notices.push(notice);
        }
    }

    /// Takes a conversation. It `lacks_media` if a [note](media_note) has taken the place of some part.
    pub fn set_conversation(&mut self, messages: Vec<Message>, lacks_media: bool) {
        self.prompts = vec![Prompt::Chat(messages)];
        if lacks_media {
            self.add_notice("an image or a file was left out");
        }
    }

    /// Checks its tools, and then lets `choose` say which may be called.
    pub fn settle_tools(
        &mut self,
        choose: impl FnOnce(&mut ChatOptions) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        self.options.check().map_err(|error| Failure::of(&error, "tools"))?;
        choose(&mut self.options)?;
        self.options.check().map_err(|error| Failure::of(&error, "tool_choice"))?;
        if !self.options.tools.is_empty() && self.options.tool_choice != ToolChoice::None {
            self.form.blame.grammar = "tools";
        }
        Ok(())
    }
}

/// What the model reads in the place of a part that is no text.
pub(crate) fn media_note(what: &str) -> String {
    format!("[{what} was left out, since this model reads only text.]")
}

/// The stop strings that the field `key` has `given`, if they are within the limits.
pub(crate) fn stop_strings(key: &str, mut given: Vec<String>) -> Result<Vec<String>, Failure> {
    given.retain(|stop| !stop.is_empty());
    if given.len() > MOST_STOPS || given.iter().any(|stop| stop.len() > MOST_STOP_BYTES) {
        let problem =
            format!("must have at most {MOST_STOPS} strings, each of at most {MOST_STOP_BYTES} bytes");
        return Err(Failure::invalid(key, problem));
    }
    Ok(given)
}
