use fairyfuse::{FixedLayer, LoadOptions, PackedMatrix};

fairyfuse::kernels! { struct Small; shapes = [64 x 128, 64 x 64]; }

fn wrong_length(layer: &mut FixedLayer<Small, 64, 128>) {
    layer.multiply(&[0.0; 127], &mut [0.0; 64]);
}

fn undeclared(matrix: PackedMatrix) {
    let _: Result<FixedLayer<Small, 64, 256>, _> = FixedLayer::new(matrix, &LoadOptions::default(), Small);
}

fn main() {}
