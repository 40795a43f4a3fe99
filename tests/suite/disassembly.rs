//! Reads the release build's machine code: no kernel multiplies while it accumulates.
//!
//! Multiplications cut a routine into stretches. If there is none inside any block, then each stretch
//! has either no accumulations or all those of a block, and how many that is follows from the shape.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use crate::support::{release_binary, should_have_vector_kernels, skipped};

/// By function of the library's kernels, each instruction's text.
pub type Listing = BTreeMap<String, Vec<String>>;

/// Under an emulator, `OBJDUMP` names the host's program for the emulated machine.
pub fn disassemble(binary: &Path) -> Option<Listing> {
    let mut objdump = Command::new(std::env::var_os("OBJDUMP").unwrap_or("objdump".into()));
    let syntax: &[&str] = if cfg!(target_arch = "x86_64") { &["-M", "intel"] } else { &[] };
    let output = objdump.args(["-d", "-C", "--no-show-raw-insn"]).args(syntax).arg(binary).output();
    let Some(output) = output.ok().filter(|_| cfg!(target_os = "linux") && should_have_vector_kernels())
    else {
        skipped("reading machine code, which needs Linux, objdump and vector kernels");
        return None;
    };
    let mut listing = Listing::new();
    for function in String::from_utf8(output.stdout).unwrap().split("\n\n") {
        let Some((title, body)) = function.split_once(">:\n") else { continue };
        if !title.contains("fairyfuse_core::kernel::") {
            continue;
        }
        let instructions = body.lines().filter_map(|line| Some(line.split_once('\t')?.1.replace('\t', " ")));
        listing.entry(title.split_once('<').unwrap().1.into()).or_default().extend(instructions);
    }
    Some(listing)
}

fn multiplies(instruction: &str) -> bool {
    let mnemonic = instruction.split(' ').next().unwrap();
    ["mul", "madd", "msub", "vpdp", "dpp", "dpbf", "div", "mla", "mls", "dot"]
        .iter()
        .any(|part| mnemonic.contains(part))
}

/// The accumulations in each stretch that has any.
fn stretches(code: &[String], is_accumulation: impl Fn(&str) -> bool) -> Vec<usize> {
    let counts = code
        .split(|instruction| multiplies(instruction))
        .map(|stretch| stretch.iter().filter(|i| is_accumulation(i)).count());
    counts.filter(|&count| count > 0).collect()
}

/// Whether an instruction is one of a routine's lookups or of the additions that gather them.
fn accumulation(kernel: &str, isa: &str) -> fn(&str) -> bool {
    match (kernel, isa) {
        // What adds bytes up is also what widens them, so only the lookups count.
        (_, "neonbytes") => |i| i.starts_with("tbl") && i.matches('v').count() == 3,
        _ if isa.ends_with("bytes") => |i| i.starts_with("vpshufb") || i.starts_with("vpermb"),
        // The totals are registers 0 to 15, and what is added to them has just been looked up.
        ("permute" | "planes", "avx512") => |i| {
            let sum = i.strip_prefix("vpaddw ").map(|operands| operands.split(',').collect::<Vec<_>>());
            i.starts_with("vpermi2w")
                || sum.is_some_and(|operands| operands[0] == operands[1] && operands[1] != operands[2])
        },
        ("permute" | "planes", "avx512vbmi") => |i| i.starts_with("vpermb") || i.starts_with("vpaddb"),
        // Scaling looks up in two registers.
        ("permute" | "planes", "neon") => |i| {
            i.starts_with("tbl") && i.matches('v').count() == 3 || i.starts_with("add") && i.contains(".16b")
        },
        (_, "neon") => |i| ["fadd ", "fsub ", "and v"].iter().any(|start| i.starts_with(start)),
        ("permute" | "planes", _) => |i| i.starts_with("vpshufb") || i.starts_with("vpaddb"),
        (_, "avx512") => |i| i.contains("{k"),
        _ => |i| {
            i.starts_with("vsubps")
                || i.starts_with("vandps")
                || i.starts_with("vaddps") && i.contains("ymm14")
        },
    }
}

/// The accumulations of each pass over a block, in the order of the code. `blocks` are in quarters.
fn wanted(kernel: &str, isa: &str, blocks: &[usize], any_stages: bool) -> Vec<usize> {
    // The lookups of bytes for one plane: one for each index and each register of a line.
    let bytes = |quarters: usize| match isa {
        "avx512vbmibytes" => 4 * quarters + (4 * quarters).div_ceil(3),
        "avx512bytes" => quarters * 8,
        "avx2bytes" => quarters * 8 * 2,
        _ => quarters * 8 * 4,
    };
    let passes = |&quarters: &usize| match isa {
        "neonbytes" => vec![bytes(quarters); 2],
        _ if isa.ends_with("bytes") => vec![2 * bytes(quarters)],
        // Per term, 4 totals. Every lookup but a total's first is followed by an addition.
        "avx512" => [4, 2][..1 + usize::from(any_stages)]
            .iter()
            .map(|terms| terms * 4 * (2 * (4 * quarters + (4 * quarters).div_ceil(3)) - 1))
            .collect(),
        "avx512vbmi" => vec![quarters * 4 * (6 + 5)],
        // Two sweeps.
        "neon" => vec![quarters * 8 * (8 + 7); 2],
        _ => vec![quarters * 8 * (8 + 7)],
    };
    // A real plane has one part in place of two, and goes on its own.
    let plane = |&quarters: &usize| match isa {
        _ if isa.ends_with("bytes") => bytes(quarters),
        "avx512" => 2 * (2 * (4 * quarters + (4 * quarters).div_ceil(3)) - 1),
        "avx512vbmi" => quarters * 2 * (6 + 5),
        "neon" => quarters * 8 * (8 + 7),
        _ => quarters * 4 * (8 + 7),
    };
    match kernel {
        // Twins have a pass of their own.
        "planes" if isa == "avx2bytes" => blocks.iter().flat_map(|it| [plane(it), 2 * plane(it)]).collect(),
        "planes" => blocks.iter().map(plane).collect(),
        "permute" => blocks.iter().flat_map(passes).collect(),
        // A whole row is accumulated before any scaling: 16 additions per 16 columns, or on AVX2 twice
        // and on NEON four times as many, each with its mask.
        _ => {
            let per_chunk = match isa {
                "avx512" => 16,
                "avx2" => 64,
                _ => 128,
            };
            vec![blocks.iter().sum::<usize>() * 2 * per_chunk]
        }
    }
}

fn routine<'a>(listing: &'a Listing, kernel: &str, name: &str) -> &'a [String] {
    let suffix = format!("::{kernel}::{name}");
    listing
        .iter()
        .find(|(function, _)| function.ends_with(&suffix))
        .unwrap_or_else(|| panic!("no {suffix}"))
        .1
}

#[test]
fn no_kernel_multiplies_within_a_block() {
    // The tests' own program has the same routines, and is at hand for an emulated machine too.
    let is_emulated = std::env::var_os("OBJDUMP").is_some();
    let program = if is_emulated { std::env::current_exe().unwrap() } else { release_binary().into() };
    let Some(listing) = disassemble(&program) else { return };
    let back_ends: &[&str] = if cfg!(target_arch = "x86_64") {
        &["avx512vbmi", "avx512", "avx2", "avx512vbmibytes", "avx512bytes", "avx2bytes"]
    } else {
        &["neon", "neonbytes"]
    };
    let pairs = ["permute", "masked", "planes"]
        .into_iter()
        .flat_map(|kernel| back_ends.iter().map(move |&isa| (kernel, isa)));
    for (kernel, isa) in
        pairs.filter(|&(kernel, isa)| kernel != "masked" || ["avx512", "avx2", "neon"].contains(&isa))
    {
        let any_shape: &[usize] = if kernel == "masked" { &[4, 1] } else { &[4, 1, 2, 3] };
        let declared: [(_, &[usize]); 2] = match kernel {
            // A routine for bytes takes a range of columns: a whole one, or a layer's last.
            "planes" if isa.ends_with("bytes") => {
                [("full_1024_columns", &[4; 8]), ("full_768_columns", &[4; 6])]
            }
            _ if isa.ends_with("bytes") => {
                [("full_1024_columns_2_stages", &[4; 8]), ("full_384_columns_2_stages", &[4; 3])]
            }
            "planes" => [("full_4096_columns", &[4; 32]), ("full_11008_columns", &[4; 86])],
            _ => [("full_2048_columns_2_stages", &[4; 16]), ("full_5504_columns_2_stages", &[4; 43])],
        };
        for (name, blocks) in declared.into_iter().chain([("block_any", any_shape)]) {
            let code = routine(&listing, kernel, &format!("{isa}_{name}"));
            let is_accumulation = accumulation(kernel, isa);
            let wanted = wanted(kernel, isa, blocks, name == "block_any");
            assert_eq!(stretches(code, is_accumulation), wanted, "{kernel} {isa} {name}");
            assert!(
                !code.iter().any(|i| ["call", "bl ", "blr"].iter().any(|call| i.starts_with(call))),
                "a call could hide one"
            );

            // The check can fail: a multiplication anywhere inside the first block shows.
            let inside: Vec<_> =
                (0..code.len()).filter(|&at| is_accumulation(&code[at])).take(wanted[0]).collect();
            for (at, planted) in [
                (1, "vmulps zmm0,zmm0,zmm1"),
                (wanted[0] / 2, "imul   eax,ebx"),
                (wanted[0] - 1, "vpmaddwd ymm0,ymm0,ymm1"),
                (2, "fmla v0.4s, v1.4s, v2.4s"),
                (3, "sdot v0.4s, v1.16b, v2.16b"),
            ] {
                let mut tainted = code.to_vec();
                tainted.insert(inside[at], planted.into());
                assert_ne!(stretches(&tainted, is_accumulation), wanted, "{planted} went unseen");
            }
        }
    }
}
