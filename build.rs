//! Packs the binary's relocations where the C library reads that form. Each start then touches
//! fewer pages, and `credkeep process` is started by every program.

use std::env::var;
use std::process::Command;

fn glibc_minor() -> Option<u32> {
    let output = Command::new("getconf").arg("GNU_LIBC_VERSION").output().ok()?;
    String::from_utf8(output.stdout).ok()?.trim().strip_prefix("glibc 2.")?.parse().ok()
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let is_native =
        var("TARGET").is_ok_and(|it| it.ends_with("linux-gnu") && Ok(it) == var("HOST"));
    if is_native && glibc_minor().is_some_and(|minor| minor >= 36) {
        println!("cargo::rustc-link-arg-bins=-Wl,-z,pack-relative-relocs");
    }
}
