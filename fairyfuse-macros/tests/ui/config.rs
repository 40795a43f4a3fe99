use fairyfuse_macros::kernels;

kernels! { fairyfuse; struct Missing; config = "absent/config.json"; }
kernels! { fairyfuse; struct Malformed; config = "Cargo.toml"; }
kernels! { fairyfuse; struct Unknown; config = "config.json"; method = gptq; }
kernels! { fairyfuse; struct Idle; shapes = [64 x 64]; method = fit; }

fn main() {}
