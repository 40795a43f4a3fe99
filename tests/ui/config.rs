fairyfuse::kernels! { struct Missing; config = "absent/config.json"; }
fairyfuse::kernels! { struct Malformed; config = "Cargo.toml"; }
fairyfuse::kernels! { struct Unknown; config = "config.json"; method = gptq; }
fairyfuse::kernels! { struct Idle; shapes = [64 x 64]; method = fit; }

fn main() {}
