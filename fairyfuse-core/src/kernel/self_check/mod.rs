//! Runs every kernel that this CPU can run against the portable one, and times it.

mod floats;
mod sample;

use std::time::{Duration, Instant};

use serde::Serialize;

pub(super) use self::sample::Sample;
use self::sample::{Routine, TOKENS, random_values};
use super::attention::sample::SampleHead;
use super::attention::{Format, Way};
use super::grid::sample::{GridSample, SHORT_RUNS, WITH_OFFSETS};
use super::grid::{GridWay, Scheme};
use super::int8::{Multiplier, Rounding};
use super::layout::GROUP;
use super::simd::Portable;
use super::{AnyShape, Builtin, Cpu, Entries, Isa, KernelSet, Lookup};

/// The inputs of LLaMA-2-7B's layers, for which the default build has fully unrolled kernels.
const INPUTS: usize = 4096;
/// How long each kernel is run again and again.
const TIME: Duration = Duration::from_millis(20);

/// The errors that are allowed. The same integers leave only the rounding of floats.
const SAME_STEPS: f32 = 1e-5;
/// `permute` rounds its input to about 10 bits, and `masked` does not.
const OTHER_KERNEL: f32 = 5e-3;
const EIGHT_BITS: f32 = 0.03;

/// How one kernel fared on random data, on one thread.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct KernelCheck {
    /// What it works on, such as `4 planes` or `attention`.
    pub subject: &'static str,
    /// The kernel, such as `permute` or `int8`.
    pub kernel: &'static str,
    /// The instructions that it ran on, such as `avx2 vpshufb`.
    pub path: &'static str,
    /// Its distance from the portable result, relative to that result's size. Of the two portable kernels, each is
    /// set against the other.
    pub error: f32,
    /// Whether that is as small as the kernel's arithmetic allows.
    pub passed: bool,
    /// Its shortest time for one token. A layer has 1024 outputs and 4096 inputs.
    pub microseconds: f64,
}

/// Checks and times every kernel that this CPU can run, chosen or not. That takes a few seconds.
pub fn check_kernels() -> Vec<KernelCheck> {
    let mut checks = Vec::new();
    check_layer("2 stages", &Sample::stages(INPUTS), &mut checks);
    check_layer("4 planes", &Sample::planes(&[8.0, 4.0, 2.0, 1.0], INPUTS), &mut checks);
    check_layer("ternary", &Sample::planes(&[0.5, 0.5], INPUTS), &mut checks);
    check_grid("Q4_K", WITH_OFFSETS, &mut checks);
    check_grid("Q6_K", SHORT_RUNS, &mut checks);
    check_attention("F16", Format::F16, &mut checks);
    check_attention("int8", Format::INT8, &mut checks);
    for (subject, kernel) in floats::KERNELS {
        let wanted = kernel(Cpu::Portable(Portable));
        for cpu in vector_cpus() {
            let (found, microseconds) = time(|| kernel(cpu));
            let error = relative_error(&found, &wanted);
            let passed = error <= SAME_STEPS;
            checks.push(KernelCheck {
                subject,
                kernel: "floats",
                path: cpu.isa().name(),
                error,
                passed,
                microseconds,
            });
        }
    }
    checks
}

fn check_layer(subject: &'static str, sample: &Sample, checks: &mut Vec<KernelCheck>) {
    let mut check = |kernel, path, routine: Routine<'_>, (wanted, allowed): (&[f32], f32)| {
        let (found, microseconds) = time(|| sample.run(&routine));
        let error = relative_error(&found, wanted);
        let microseconds = microseconds / TOKENS as f64;
        checks.push(KernelCheck { subject, kernel, path, error, passed: error <= allowed, microseconds });
    };
    let portable = Cpu::Portable(Portable);
    let looked_up = sample.reference();
    let added = sample.run(&sample.masked(portable));
    check(
        "permute",
        "portable",
        sample.permute::<AnyShape>(Lookup::available(portable)[0]),
        (&added, OTHER_KERNEL),
    );
    check("masked", "portable", sample.masked(portable), (&looked_up, OTHER_KERNEL));

    let is_declared = Builtin::SHAPES.iter().any(|shape| (shape.inputs, shape.stages) == (INPUTS, 2));
    for cpu in vector_cpus() {
        for lookup in Lookup::available(cpu) {
            let ([alone, unrolled, batch], allowed) = match lookup.entries() {
                Entries::Words => (["permute", "permute, unrolled", "permute, batch"], SAME_STEPS),
                Entries::Bytes => (["bytes", "bytes, unrolled", "bytes, batch"], EIGHT_BITS),
            };
            check(alone, lookup.name(), sample.permute::<AnyShape>(lookup), (&looked_up, allowed));
            if is_declared {
                check(unrolled, lookup.name(), sample.permute::<Builtin>(lookup), (&looked_up, allowed));
            }
            check(batch, lookup.name(), sample.permute_batch(lookup), (&looked_up, allowed));
        }
        check("masked", cpu.isa().name(), sample.masked(cpu), (&added, SAME_STEPS));
        for multiplier in Multiplier::available(cpu) {
            for way in Rounding::ways(multiplier, &[sample.codes()]) {
                check(way.0.name(), multiplier.name(), sample.int8(cpu, way), (&looked_up, EIGHT_BITS));
            }
        }
    }
}

fn check_grid(subject: &'static str, scheme: Scheme, checks: &mut Vec<KernelCheck>) {
    let sample = GridSample::new(scheme, [GROUP, INPUTS, TOKENS], 0);
    let wanted = sample.reference();
    for way in Cpu::available().into_iter().flat_map(GridWay::available) {
        let path = way.multiplier.map_or(way.cpu.isa().name(), Multiplier::name);
        for (kernel, together) in [("grid", 1), ("grid, batch", TOKENS)] {
            let (found, microseconds) = time(|| sample.run(way, together));
            let (error, microseconds) = (relative_error(&found, &wanted), microseconds / TOKENS as f64);
            checks.push(KernelCheck {
                subject,
                kernel,
                path,
                error,
                passed: error <= EIGHT_BITS,
                microseconds,
            });
        }
    }
}

/// A token is one query of one head of 128, at 512 positions.
fn check_attention(kernel: &'static str, format: Format, checks: &mut Vec<KernelCheck>) {
    const HEAD_DIM: usize = 128;
    const POSITIONS: usize = 512;
    let values = random_values((2 * POSITIONS + TOKENS) * HEAD_DIM);
    let (queries, cached) = values.split_at(TOKENS * HEAD_DIM);
    let queries: Vec<_> = queries.iter().map(|x| x / 8.0).collect();
    let (keys, values) = cached.split_at(POSITIONS * HEAD_DIM);
    let visible = vec![0..POSITIONS; TOKENS];
    let portable = Way::available(Cpu::Portable(Portable), Format::F16)[0];
    let wanted = SampleHead::new(portable, HEAD_DIM, keys, values).attend(&queries, &visible);
    for way in Cpu::available().into_iter().flat_map(|cpu| Way::available(cpu, format)) {
        let head = SampleHead::new(way, HEAD_DIM, keys, values);
        let (found, microseconds) = time(|| head.attend(&queries, &visible));
        let (error, microseconds) = (relative_error(&found, &wanted), microseconds / TOKENS as f64);
        let (path, allowed) = match way.multiplier {
            _ if format == Format::F16 => (way.cpu.isa().name(), SAME_STEPS),
            multiplier => (multiplier.map_or(way.cpu.isa().name(), Multiplier::name), EIGHT_BITS),
        };
        checks.push(KernelCheck {
            subject: "attention",
            kernel,
            path,
            error,
            passed: error <= allowed,
            microseconds,
        });
    }
}

fn vector_cpus() -> impl Iterator<Item = Cpu> {
    Cpu::available().into_iter().filter(|cpu| cpu.isa() != Isa::Portable)
}

/// The result of `work`, and its shortest time in microseconds.
fn time(work: impl Fn() -> Vec<f32>) -> (Vec<f32>, f64) {
    let first_start = Instant::now();
    let mut shortest = Duration::MAX;
    loop {
        let start = Instant::now();
        let result = work();
        shortest = shortest.min(start.elapsed());
        if first_start.elapsed() >= TIME {
            return (result, shortest.as_secs_f64() * 1e6);
        }
    }
}

/// NaN, which passes no bound, if either has a NaN.
pub(super) fn relative_error(found: &[f32], wanted: &[f32]) -> f32 {
    assert_eq!(found.len(), wanted.len());
    let error: f32 = found.iter().zip(wanted).map(|(found, wanted)| (found - wanted).powi(2)).sum();
    (error / wanted.iter().map(|wanted| wanted * wanted).sum::<f32>()).sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kernel_passes() {
        let checks = check_kernels();
        assert!(checks.iter().all(|check| check.passed), "{checks:#?}");
        for lookup in Lookup::all() {
            assert!(checks.iter().any(|check| check.path == lookup.name()));
        }
    }

    #[test]
    fn one_wrong_sum_fails() {
        let wanted = Sample::stages(256).reference();
        for change in [1.0, f32::NAN] {
            let mut found = wanted.clone();
            found[77] += change;
            let passed = relative_error(&found, &wanted) <= SAME_STEPS;
            assert!(!passed);
        }
    }

    /// The hashes are those of AVX2 on a real CPU. Floats are made of integer sums in the same steps everywhere.
    #[test]
    fn every_back_end_gives_the_bits_of_avx2() {
        const EXACT: [u64; 2] = [0x0594_D715_50A5_1226, 0x0D23_13E7_E773_12C2];
        const INT8: u64 = 0xAF03_7B2F_6D35_F2E6;
        let hash = |sums: Vec<f32>| xxhash_rust::xxh3::xxh3_64(bytemuck::cast_slice(&sums));
        let stages = Sample::stages(700);
        let planes = Sample::planes(&[8.0, 4.0, 2.0, 1.0, 0.5], 350);
        for cpu in Cpu::all().into_iter().filter(|cpu| cpu.isa() != Isa::Portable) {
            for multiplier in Multiplier::available(cpu) {
                let way = Rounding::ways(multiplier, &[planes.codes()]).remove(0);
                assert_eq!(hash(planes.run(&planes.int8(cpu, way))), INT8, "{}", multiplier.name());
            }
            for lookup in Lookup::available(cpu).into_iter().filter(|it| it.entries() == Entries::Words) {
                let alone =
                    [&stages, &planes].map(|sample| hash(sample.run(&sample.permute::<AnyShape>(lookup))));
                let together =
                    [&stages, &planes].map(|sample| hash(sample.run(&sample.permute_batch(lookup))));
                assert_eq!([alone, together], [EXACT; 2], "{}", lookup.name());
            }
        }
    }
}
