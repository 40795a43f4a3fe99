//! Continues a prompt.
//!
//! ```sh
//! cargo run --release --example generate -- openai-community/gpt2 "Once upon a time"
//! ```

use std::io::Write;

use fairyfuse::{ConvertOptions, GenerateOptions, LoadOptions, Model, Progress};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [model, prompt] = &arguments[..] else { return Err("usage: generate MODEL PROMPT".into()) };

    // A checkpoint is downloaded and converted once. A `.fairy` file is used as it is.
    let path = fairyfuse::prepare(model, &ConvertOptions::default(), |progress| {
        if let Progress::Notice(notice) = progress {
            eprintln!("{notice}");
        }
    })?;
    let model = Model::load(path, &LoadOptions::default())?;

    let mut options = GenerateOptions::default();
    options.max_tokens = 64;
    let mut out = std::io::stdout();
    for piece in model.context().generate(&model.tokenizer().encode(prompt)?, &options)? {
        write!(out, "{}", piece?.text)?;
        out.flush()?;
    }
    Ok(writeln!(out)?)
}
