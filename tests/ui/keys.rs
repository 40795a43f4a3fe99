fairyfuse::kernels! { struct Unknown; shape = [64 x 64]; }
fairyfuse::kernels! { struct Twice; stages = 2; stages = 3; shapes = [64 x 64]; }
fairyfuse::kernels! { struct Unrolled; unroll = some; shapes = [64 x 64]; }
fairyfuse::kernels! { struct Empty; stages = 2; }

fn main() {}
