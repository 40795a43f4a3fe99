//! What `llvm-mca`'s models of some CPUs make of the loop over real planes, and of the one over complex terms.
//!
//! This is a model, not a measurement: it takes every load to hit the first cache.

// A macro crate can export nothing else, so its generator is compiled a second time.
#[expect(dead_code, reason = "only the text of a few routines is needed")]
#[path = "../../fairyfuse-macros/src/assembly/mod.rs"]
mod assembly;

use std::io::Write;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use fairyfuse_benches::{Report, Table};

use self::assembly::{Backend, Kernel, Unroll};

const ITERATIONS: usize = 20;

/// For each lookup, its back end for words and the one for bytes.
type Lookup = (&'static str, [Backend; 2]);
const AVX2: Lookup = ("AVX2 `vpshufb`", [Backend::Avx2, Backend::Avx2Bytes]);
const AVX512: Lookup = ("AVX-512 `vpermi2w`, `vpshufb`", [Backend::Avx512, Backend::Avx512Bytes]);
const VBMI: Lookup = ("AVX-512 `vpermb`", [Backend::Avx512Vbmi, Backend::Avx512VbmiBytes]);
const NEON: Lookup = ("NEON `tbl`", [Backend::Neon, Backend::NeonBytes]);
const X86: &[Lookup] = &[AVX2, AVX512, VBMI];

/// Each CPU, its name in LLVM, and the lookups that it can run.
const CPUS: [(&str, &str, &[Lookup]); 8] = [
    ("Skylake-SP", "skylake-avx512", &[AVX2, AVX512]),
    ("Ice Lake", "icelake-server", X86),
    ("Sapphire Rapids", "sapphirerapids", X86),
    ("Zen 3", "znver3", &[AVX2]),
    ("Zen 4", "znver4", X86),
    ("Cortex-A72", "cortex-a72", &[NEON]),
    ("Neoverse N1", "neoverse-n1", &[NEON]),
    ("Neoverse V2", "neoverse-v2", &[NEON]),
];

fn main() -> Result<()> {
    let mut table = Table::new("CPU | Lookup | Real planes: words | bytes | Complex stages: words | bytes");
    for (name, model, lookups) in CPUS {
        for &(lookup, backends) in lookups {
            let mut cells = Vec::new();
            for kernel in [Kernel::Planes, Kernel::Permute] {
                for backend in backends {
                    cells.push(format!("{:.1}", cycles_per_line(kernel, backend, model)?));
                }
            }
            table.row(format_args!("{name} | {lookup} | {}", cells.join(" | ")));
        }
    }
    Report { write: std::env::args().any(|argument| argument == "--write") }.modelled("pipelines", &table)
}

/// Of the loop over terms in a whole block, with its scaling. A line is 64 bytes of weights.
fn cycles_per_line(kernel: Kernel, backend: Backend, model: &str) -> Result<f64> {
    let text = kernel.routine(backend, None, Unroll::Block).text;
    let is_label = |line: &&str| line.ends_with(':');
    let from_label = text.lines().skip_while(|&line| line != "4:");
    let body: Vec<_> =
        from_label.take_while(|line| !line.ends_with(" 4b")).filter(|line| !is_label(line)).collect();
    // The loop prefetches once for each line.
    let lines = body.iter().filter(|line| line.starts_with("prefetch") || line.starts_with("prfm")).count();
    ensure!(lines >= 16, "the loop of {backend:?} was not found");
    let (triple, syntax) =
        if backend.cfg() == "neon" { ("aarch64", "") } else { ("x86_64", ".intel_syntax noprefix") };
    let cycles = total_cycles(triple, model, &format!("{syntax}\n{}\n", body.join("\n")))?;
    Ok(cycles / (ITERATIONS * lines) as f64)
}

fn total_cycles(triple: &str, model: &str, code: &str) -> Result<f64> {
    let mut mca = Command::new(std::env::var_os("LLVM_MCA").unwrap_or("llvm-mca-19".into()))
        .args([format!("-mtriple={triple}"), format!("-mcpu={model}"), format!("-iterations={ITERATIONS}")])
        .args(["-all-views=false", "-summary-view"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot run llvm-mca-19; install LLVM 19, or set LLVM_MCA to the program")?;
    mca.stdin.take().context("llvm-mca has no input")?.write_all(code.as_bytes())?;
    let summary = String::from_utf8(mca.wait_with_output()?.stdout)?;
    let cycles = summary.lines().find_map(|line| line.strip_prefix("Total Cycles:"));
    Ok(cycles.with_context(|| format!("llvm-mca gave no cycles for {model}"))?.trim().parse()?)
}
