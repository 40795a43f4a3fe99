//! Turns a request into sequences for the batch, if there is room for them.

use std::sync::Arc;
use std::time::Instant;

use axum::http::StatusCode;
use fairyfuse::batch::{MOST_EVENTS_PER_STEP, Sequence};
use fairyfuse::chat::{ChatOptions, ReplyReader};
use fairyfuse::{Error, Gbnf, GenerateOptions, Schema};
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::Server;
use super::answer::{Answer, Heading, Transcript, Writing};
use super::failure::Failure;
use super::http::record::Record;
use super::models::{Client, Engine, Lease, UNREAD_EVENTS};
use super::request::{Middle, Prompt, Reasoning, Request};

/// A prompt that is ready to run.
struct Encoded {
    tokens: Vec<u32>,
    /// What an echo shows.
    text: Arc<str>,
    options: GenerateOptions,
    reader: Option<ReplyReader>,
}

impl Server {
    /// Takes permits for `count` sequences, or refuses at once.
    pub(crate) fn reserve(&self, count: usize) -> Result<OwnedSemaphorePermit, Failure> {
        let permits = Arc::clone(&self.permits).try_acquire_many_owned(count as u32);
        permits.map_err(|_| {
            let message = format!("the queue of {} sequences is full; try again shortly", self.options.queue);
            Failure::new(StatusCode::TOO_MANY_REQUESTS, "queue_full", message)
        })
    }

    /// `permits` has one for the request's first sequence. Tokenising blocks, so this needs a thread.
    pub(crate) fn enqueue(
        &self,
        lease: Lease,
        mut request: Request,
        writing: Writing,
        mut permits: OwnedSemaphorePermit,
        record: Arc<Record>,
    ) -> Result<Answer, Failure> {
        let (arrival, engine) = (Instant::now(), lease.engine());
        let count = request.prompts.len() * request.n;
        let most = self.options.parallel + self.options.queue;
        if count > most {
            let message = format!("the request has {count} choices, and the server holds {most}; split it");
            return Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "too_many_choices", message));
        }
        permits.merge(self.reserve(count - 1)?);
        self.complete(engine, &mut request);
        compile(&mut request)?;
        record.facts().notices = std::mem::take(&mut request.notices);

        let form = request.form;
        let (sender, events) = mpsc::channel(UNREAD_EVENTS + count * MOST_EVENTS_PER_STEP);
        let mut sequences = Vec::new();
        let (mut transcripts, mut prompt_tokens) = (Vec::new(), 0);
        for prompt in &request.prompts {
            let Encoded { tokens, text, mut options, reader } = encode(engine, prompt, &request)?;
            prompt_tokens += tokens.len();
            for choice in 0..request.n {
                let client = Client {
                    index: sequences.len(),
                    wants_progress: form.progress,
                    events: sender.clone(),
                    permit: permits.split(1),
                    arrival,
                    metrics: Arc::clone(&self.metrics),
                };
                let sequence = Sequence::new(&engine.model, &tokens, &options, client);
                let sequence = sequence.map_err(|error| failure(&error, &request))?;
                sequence.check_room(engine.most_tokens).map_err(|error| {
                    Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "cache_too_small", error.to_string())
                        .about(form.blame.prompt)
                })?;
                let tokens = sequence.prompt().to_vec();
                transcripts.push(Transcript::new(
                    form,
                    tokens,
                    Arc::clone(&text),
                    reader.clone(),
                    choice == 0,
                ));
                sequences.push(if form.echo && form.logprobs.is_some() {
                    sequence.scored()
                } else {
                    sequence
                });
                options.seed = options.seed.map(|seed| seed.wrapping_add(1));
            }
        }
        let writer = writing(Heading { model: lease.name(), choices: count, prompt_tokens });
        engine.add(sequences)?;
        Ok(Answer::new(lease, arrival, writer, form.stream, transcripts, events, record))
    }

    /// The tokens that the prompts of `request` would have.
    pub(crate) fn count_tokens(&self, engine: &Engine, mut request: Request) -> Result<usize, Failure> {
        self.complete(engine, &mut request);
        request.prompts.iter().map(|prompt| Ok(encode(engine, prompt, &request)?.tokens.len())).sum()
    }

    /// Adds what depends on the model and on the server's flags.
    fn complete(&self, engine: &Engine, request: &mut Request) {
        let ChatOptions { generate, thinking, separate_reasoning, parse_special, .. } = &mut request.options;
        *parse_special = self.options.parse_special;
        // The APIs' default is to sample, also where a checkpoint says nothing.
        if engine.model.default_temperature() == 0.0 {
            generate.temperature.get_or_insert(request.usual.temperature);
            generate.top_k = generate.top_k.or(request.usual.top_k);
            generate.top_p = generate.top_p.or(request.usual.top_p);
        }
        *thinking = thinking.or(self.options.thinking);
        *separate_reasoning =
            request.form.reasoning.map_or(self.options.separate_reasoning, |it| it != Reasoning::Inline);
    }
}

/// Adds the schema or the grammar, which take time to check.
fn compile(request: &mut Request) -> Result<(), Failure> {
    let generate = &mut request.options.generate;
    let schema = request.schema.take().map(Schema::new).transpose();
    generate.schema = schema.map_err(|error| Failure::of(&error, request.form.blame.schema))?;
    let unchecked = generate.schema.iter().flat_map(Schema::unchecked_formats);
    request.notices.extend(unchecked.map(|format| format!("the format {format} is not checked")));
    let Some(grammar) = request.grammar.take() else { return Ok(()) };
    request.form.blame.grammar = "grammar";
    let added = Gbnf::new(&grammar).and_then(|gbnf| {
        request.options.generate.gbnf = Some(gbnf);
        request.options.check()
    });
    added.map_err(|error| Failure::of(&error, "grammar"))
}

fn encode(
    Engine { model, template, .. }: &Engine,
    prompt: &Prompt,
    request: &Request,
) -> Result<Encoded, Failure> {
    let plain = |tokens: Vec<u32>, text: &str| Encoded {
        tokens,
        text: text.into(),
        options: request.options.generate.clone(),
        reader: None,
    };
    let encoded = match (prompt, template) {
        (Prompt::Text(text), _) | (Prompt::ChatOrText(_, text), Err(_)) => {
            model.encode_prompt(text).map(|tokens| plain(tokens, text))
        }
        (Prompt::Tokens(tokens), _) => Ok(plain(tokens.clone(), &model.tokenizer().decode(tokens))),
        (Prompt::Middle(Middle { prefix, suffix, files, start }), _) => {
            model.infill(prefix, suffix, files).and_then(|infill| {
                let mut encoded =
                    plain([infill.tokens, model.tokenizer().encode_literal(start)?].concat(), "");
                encoded.options.stop_tokens.extend(infill.stop_tokens);
                Ok(encoded)
            })
        }
        (Prompt::Chat(messages) | Prompt::ChatOrText(messages, _), Ok(template)) => {
            template.prompt(model, messages, &request.options).map(|prompt| Encoded {
                tokens: prompt.tokens,
                text: "".into(),
                options: prompt.options,
                reader: Some(prompt.reader),
            })
        }
        (Prompt::Chat(_), Err(why)) => {
            return Err(Failure::bad_request("no_chat_template", why).about(request.form.blame.prompt));
        }
    };
    encoded.map_err(|error| failure(&error, request))
}

/// Names the field that is at fault.
fn failure(error: &Error, request: &Request) -> Failure {
    let is_biased = |id: u32| request.options.generate.logit_bias.iter().any(|bias| bias.0 == id);
    match error {
        Error::UnknownToken { id, .. } if is_biased(*id) => {
            Failure::invalid("logit_bias", format!("is unsound: {error}"))
        }
        Error::Schema(_) => Failure::of(error, request.form.blame.grammar),
        _ => Failure::of(error, request.form.blame.prompt),
    }
}
