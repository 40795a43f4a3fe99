//! The same binary on CPUs without AVX-512, and without AVX, as QEMU emulates them.

use std::process::Command;

use serde_json::json;

use crate::support::{Outcome, Sandbox, TINY, expected, release_binary, skipped};

#[test]
fn the_binary_falls_back_and_refuses_what_the_cpu_lacks() {
    if !cfg!(target_arch = "x86_64")
        || std::env::var_os("FAIRYFUSE_PORTABLE").is_some()
        || Command::new("qemu-x86_64").arg("--version").output().is_err()
    {
        return skipped("older CPUs, which need qemu-x86_64 and the x86-64 back ends");
    }
    let sandbox = Sandbox::with_model();
    let case = &expected(TINY).greedy[0];
    for (cpu, best, lacking, feature) in [
        ("Nehalem", "portable", "avx2", "avx2"),
        ("Haswell", "avx2", "avx512", "avx512f"),
        ("Haswell,-f16c", "portable", "avx2", "f16c"),
        ("Haswell,-fma", "portable", "avx2", "fma"),
    ] {
        let run = |flags: [&str; 2]| {
            let mut command = sandbox.program("qemu-x86_64");
            command.args(["-cpu", cpu]).arg(release_binary());
            Outcome::of(
                command
                    .args(["generate", "-m", "model.fairy", &case.prompt, "-n", "24", "--json"])
                    .args(flags),
            )
        };
        for kernel in ["permute", "masked"] {
            let outcome = run(["--kernel", kernel]);
            assert!(outcome.stderr.contains(&format!("{kernel} kernel, {best}")), "{outcome:?}");
            assert_eq!(outcome.json()["tokens"], json!(case.tokens));
        }
        run(["--isa", lacking]).fails(1, &[lacking, feature]);
    }
}
