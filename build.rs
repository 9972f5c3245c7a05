//! Builds the BPF half, scx_rustland_core's, and the simulator's C into `OUT_DIR`. Nothing is written elsewhere.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};

const OLDEST_CLANG: u32 = 18;
const NEWEST_CLANG: u32 = 40;

fn main() -> Result<()> {
    if env::args().nth(1).is_some_and(|role| role == "rustland") {
        return scx_rustland_core::RustLandBuilder::new()?.build();
    }
    // perf takes a probe's address for its offset in the file, and lld would make the two differ.
    println!("cargo:rustc-link-arg-bins=-Wl,-z,separate-code");
    // The builder watches only the headers beside main.bpf.c.
    println!("cargo:rerun-if-changed=src/bpf");
    if env::var_os("BPF_CLANG").is_none() {
        set_env("BPF_CLANG", &find_clang()?);
    }
    scx_cargo::BpfBuilder::new()?
        .add_cflag("-Wall")
        .add_cflag("-Werror")
        .enable_intf("src/bpf/intf.h", "bpf_intf.rs")
        .enable_skel("src/bpf/main.bpf.c", "bpf")
        .build()?;
    build_books()?;
    build_rustland()
}

/// The part of the core that the simulator runs.
fn build_books() -> Result<()> {
    println!("cargo:rerun-if-changed=src/sim/books.c");
    let mut build = cc::Build::new();
    build.compiler(env::var("BPF_CLANG")?).opt_level(2).extra_warnings(false);
    Ok(build.flags(["-Wall", "-Werror"]).file("src/sim/books.c").try_compile("books")?)
}

fn find_clang() -> Result<String> {
    let is_recent = |name: &String| {
        let version = Command::new(name).arg("-dumpversion").output().map(|output| output.stdout);
        let version = String::from_utf8(version.unwrap_or_default()).unwrap_or_default();
        version.split('.').next().and_then(|major| major.parse().ok()) >= Some(OLDEST_CLANG)
    };
    let versioned = (OLDEST_CLANG..=NEWEST_CLANG).rev().map(|major| format!("clang-{major}"));
    std::iter::once("clang".to_owned()).chain(versioned).find(is_recent).context(
        "scx_llzl needs clang 18 or later; on Debian, run: apt install clang-19 libclang-19-dev",
    )
}

/// Its builder writes sources into the current directory, and outputs under the same names as ours,
/// so it runs in a folder of its own. It also asks cargo to watch those sources, by relative paths
/// that would never be found and so force a rebuild each time. A child process keeps that quiet.
fn build_rustland() -> Result<()> {
    let folder = PathBuf::from(env::var("OUT_DIR")?).join("rustland");
    if folder.join("bpf_skel.rs").exists() {
        return Ok(());
    }
    fs::create_dir_all(folder.join("src"))?;
    let mut child = Command::new(env::current_exe()?);
    let output = child.arg("rustland").current_dir(&folder).env("OUT_DIR", &folder).output()?;
    anyhow::ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

#[allow(unsafe_code)]
fn set_env(name: &str, value: &str) {
    // SAFETY: the build script has no other thread.
    unsafe { env::set_var(name, value) }
}
