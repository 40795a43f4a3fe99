//! Runs GPT-2 on kernels that were generated for its shapes, and on no others.
//!
//! ```sh
//! cargo run --release --example static_dispatch
//! ```

use fairyfuse::{ConvertOptions, GenerateOptions, LoadOptions, Model, Unroll};

// `fairyfuse inspect openai-community/gpt2` prints this.
fairyfuse::kernels! {
    struct Gpt2;
    shapes = [2304 x 768: 6, 768 x 768: 6, 3072 x 768: 6, 768 x 3072: 6, 50257 x 768: 7];
}

fn main() -> fairyfuse::Result<()> {
    let path = fairyfuse::prepare("openai-community/gpt2", &ConvertOptions::default(), |_| ())?;
    let mut options = LoadOptions::default();
    options.unroll = Unroll::Full; // A missing shape is now an error, not a fallback.
    let model: Model<Gpt2> = Model::load_with(path, &options, Gpt2)?;

    let prompt = model.tokenizer().encode("Once upon a time")?;
    for piece in model.context().generate(&prompt, &GenerateOptions::default())? {
        print!("{}", piece?.text);
    }
    println!();
    Ok(())
}
