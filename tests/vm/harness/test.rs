//! What a test declares, and what its body is given.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use scx_llzl::runtime::Engine;
use scx_llzl::time::Span;

use super::RUN_BODY;
use super::programs::{Arch, StaticProgram};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kernel {
    V6_12,
    Latest,
    Rt,
    /// 6.12 with `NO_HZ_FULL`, and with neither `KALLSYMS_ALL` nor a config file. Tests on it are long.
    Bare,
}

impl Kernel {
    pub fn name(self) -> &'static str {
        match self {
            Self::V6_12 => "6.12",
            Self::Latest => "latest",
            Self::Rt => "rt",
            Self::Bare => "bare",
        }
    }
}

/// What a test asks of its guest, besides a kernel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Machine {
    pub cpus: &'static str,
    pub boot_options: &'static str,
    pub parallel: bool,
    pub debian: bool,
}

/// Declares the `fn(&Lab)` of this name as a [`Test`].
#[macro_export]
macro_rules! test {
    ($body:ident) => {
        $crate::harness::Test::new(module_path!(), stringify!($body), $body)
    };
}

/// Unless it says otherwise, a test runs on 6.12 with the kernel engine and two CPUs, and finds no
/// scheduler loaded. It passes if its body does not panic.
#[derive(Debug, Clone)]
pub struct Test {
    name: String,
    body: fn(&Lab),
    /// `None` if any would do.
    kernels: Option<Vec<Kernel>>,
    engines: Vec<Engine>,
    /// Where it runs without `--all`, if not in all its places.
    usual: Option<Vec<(Kernel, Engine)>>,
    in_short_set: bool,
    only_on_amd64: bool,
    only_on_host: bool,
    pub(super) on_every_series: bool,
    pub(super) machine: Machine,
    pub(super) files: Vec<PathBuf>,
    pub(super) static_programs: Vec<StaticProgram>,
    pub(super) shared_flags: Option<&'static [&'static str]>,
    pub(super) time_limit: Span,
    pub(super) expected_in_logs: Vec<&'static str>,
}

impl Test {
    pub fn new(module: &str, function: &str, body: fn(&Lab)) -> Self {
        let (_, module) = module.split_once("::").expect("a test is in a module");
        Self {
            name: format!("{module}::{function}"),
            body,
            kernels: None,
            engines: vec![Engine::Kernel],
            usual: None,
            in_short_set: false,
            only_on_amd64: false,
            only_on_host: false,
            on_every_series: false,
            machine: Machine { cpus: "2", boot_options: "", parallel: false, debian: false },
            files: Vec::new(),
            static_programs: Vec::new(),
            shared_flags: None,
            time_limit: Span::secs(30),
            expected_in_logs: Vec::new(),
        }
    }

    pub fn kernels(self, kernels: &[Kernel]) -> Self {
        Self { kernels: Some(kernels.to_vec()), ..self }
    }

    /// The user engine is left out on PREEMPT_RT, where it cannot load.
    pub fn engines(self, engines: &[Engine]) -> Self {
        Self { engines: engines.to_vec(), ..self }
    }

    pub fn all_kernels(self) -> Self {
        self.kernels(&[Kernel::V6_12, Kernel::Latest, Kernel::Rt])
    }

    pub fn both_engines(self) -> Self {
        self.engines(&[Engine::Kernel, Engine::User])
    }

    pub fn everywhere(self) -> Self {
        self.all_kernels().both_engines()
    }

    /// It runs only under `tools/test --all`, or with `--ignored` or `--include-ignored`.
    pub fn long(self) -> Self {
        Self { usual: Some(Vec::new()), ..self }
    }

    /// It always runs in the places declared so far. Those that later declarations add are
    /// [long](Test::long): `.both_engines().and_long().everywhere()`.
    pub fn and_long(self) -> Self {
        Self { usual: Some(self.places().collect()), ..self }
    }

    /// It is in the user engine's short set. Every other test is [long](Test::long) with that engine.
    pub fn in_short_set(self) -> Self {
        Self { in_short_set: true, ..self }
    }

    /// What it runs on `latest` with the kernel engine, `tools/test --all` also runs on each series of stock kernel.
    pub fn on_every_series(self) -> Self {
        Self { on_every_series: true, ..self }
    }

    /// The emulated arm64 machine lacks something that it needs.
    pub fn only_on_amd64(self) -> Self {
        Self { only_on_amd64: true, ..self }
    }

    /// Its files are programs for the host's architecture.
    pub fn only_on_host(self) -> Self {
        Self { only_on_host: true, ..self }
    }

    /// As `tools/vm --cpus` takes them. Each new value costs a boot on a fresh machine.
    pub fn cpus(mut self, cpus: &'static str) -> Self {
        self.machine.cpus = cpus;
        self
    }

    /// Adds to the kernel's command line. Each new value costs a boot on a fresh machine.
    pub fn boot_options(mut self, options: &'static str) -> Self {
        self.machine.boot_options = options;
        self
    }

    /// Its CPUs run truly at once, on the host's time. Races show, and timing means nothing.
    pub fn parallel(mut self) -> Self {
        self.machine.parallel = true;
        self
    }

    /// It runs on a small Debian with Debian's kernel, and is long. Our programs are not installed:
    /// their package is in `/work`.
    pub fn under_systemd(mut self) -> Self {
        self.machine.debian = true;
        self.kernels(&[Kernel::Latest]).long().only_on_host()
    }

    /// Puts a file or folder, named from the project's root, in the test's working directory.
    /// A program brings its libraries and is on the PATH.
    pub fn file(mut self, path: impl AsRef<Path>) -> Self {
        self.files.push(Path::new(env!("CARGO_MANIFEST_DIR")).join(path));
        self
    }

    /// Builds a C file that needs no library for the guest's architecture, with 32 or 64 `bits`.
    /// `ask.c` is then on the PATH as `ask-32` or `ask-64`.
    pub fn static_program(mut self, source: &'static str, bits: u32) -> Self {
        self.static_programs.push(StaticProgram { source, bits });
        self
    }

    /// The test finds the scheduler loaded with these flags and no tags, and must leave it loaded.
    /// Loading is slow, so tests with the same flags share one.
    pub fn shared(self, flags: &'static [&'static str]) -> Self {
        Self { shared_flags: Some(flags), ..self }
    }

    /// In the guest's time.
    pub fn time_limit(self, time_limit: Span) -> Self {
        Self { time_limit, ..self }
    }

    /// A kernel warning, an ejection or a broken invariant whose line holds `text` does not fail this test.
    pub fn may_log(mut self, text: &'static str) -> Self {
        assert!(!text.is_empty(), "that would excuse every line");
        self.expected_in_logs.push(text);
        self
    }

    fn places(&self) -> impl Iterator<Item = (Kernel, Engine)> {
        let on = |&kernel| self.engines.iter().map(move |&engine| (kernel, engine));
        let kernels = self.kernels.as_deref().unwrap_or(&[Kernel::V6_12]);
        kernels.iter().flat_map(on).filter(|&place| place != (Kernel::Rt, Engine::User))
    }

    /// A test that Debian's stock kernel suits also runs on that kernel for arm64.
    pub(super) fn cases(&self) -> impl Iterator<Item = Case<'_>> {
        let case = |arch| move |(kernel, engine)| Case { test: self, arch, kernel, engine };
        let suits = self.kernels.as_ref().is_none_or(|kernels| kernels.contains(&Kernel::Latest));
        let engines = self.engines.iter().filter(move |_| suits && !self.only_on_host);
        let on_arm64 = engines.map(|&engine| (Kernel::Latest, engine)).map(case(Arch::Arm64));
        let cases = self.places().map(case(Arch::Host)).chain(on_arm64);
        cases.filter(|case| !self.only_on_amd64 || case.arch.name() == "amd64")
    }
}

/// A test on one kernel and one engine.
#[derive(Debug, Clone, Copy)]
pub(super) struct Case<'a> {
    pub test: &'a Test,
    pub arch: Arch,
    pub kernel: Kernel,
    pub engine: Engine,
}

impl Case<'_> {
    pub fn name(&self) -> String {
        let place = if self.arch == Arch::Host { self.kernel.name() } else { self.arch.name() };
        format!("{place}::{}::{}", self.engine.name(), self.test.name)
    }

    pub fn is_long(&self) -> bool {
        let lacks = |usual: &Vec<_>| !usual.contains(&(self.kernel, self.engine));
        self.arch != Arch::Host
            || self.kernel == Kernel::Bare
            || (self.engine == Engine::User && !self.test.in_short_set)
            || self.test.usual.as_ref().is_some_and(lacks)
    }

    /// The name of the folder in which it runs.
    pub fn folder(&self) -> String {
        self.name().replace("::", "-")
    }

    pub fn run_body(&self, role: Option<&str>) {
        let (kernel, engine) = (self.kernel, self.engine);
        let lab = || Lab { kernel, engine, role: role.map(Into::into), name: self.name() };
        (self.test.body)(LAB.get_or_init(lab));
    }
}

/// Where a test's body finds itself. It runs as root, in a folder of its own.
#[derive(Debug)]
pub struct Lab {
    pub kernel: Kernel,
    pub engine: Engine,
    /// Set in a process that [`Lab::in_role`] started.
    pub role: Option<String>,
    name: String,
}

static LAB: OnceLock<Lab> = OnceLock::new();

impl Lab {
    /// The one that this process's body was given.
    pub fn current() -> &'static Self {
        LAB.get().expect("a test's body is running")
    }

    /// A command that runs this test's body again, for a test that needs a second process.
    pub fn in_role(&self, role: &str) -> Command {
        let mut command = body_command(&self.name);
        command.arg(role);
        command
    }
}

pub(super) fn body_command(name: &str) -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([RUN_BODY, name]);
    command
}
