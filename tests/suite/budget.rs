//! What `fit` writes under a budget of bits, read back as `docs/file-format.md` says.

use std::fs;
use std::path::Path;

use fairyfuse::{ConvertOptions, LoadOptions, Method, Model, Summary};
use half::{bf16, f16};
use safetensors::{Dtype, SafeTensors};

use crate::support::{Sandbox, TINY, edit_tensors, every_kernel, fixture, largest_difference, options};

fn convert(
    sandbox: &Sandbox,
    checkpoint: &Path,
    change: impl FnOnce(&mut ConvertOptions),
) -> (Summary, Vec<u8>) {
    let mut options = options(change);
    options.method = Some(Method::Fit);
    let summary = fairyfuse::convert(checkpoint, sandbox.path("model.fairy"), &options, |_| ()).unwrap();
    (summary, fs::read(sandbox.path("model.fairy")).unwrap())
}

/// The values of a tensor, or none if the file lacks it.
fn numbers(file: &SafeTensors<'_>, name: &str) -> Vec<f64> {
    let Ok(tensor) = file.tensor(name) else { return Vec::new() };
    let number = |bytes: &[u8]| match tensor.dtype() {
        Dtype::F32 => f32::from_le_bytes(bytes.try_into().unwrap()).into(),
        Dtype::U32 => u32::from_le_bytes(bytes.try_into().unwrap()).into(),
        Dtype::F16 => f16::from_le_bytes(bytes.try_into().unwrap()).to_f64(),
        _ => bf16::from_le_bytes(bytes.try_into().unwrap()).to_f64(),
    };
    tensor.data().chunks(tensor.dtype().bitsize() / 8).map(number).collect()
}

fn hadamard(values: &mut [f64]) {
    let before = values.to_vec();
    for (i, value) in values.iter_mut().enumerate() {
        let signed =
            before.iter().enumerate().map(|(j, x)| if (i & j).count_ones() % 2 == 0 { *x } else { -x });
        *value = signed.sum::<f64>() / (before.len() as f64).sqrt();
    }
}

/// The outputs of `layer` for the input `x`, with plain arithmetic.
fn product(file: &SafeTensors<'_>, input: &str, layer: &str, x: &[f64]) -> Vec<f64> {
    let gains = numbers(file, &format!("{input}.input_gains"));
    let size = numbers(file, &format!("{input}.hadamard"))[0] as usize;
    let mut rotated: Vec<_> = x.iter().zip(&gains).map(|(x, gain)| x * gain).collect();
    rotated.chunks_exact_mut(size).for_each(hadamard);
    if !x.len().is_multiple_of(size) {
        let last = x.len() - size;
        (last..x.len()).for_each(|at| rotated[at] *= gains[at].signum());
        hadamard(&mut rotated[last..]);
    }

    let row_gains = numbers(file, &format!("{layer}.row_gains"));
    let tiles = row_gains.len().div_ceil(64);
    let lines = x.len().next_multiple_of(32) / 8;
    let planes = file.tensor(&format!("{layer}.planes")).unwrap();
    let mut bytes = planes.data().iter();
    let mut y = vec![0.0; 64 * tiles];
    for group in (0..tiles).step_by(16) {
        for (block, tile) in (0..lines)
            .step_by(16)
            .flat_map(|block| (group..tiles.min(group + 16)).map(move |tile| (block, tile)))
        {
            for span in numbers(file, &format!("{layer}.spans")) {
                for (line, byte) in
                    (block..lines.min(block + 16)).flat_map(|line| (0..64).map(move |byte| (line, byte)))
                {
                    let signs = bytes.next().unwrap();
                    for (bit, x) in rotated.iter().skip(8 * line).take(8).enumerate() {
                        y[64 * tile + 16 * (byte % 4) + byte / 4] +=
                            x * if signs >> bit & 1 == 1 { -span } else { span };
                    }
                }
            }
        }
    }

    let dense_inputs = numbers(file, &format!("{input}.dense_inputs"));
    let dense_columns = numbers(file, &format!("{layer}.dense_columns"));
    let dense = |row: usize| -> f64 {
        let weight = |at: usize| dense_columns[(row / 64 * dense_inputs.len() + at) * 64 + row % 64];
        dense_inputs.iter().enumerate().map(|(at, &input)| weight(at) * x[input as usize]).sum()
    };
    row_gains.iter().enumerate().map(|(row, gain)| y[row] * gain + dense(row)).collect()
}

/// Makes input 7 of every `down` layer 1024 times larger, and its weights as much smaller.
fn plant_a_huge_input(checkpoint: &Path) {
    edit_tensors(checkpoint, |tensors| {
        for (name, (_, shape, bytes)) in tensors {
            for (at, value) in bytes.as_chunks_mut().0.iter_mut().enumerate() {
                let factor = match name.rsplit('.').nth(1) {
                    Some("up_proj") if at / shape[1] == 7 => 1024.0,
                    Some("down_proj") if at % shape[1] == 7 => 1.0 / 1024.0,
                    _ => continue,
                };
                *value = (bf16::from_le_bytes(*value) * bf16::from_f32(factor)).to_le_bytes();
            }
        }
    });
}

#[test]
fn the_planes_stand_for_the_checkpoints_weights_and_a_huge_input_stays_dense() {
    let sandbox = Sandbox::new();
    let checkpoint = sandbox.copy(TINY, "huge");
    plant_a_huge_input(&checkpoint);
    let (_, bytes) = convert(&sandbox, &checkpoint, |options| options.bits = Some(9.0));
    let file = SafeTensors::deserialize(&bytes).unwrap();
    assert_eq!(numbers(&file, "blocks.1.down.dense_inputs"), [7.0]);

    let source = fs::read(checkpoint.join("model.safetensors")).unwrap();
    let source = SafeTensors::deserialize(&source).unwrap();
    for (input, layer, original, width) in [
        ("embedding", "embedding", "model.embed_tokens", 128),
        ("blocks.0.qkv", "blocks.0.v", "model.layers.0.self_attn.v_proj", 128),
        ("blocks.1.down", "blocks.1.down", "model.layers.1.mlp.down_proj", 352),
        ("head", "head", "lm_head", 128),
    ] {
        let huge = |at: usize| if at == 7 && width == 352 { 4096.0 } else { 1.0 };
        let x: Vec<_> = (0..width).map(|at| (at as f64).sin() * huge(at)).collect();
        let weights = numbers(&source, &format!("{original}.weight"));
        let wanted: Vec<f64> =
            weights.chunks(width).map(|row| row.iter().zip(&x).map(|(w, x)| w * x).sum()).collect();
        let error: f64 =
            product(&file, input, layer, &x).iter().zip(&wanted).map(|(a, b)| (a - b).powi(2)).sum();
        let relative = (error / wanted.iter().map(|y| y * y).sum::<f64>()).sqrt();
        assert!(relative < 0.03, "{layer} is off by {relative}");
    }

    // The engine reads them alike, and planting the input changed nothing that the model computes.
    let logits = |options: &LoadOptions| {
        Model::load(sandbox.path("model.fairy"), options)
            .unwrap()
            .context()
            .feed(&[1, 405, 333, 400])
            .unwrap()
            .to_vec()
    };
    let found: Vec<_> = every_kernel().iter().map(logits).collect();
    convert(&sandbox, &fixture(TINY), |options| {
        (options.stages, options.head) = (Some(8), Some(fairyfuse::Head::Dense))
    });
    let wanted = logits(&LoadOptions::default());
    for logits in &found {
        assert!(largest_difference(logits, &found[0]) < 0.02);
        assert!(largest_difference(logits, &wanted) < 0.3, "{}", largest_difference(logits, &wanted));
    }
}

#[test]
fn a_budget_is_kept_and_nearly_spent() {
    let sandbox = Sandbox::new();
    for bits in [3.0, 4.1, 5.5] {
        let (summary, bytes) = convert(&sandbox, &fixture(TINY), |options| options.bits = Some(bits));
        let file = SafeTensors::deserialize(&bytes).unwrap();
        let is_packed =
            |name: &str| !name.contains("norm") && name.contains('.') && !name.ends_with(".padding");
        let packed: usize =
            file.iter().filter(|(name, _)| is_packed(name)).map(|(_, tensor)| tensor.data().len()).sum();
        let weights = 2 * 512 * 128 + 3 * (4 * 128 * 128 + 3 * 352 * 128);
        let found = 8.0 * packed as f64 / f64::from(weights);
        assert!((bits - 0.05..=bits).contains(&found), "{found} bits for a budget of {bits}");
        assert!((summary.bits_per_weight - found).abs() < 1e-9);

        let spans = file.iter().filter(|(name, _)| name.starts_with("blocks.") && name.ends_with(".spans"));
        let planes: Vec<_> = spans.map(|(_, spans)| spans.shape()[0]).collect();
        assert!(planes.iter().min() < planes.iter().max(), "every layer got {} planes", planes[0]);
    }
}

#[test]
fn stages_give_every_layer_as_many_planes() {
    let sandbox = Sandbox::new();
    let (summary, bytes) = convert(&sandbox, &fixture(TINY), |options| options.stages = Some(3));
    let file = SafeTensors::deserialize(&bytes).unwrap();
    for (name, spans) in file.iter().filter(|(name, _)| name.ends_with(".spans")) {
        assert_eq!(spans.shape(), [if name == "head.spans" { 7 } else { 3 }], "{name}");
    }
    assert!(summary.stages == 3 && file.tensor("embedding.weight").is_ok());
}

#[test]
fn a_tied_embedding_is_stored_once() {
    let sandbox = Sandbox::new();
    let logits = |head| {
        let (_, bytes) = convert(&sandbox, &fixture("gpt2"), |options| {
            (options.stages, options.head) = (Some(8), Some(head))
        });
        let file = SafeTensors::deserialize(&bytes).unwrap();
        let stored = |start: &str| file.names().iter().any(|name| name.starts_with(start));
        assert_ne!(stored("embedding."), stored("head."));
        Model::load(sandbox.path("model.fairy"), &LoadOptions::default())
            .unwrap()
            .context()
            .feed(&[5, 300, 400])
            .unwrap()
            .to_vec()
    };
    let difference = largest_difference(&logits(fairyfuse::Head::Quantized), &logits(fairyfuse::Head::Dense));
    assert!(difference < 0.3, "{difference}");
}

#[test]
fn budgets_that_cannot_be_kept_are_refused() {
    let sandbox = Sandbox::new();
    let source = fixture(TINY);
    let run =
        |flags: &[&str]| sandbox.run(&[&["convert", source.to_str().unwrap(), "-o", "out"], flags].concat());
    run(&["--method", "fit", "--bits", "1"]).fails(2, &["needs 1.", "raise the budget"]);
    run(&["--method", "fit", "--bits", "nan"]).fails(2, &["from 1 to 16"]);
    run(&["--method", "fit", "--bits", "4", "--stages", "4"]).fails(2, &["--bits", "--stages"]);
    run(&["--method", "fit", "--self-calibrate", "--level", "grid"]).fails(2, &["calibrated level"]);
    run(&["--bits", "4"]).fails(2, &["phasequant", "budget"]);
    assert_eq!(sandbox.list(""), Vec::<String>::new());
}

#[test]
fn any_matrix_may_be_all_zeros() {
    for layer in ["self_attn.q_proj", "self_attn.v_proj", "self_attn.o_proj", "mlp.up_proj", "mlp.down_proj"]
    {
        let sandbox = Sandbox::new();
        edit_tensors(&sandbox.copy("qwen3", "edited"), |tensors| {
            tensors.get_mut(&format!("model.layers.0.{layer}.weight")).unwrap().2.fill(0);
        });
        sandbox.run(&["generate", "-m", "edited", "The history", "-n", "2", "--method", "fit"]).ok();
    }
}
