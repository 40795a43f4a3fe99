fairyfuse::kernels! { struct Zero; shapes = [4096 x 0]; }
fairyfuse::kernels! { struct Repeated; shapes = [64 x 64, 128 x 64, 64 x 64: 2]; }
fairyfuse::kernels! { struct TooTall; shapes = [1048577 x 64]; }
fairyfuse::kernels! { struct TooWide; shapes = [64 x 131073]; }
fairyfuse::kernels! { struct TooDeep; shapes = [64 x 64: 9]; }
fairyfuse::kernels! { struct Glued; shapes = [64x64]; }
fairyfuse::kernels! { struct Star; shapes = [64 * 64]; }

fn main() {}
