use fairyfuse_macros::kernels;

kernels! { fairyfuse; struct Zero; shapes = [4096 x 0]; }
kernels! { fairyfuse; struct Repeated; shapes = [64 x 64, 128 x 64, 64 x 64: 2]; }
kernels! { fairyfuse; struct TooTall; shapes = [1048577 x 64]; }
kernels! { fairyfuse; struct TooWide; shapes = [64 x 131073]; }
kernels! { fairyfuse; struct TooDeep; shapes = [64 x 64: 9]; }
kernels! { fairyfuse; struct Glued; shapes = [64x64]; }
kernels! { fairyfuse; struct Star; shapes = [64 * 64]; }

fn main() {}
