//! Building and running the C program in host/.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const FLAGS: &str = "-O1 -Wall -Werror -fno-strict-aliasing -U_FORTIFY_SOURCE \
                     -fsanitize-coverage=func,trace-loads,trace-stores";
const SANITIZERS: &str = "-gline-tables-only -fsanitize=address,undefined -fno-sanitize-recover=all \
                          -fsanitize-address-use-after-return=never";

#[derive(Clone)]
pub struct Host {
    program: PathBuf,
    /// The planted fault to switch on, or 0.
    fault: usize,
    first_seed: u64,
}

/// How often the trials came across each thing.
#[derive(Debug)]
pub struct Tallies(BTreeMap<String, u64>);

impl Tallies {
    pub fn expect(&self, name: &str, at_least: u64) {
        let count = self.0.get(name).copied().unwrap_or(0);
        assert!(count >= at_least, "the trials reach '{name}' only {count} times: {self:?}");
    }
}

/// The folder that holds `main.bpf.c`.
pub fn shipped_sources() -> PathBuf {
    Path::new(ROOT).join("src/bpf")
}

/// The folder of the simulated machine, whose scx/ stands in for the kernel's headers.
pub fn machine_sources() -> PathBuf {
    Path::new(ROOT).join("tests/core/host")
}

pub fn copy_tree(from: &Path, to: &Path) -> std::io::Result<()> {
    if from.is_file() {
        return fs::copy(from, to).map(drop);
    }
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let name = entry?.file_name();
        copy_tree(&from.join(&name), &to.join(&name))?;
    }
    Ok(())
}

impl Host {
    /// The shipped sources, under AddressSanitizer and UBSan.
    pub fn sound() -> &'static Self {
        static HOST: OnceLock<Host> = OnceLock::new();
        HOST.get_or_init(|| Self::build("core-host", &shipped_sources(), SANITIZERS))
    }

    /// The program is kept, with each trial's input beside it, so that a failing seed can be run again.
    pub fn build(name: &str, sources: &Path, flags: &str) -> Self {
        let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        let mut clang = Command::new("clang-19");
        clang.args(FLAGS.split_whitespace()).args(flags.split_whitespace()).arg("-I").arg(sources);
        let machine = machine_sources();
        clang.arg("-I").arg(&machine).arg(machine.join("main.c")).arg("-o").arg(&program);
        let output = clang.output().expect("these tests need clang-19 and libclang-rt-19-dev");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Self { program, fault: 0, first_seed: 0 }
    }

    pub fn with_fault(&self, fault: usize) -> Self {
        Self { fault, ..self.clone() }
    }

    pub fn starting_at(&self, first_seed: u64) -> Self {
        Self { first_seed, ..self.clone() }
    }

    /// Runs a trial for so many `seeds`. Gives what it printed, and why it failed if it did.
    pub fn run(&self, trial: &str, seeds: u64, input: &str) -> (String, Option<String>) {
        let path = self.program.with_extension(trial);
        let file =
            fs::write(&path, input).and_then(|()| File::open(path)).expect("room for the input");
        let mut command = Command::new(&self.program);
        command
            .arg(trial)
            .args([self.first_seed, seeds, self.fault as u64].map(|it| it.to_string()))
            .stdin(file);
        // The leak checker needs ptrace, and the core allocates nothing.
        let output = command.env("ASAN_OPTIONS", "detect_leaks=0").output().expect("it was built");
        let [printed, errors] = [&output.stdout, &output.stderr]
            .map(|bytes| String::from_utf8_lossy(bytes).into_owned());
        let failure = format!("{}: {} {trial}: {errors}", output.status, self.program.display());
        (printed, (!output.status.success()).then_some(failure))
    }

    pub fn trial(&self, trial: &str, seeds: u64, input: &str) -> Result<Tallies, String> {
        let (printed, failure) = self.run(trial, seeds, input);
        let mut tallies = BTreeMap::new();
        for (count, name) in printed.lines().filter_map(|line| line.split_once(' ')) {
            *tallies.entry(name.to_owned()).or_default() += count.parse().unwrap_or(0);
        }
        failure.map_or(Ok(Tallies(tallies)), Err)
    }
}
