//! The programs that the host builds for a guest's architecture.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Arch {
    Host,
    Arm64,
}

impl Arch {
    /// As `tools/vm --arch` takes it.
    pub fn name(self) -> &'static str {
        if self == Self::Arm64 || cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" }
    }

    /// On an arm64 host, the cases for arm64 would repeat the others.
    pub fn is_wanted(self) -> bool {
        self == Self::Host || self.name() != Self::Host.name()
    }

    /// This executable. Building it for another architecture also builds our binaries for that.
    pub fn tests(self) -> Result<PathBuf> {
        if self == Self::Host {
            return Ok(env::current_exe()?);
        }
        let mut cargo = Command::new(Path::new(ROOT).join("tools/cross"));
        cargo.args([
            self.name(),
            "test",
            "--profile",
            "lab",
            "--locked",
            "--test",
            "vm",
            "--no-run",
        ]);
        let messages = output_of(cargo.args(["--message-format", "json-render-diagnostics"]))?;
        let executable = |line| {
            let message: serde_json::Value = serde_json::from_str(line).ok()?;
            let path = message["executable"].as_str()?;
            (message["target"]["name"] == "vm").then(|| path.into())
        };
        messages.lines().find_map(executable).context("cargo named no executable")
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct StaticProgram {
    pub source: &'static str,
    pub bits: u32,
}

impl StaticProgram {
    pub fn build(self, arch: Arch, folder: &Path) -> Result<PathBuf> {
        let (wide, narrow) = match arch.name() {
            "arm64" => ("aarch64-linux-gnu", "armv7-linux-gnueabi"),
            _ => ("x86_64-linux-gnu", "i386-linux-gnu"),
        };
        let source = Path::new(ROOT).join(self.source);
        let name = source.file_stem().unwrap_or_default().display();
        let program = folder.join(format!("{name}-{}", self.bits));
        let mut clang = Command::new(Path::new(ROOT).join("tools/lib/clang"));
        clang.arg(format!("--target={}", if self.bits == 64 { wide } else { narrow }));
        clang.arg(format!("--ld-path={wide}-ld"));
        clang.args([
            "-O2",
            "-static",
            "-nostdlib",
            "-fno-stack-protector",
            "-Wall",
            "-Werror",
            "-o",
        ]);
        output_of(clang.arg(&program).arg(&source)).map(|_| program)
    }
}

fn output_of(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot start {command:?}"))?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?} failed:\n{errors}");
    Ok(String::from_utf8(output.stdout)?)
}
