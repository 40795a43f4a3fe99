//! A reply that is being written, of a prompt or of a chat.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fairyfuse::chat::{Delta, OwnedTurn};
use fairyfuse::{Cancel, Context, FinishReason, OwnedGeneration, Piece, Result, Token};
use pyo3::prelude::*;

use crate::fork::Unforked;
use crate::work::{self, Reporter};

/// A value that one thread at a time takes out, so that no lock is held during work.
pub struct Slot<T>(Mutex<Option<T>>);

impl<T> Slot<T> {
    pub fn new(value: Option<T>) -> Arc<Self> {
        Arc::new(Self(Mutex::new(value)))
    }

    pub fn take(&self) -> Option<T> {
        self.lock().take()
    }

    fn put(&self, value: T) {
        *self.lock() = Some(value);
    }

    fn lock(&self) -> MutexGuard<'_, Option<T>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A piece or a delta, as a dictionary.
#[derive(IntoPyObject)]
pub struct Step {
    text: String,
    reasoning: String,
    /// The id, the name and the arguments of each.
    tool_calls: Vec<(String, String, String)>,
    token: Option<u32>,
    logprob: Option<f32>,
    finish_reason: Option<String>,
}

impl Step {
    fn new(text: String, token: Option<Token>, finish: Option<FinishReason>) -> Self {
        Self {
            text,
            reasoning: String::new(),
            tool_calls: Vec::new(),
            token: token.map(|token| token.id),
            logprob: token.map(|token| token.logprob),
            finish_reason: finish.map(|reason| reason.to_string()),
        }
    }
}

impl From<Piece> for Step {
    fn from(piece: Piece) -> Self {
        Self::new(piece.text, piece.token, piece.finish)
    }
}

impl From<Delta> for Step {
    fn from(delta: Delta) -> Self {
        let tool_calls =
            delta.tool_calls.into_iter().map(|call| (call.id, call.name, call.arguments)).collect();
        Self { reasoning: delta.reasoning, tool_calls, ..Self::new(delta.text, delta.token, delta.finish) }
    }
}

pub enum Reply {
    Text(Box<OwnedGeneration<'static>>),
    /// With the place where its context waits for the next chat.
    Turn(Box<OwnedTurn<'static>>, Arc<Slot<Context<'static>>>),
}

impl Reply {
    fn generation(&self) -> &OwnedGeneration<'static> {
        match self {
            Self::Text(generation) => generation,
            Self::Turn(turn, _) => turn.generation(),
        }
    }

    fn read_prompt(&mut self, reporter: &Reporter) -> Result<()> {
        match self {
            Self::Text(generation) => generation.read_prompt(|it| reporter.report(it)),
            Self::Turn(turn, _) => turn.read_prompt(|it| reporter.report(it)),
        }
    }

    fn step(&mut self) -> Result<Option<Step>> {
        Ok(match self {
            Self::Text(generation) => generation.next().transpose()?.map(Step::from),
            Self::Turn(turn, _) => turn.next().transpose()?.map(Step::from),
        })
    }

    fn end(self) {
        if let Self::Turn(turn, last_chat) = self {
            last_chat.put(turn.into_context());
        }
    }
}

/// It keeps its model alive.
#[pyclass(frozen, module = "fairyfuse._native")]
pub struct Stream {
    reply: Unforked<Arc<Slot<Reply>>>,
    cancel: Cancel,
    #[pyo3(get)]
    prompt_tokens: Vec<u32>,
    #[pyo3(get)]
    cached_tokens: usize,
}

impl Stream {
    pub fn new(reply: Reply, cancel: Cancel) -> Self {
        let (prompt_tokens, cached_tokens) =
            (reply.generation().prompt().to_vec(), reply.generation().reused());
        Self { reply: Unforked::new(Slot::new(Some(reply))), cancel, prompt_tokens, cached_tokens }
    }
}

#[pymethods]
impl Stream {
    /// Reads the prompt, and writes up to `count` steps, or all of them.
    fn start(&self, count: Option<usize>, reporter: &Bound<'_, PyAny>) -> PyResult<Vec<Step>> {
        let slot = Arc::clone(self.reply.get()?);
        work::long(reporter, &self.cancel, move |reporter| {
            advance(&slot, |reply| {
                reply.read_prompt(reporter)?;
                std::iter::from_fn(|| reply.step().transpose()).take(count.unwrap_or(usize::MAX)).collect()
            })
        })
    }

    /// The next step, if there is one.
    fn step(&self, py: Python<'_>) -> PyResult<Option<Step>> {
        let slot = self.reply.get()?;
        Ok(work::brief(py, || advance(slot, |reply| Ok(Vec::from_iter(reply.step()?))))?.pop())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        if let Some(reply) = self.reply.get().ok().and_then(|slot| slot.take()) {
            reply.end();
        }
    }
}

/// Lets `write` have the reply, unless that has ended.
fn advance(slot: &Slot<Reply>, write: impl FnOnce(&mut Reply) -> Result<Vec<Step>>) -> Result<Vec<Step>> {
    let Some(mut reply) = slot.take() else { return Ok(Vec::new()) };
    let steps = write(&mut reply);
    match steps.as_deref() {
        Ok([.., last]) if last.finish_reason.is_none() => slot.put(reply),
        _ => reply.end(),
    }
    steps
}
