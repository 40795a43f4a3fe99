//! `fairyfuse bench --report`.

use anyhow::{Result, ensure};
use fairyfuse::bench::{KernelCheck, Machine, check_kernels};
use serde_json::json;

use crate::terminal::{Meter, line};

const VERSION: &str = env!("CARGO_PKG_VERSION");

pub fn run(as_json: bool) -> Result<()> {
    let machine = Machine::detect();
    let mut meter = Meter::default();
    meter.show("checking the kernels", 0, 1);
    let checks = check_kernels();
    drop(meter);
    if as_json {
        line(json!({"version": VERSION, "machine": machine, "kernels": checks}))?;
    } else {
        print(&machine, &checks)?;
    }
    let failed = checks.iter().filter(|check| !check.passed).count();
    ensure!(
        failed == 0,
        "{failed} kernels give wrong results here; please report this, and meanwhile give another --isa"
    );
    Ok(())
}

/// As Markdown, which also reads well as it is.
fn print(machine: &Machine, checks: &[KernelCheck]) -> Result<()> {
    let Machine {
        system,
        cpu,
        logical_cpus,
        cores,
        performance_cores,
        threads,
        lookup,
        byte_lookup,
        int8,
        ..
    } = machine;
    line(format_args!("FairyFuse {VERSION} on {system}\n"))?;
    line(format_args!("- CPU: {cpu}"))?;
    line(format_args!(
        "- Cores: {cores}, of which {performance_cores} for performance; {logical_cpus} logical CPUs"
    ))?;
    line(format_args!(
        "- Chosen: {threads} threads; lookups on {lookup}; bytes on {}; int8 on {}\n",
        byte_lookup.unwrap_or("nothing"),
        int8.unwrap_or("nothing")
    ))?;
    let row = |[subject, kernel, path, time, error, verdict]: [&str; 6]| {
        line(format_args!(
            "| {subject:<9} | {kernel:<17} | {path:<15} | {time:>9} | {error:>7} | {verdict:<6} |"
        ))
    };
    row(["Subject", "Kernel", "Path", "µs/token", "Error", "Check"])?;
    row(["---"; 6])?;
    for check in checks {
        let time = format!("{:.1}", check.microseconds);
        let error = format!("{:.1e}", check.error);
        row([
            check.subject,
            check.kernel,
            check.path,
            &time,
            &error,
            if check.passed { "ok" } else { "FAILED" },
        ])?;
    }
    Ok(())
}
