//! Shortens the binary's start, since every program runs `credkeep process`: one library less to
//! load, and relocations in the packed form where the C library reads that.

#![allow(clippy::disallowed_methods, reason = "a build has no event loop to keep free")]

use std::env::var;
use std::process::Command;

fn glibc_minor() -> Option<u32> {
    let output = Command::new("getconf").arg("GNU_LIBC_VERSION").output().ok()?;
    String::from_utf8(output.stdout).ok()?.trim().strip_prefix("glibc 2.")?.parse().ok()
}

/// The folder of the archive that stands in for libgcc_s.
fn static_unwinder() -> Option<String> {
    let output = Command::new("cc").arg("-print-file-name=libgcc_eh.a").output().ok()?;
    Some(String::from_utf8(output.stdout).ok()?.trim().strip_suffix("/libgcc_eh.a")?.into())
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let is_native =
        var("TARGET").is_ok_and(|it| it.ends_with("linux-gnu") && Ok(it) == var("HOST"));
    if let Some(dir) = is_native.then(static_unwinder).flatten() {
        println!("cargo::rustc-link-search=native={dir}");
        println!("cargo::rustc-link-lib=static:-bundle,+whole-archive=gcc_eh");
    }
    if is_native && glibc_minor().is_some_and(|minor| minor >= 36) {
        println!("cargo::rustc-link-arg-bins=-Wl,-z,pack-relative-relocs");
    }
}
