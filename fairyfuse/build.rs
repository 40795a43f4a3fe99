//! Chooses the back ends to compile.

use std::env;

fn main() {
    println!("cargo::rustc-check-cfg=cfg(x86)");
    println!("cargo::rerun-if-env-changed=FAIRYFUSE_PORTABLE");
    let portable = env::var_os("FAIRYFUSE_PORTABLE").is_some_and(|value| !value.is_empty() && value != "0");
    if !portable && env::var("CARGO_CFG_TARGET_ARCH").is_ok_and(|arch| arch == "x86_64") {
        println!("cargo::rustc-cfg=x86");
    }
}
