//! Quantises one matrix, multiplies by it, and measures what the stages cost in precision.
//!
//! ```sh
//! cargo run --release --example layer
//! ```

use fairyfuse::{FixedLayer, LoadOptions, Method, PackedMatrix, Shape};

fairyfuse::kernels! {
    struct Kernels;
    shapes = [256 x 512: 6];
}

fn main() -> fairyfuse::Result<()> {
    let weights: Vec<f32> = (0..256 * 512_u64).map(|at| ((at * at % 1009) as f32).sin()).collect();
    let matrix = PackedMatrix::quantize(&weights, Shape::new(256, 512, 6), Method::Fit)?;
    let mut layer = FixedLayer::<_, 256, 512>::new(matrix, &LoadOptions::default(), Kernels)?;

    // Arrays of any other length would not compile.
    let x = std::array::from_fn(|at| (at as f32).cos());
    let mut y = [0.0; 256];
    layer.multiply(&x, &mut y);

    let exact = weights.chunks(512).map(|row| row.iter().zip(&x).map(|(w, x)| w * x).sum::<f32>());
    let (error, size) = exact
        .zip(y)
        .fold((0.0, 0.0), |(error, size), (exact, y)| (error + (exact - y).powi(2), size + exact * exact));
    println!("relative error: {:.1}%", 100.0 * f32::sqrt(error / size));
    Ok(())
}
