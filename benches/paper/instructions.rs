//! Counts the instructions of the generated inner loops, in this program's own machine code.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use fairyfuse_benches::{Report, Table};

const KINDS: [(&str, &[&str]); 6] = [
    ("Lookups", &["vpermi2w", "vpshufb"]),
    ("Additions", &["vpadd", "vpsub", "vaddps", "vsubps"]),
    ("Bit work", &["pext", "kmov", "vpsrl", "vpsll", "vpand", "vandps", "vpternlog", "vpcmpeq"]),
    ("Loads and moves", &["vmov", "mov", "vbroadcast", "vpbroadcast", "prefetch"]),
    ("Multiplications, all in scaling", &["vmul", "vfmadd"]),
    ("Other", &[""]),
];

pub fn count(report: &Report) -> Result<()> {
    let output = Command::new("objdump")
        .args(["-d", "-C", "-M", "intel", "--no-show-raw-insn"])
        .arg(std::env::current_exe()?)
        .output();
    let output = output.context("counting instructions needs objdump, from binutils")?;
    ensure!(output.status.success(), "objdump failed");
    let listing = String::from_utf8(output.stdout)?;

    let mut table = Table::new(&format!("Kernel | {} | All", KINDS.map(|kind| kind.0).join(" | ")));
    table.row("the paper's | 0 | 16 | 8 | 7 | 0 | 3 | 34");
    // The code of a routine covers 2048 columns, for this many rows times stages.
    for (kernel, isa, share) in [
        ("masked", "avx512", 1.0),
        ("masked", "avx2", 1.0),
        ("permute", "avx512", 64.0),
        ("permute", "avx2", 16.0),
    ] {
        let title = format!("::{kernel}::{isa}_full_2048_columns_2_stages>:\n");
        let code = listing
            .split_once(&title)
            .and_then(|(_, rest)| rest.split("\n\n").next())
            .context("a routine is missing")?;
        let mut counts = [0.0; KINDS.len()];
        for (_, instruction) in code.lines().filter_map(|line| line.split_once('\t')) {
            let kind = KINDS
                .iter()
                .position(|(_, starts)| starts.iter().any(|start| instruction.starts_with(start)));
            counts[kind.unwrap_or_default()] += 16.0 / 2048.0 / share;
        }
        let cells = counts.map(|count| format!("{count:.2}")).join(" | ");
        table.row(format_args!("`{kernel}`, {isa} | {cells} | {:.2}", counts.iter().sum::<f64>()));
    }
    report.table("instructions", &table)
}
