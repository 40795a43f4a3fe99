use fairyfuse_macros::kernels;

kernels! { fairyfuse; struct Unknown; shape = [64 x 64]; }
kernels! { fairyfuse; struct Twice; stages = 2; stages = 3; shapes = [64 x 64]; }
kernels! { fairyfuse; struct Unrolled; unroll = some; shapes = [64 x 64]; }
kernels! { fairyfuse; struct Empty; stages = 2; }

fn main() {}
