//! Prints the ids with which GPT-2 continues a prompt, computed on this crate's own kernels.

#![forbid(unsafe_code)]

use engine::{GenerateOptions, LoadOptions, Model, Unroll};

engine::kernels! {
    struct Gpt2;
    config = "config.json";
    method = fit;
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::args().nth(1).ok_or("usage: consumer MODEL.fairy")?;
    let mut options = LoadOptions::default();
    options.unroll = Unroll::Full;
    let model = Model::load_with(path, &options, Gpt2)?;
    let prompt = model.tokenizer().encode("Once upon a time")?;
    let mut ids = Vec::new();
    for piece in model.context().generate(&prompt, &GenerateOptions::default())?.take(16) {
        ids.extend(piece?.token.map(|token| token.id.to_string()));
    }
    println!("[{}]", ids.join(","));
    Ok(())
}
