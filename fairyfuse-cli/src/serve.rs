//! `fairyfuse serve`.

use std::net::TcpListener;

use anyhow::{Result, anyhow};
use clap::builder::{PathBufValueParser, RangedU64ValueParser, TypedValueParser};
use clap::{Args, ValueHint};
use fairyfuse_server::{ServerOptions, serve};

use crate::arguments::{MODEL_HELP, Writing};
use crate::offers::{self, Named};
use crate::template::Templating;
use crate::terminal;

#[derive(Args)]
pub struct Arguments {
    #[arg(
        long = "model",
        short,
        required = true,
        value_name = "[NAME=]MODEL",
        value_hint = ValueHint::AnyPath,
        value_parser = PathBufValueParser::new().map(Named::from),
        help = format!("{MODEL_HELP}. May be repeated; then --name, --chat-template, --draft and the flags of conversion are for the first"),
    )]
    models: Vec<Named>,
    /// The address to listen on; 0.0.0.0 lets other machines in
    #[arg(long, value_name = "H", default_value = "127.0.0.1")]
    host: String,
    /// The port; 0 takes a free one
    #[arg(long, value_name = "P", default_value_t = 8080)]
    port: u16,
    /// The key that every route but /health and the page asks for
    #[arg(long, value_name = "KEY", env = "FAIRYFUSE_API_KEY", hide_env_values = true)]
    api_key: Option<String>,
    /// Let web pages of this origin call the server, or of any for *; may be repeated
    #[arg(long, value_name = "ORIGIN", value_parser = origin)]
    allow_origin: Vec<String>,
    /// The model's name; requests for another are refused [default: the checkpoint's, and any is answered]
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    templating: Templating,
    /// Put a model's reasoning into reasoning_content, unless a request says otherwise
    #[arg(long)]
    separate_reasoning: bool,
    /// Sequences that run together
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = within(1, 256), help_heading = "Limits")]
    parallel: usize,
    /// Sequences that may wait; past them the answer is 429
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = within(0, 1 << 16), help_heading = "Limits")]
    queue: usize,
    /// The memory of all loaded models and their caches, in MiB; past it the least used leaves [default: 80% of the system's]
    #[arg(long, value_name = "MIB", value_parser = within(1, 1 << 30), help_heading = "Limits")]
    memory: Option<usize>,
    /// The memory of each model's KV caches, in MiB
    #[arg(long, value_name = "MIB", default_value_t = 4096, value_parser = within(1, 1 << 30), help_heading = "Limits")]
    cache_memory: usize,
    /// The size of a request, in KiB; past it the answer is 413
    #[arg(long, value_name = "KIB", default_value_t = 2048, value_parser = within(1, 1 << 20), help_heading = "Limits")]
    max_body: usize,
    #[command(flatten)]
    writing: Writing,
}

fn within(least: u64, most: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(least..=most)
}

fn origin(given: &str) -> Result<String, &'static str> {
    let origin = given.trim_end_matches('/');
    let is_sound =
        origin == "*" || origin.split_once("://").is_some_and(|(_, host)| !host.contains(['/', '*']));
    if is_sound { Ok(origin.into()) } else { Err("give a scheme and a host, such as http://localhost:3000") }
}

pub fn run(arguments: &Arguments) -> Result<()> {
    // Checked here, since clap would print a value that it refuses.
    let api_key = arguments.api_key.as_deref().map(str::trim);
    if api_key.is_some_and(|key| key.is_empty() || !key.bytes().all(|byte| matches!(byte, b' '..=b'~'))) {
        let problem = "the API key must be printable ASCII, and not empty; for no key, leave it unset";
        return Err(fairyfuse::Error::InvalidArgument(problem.into()).into());
    }
    let given = arguments.templating.read(&arguments.writing.converting)?;
    let host = arguments.host.trim_matches(['[', ']']);
    let port = arguments.port;
    let listener = TcpListener::bind((host, port)).map_err(|cause| {
        anyhow!("cannot listen on {host}, port {port} ({cause}); give another --host or --port")
    })?;

    let mut models = arguments.models.clone();
    if let Some(name) = &arguments.name
        && models[0].name.replace(name.clone()).is_some()
    {
        return Err(fairyfuse::Error::InvalidArgument(
            "the first model has a name already; leave --name out".into(),
        )
        .into());
    }
    let offers = offers::of(&models, &arguments.writing, given)?;
    if offers.len() > 1 {
        let names: Vec<_> = offers.iter().map(|offer| &*offer.name).collect();
        terminal::notice(&format!("offering {}; each loads when it is first asked for", names.join(", ")));
    }
    if api_key.is_none() && !listener.local_addr()?.ip().is_loopback() {
        terminal::notice("warning: other machines can reach this server, and it has no --api-key");
    }
    let options = ServerOptions {
        only_this_name: arguments.name.is_some(),
        memory_bytes: arguments.memory.map(|size| size << 20),
        separate_reasoning: arguments.separate_reasoning,
        thinking: arguments.templating.thinking(),
        parse_special: arguments.templating.parse_special,
        api_key: api_key.map(Into::into),
        origins: arguments.allow_origin.clone(),
        parallel: arguments.parallel,
        queue: arguments.queue,
        cache_bytes: arguments.cache_memory << 20,
        body_bytes: arguments.max_body << 10,
        log: terminal::notice,
    };
    Ok(serve(offers, listener, options)?)
}
