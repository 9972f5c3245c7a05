//! What a test declares, and what its body is given.

use std::path::{Path, PathBuf};
use std::process::Command;

use scx_llzl::runtime::Engine;
use scx_llzl::time::Span;

use super::RUN_BODY;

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
    pub(super) machine: Machine,
    pub(super) files: Vec<PathBuf>,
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
            machine: Machine { cpus: "2", boot_options: "", parallel: false },
            files: Vec::new(),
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
        Self { usual: Some(self.cases().map(|case| (case.kernel, case.engine)).collect()), ..self }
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

    /// Puts a file or folder, named from the project's root, in the test's working directory.
    /// A program brings its libraries and is on the PATH.
    pub fn file(mut self, path: impl AsRef<Path>) -> Self {
        self.files.push(Path::new(env!("CARGO_MANIFEST_DIR")).join(path));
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
        self.expected_in_logs.push(text);
        self
    }

    pub(super) fn cases(&self) -> impl Iterator<Item = Case<'_>> {
        let on = move |&kernel| {
            self.engines.iter().map(move |&engine| Case { test: self, kernel, engine })
        };
        let loads = |case: &Case| (case.kernel, case.engine) != (Kernel::Rt, Engine::User);
        self.kernels.as_deref().unwrap_or(&[Kernel::V6_12]).iter().flat_map(on).filter(loads)
    }
}

/// A test on one kernel and one engine.
#[derive(Debug, Clone, Copy)]
pub(super) struct Case<'a> {
    pub test: &'a Test,
    pub kernel: Kernel,
    pub engine: Engine,
}

impl Case<'_> {
    pub fn name(&self) -> String {
        format!("{}::{}::{}", self.kernel.name(), self.engine.name(), self.test.name)
    }

    pub fn is_long(&self) -> bool {
        let lacks = |usual: &Vec<_>| !usual.contains(&(self.kernel, self.engine));
        self.kernel == Kernel::Bare || self.test.usual.as_ref().is_some_and(lacks)
    }

    /// The name of the folder in which it runs.
    pub fn folder(&self) -> String {
        self.name().replace("::", "-")
    }

    pub fn run_body(&self, role: Option<&str>) {
        let (kernel, engine) = (self.kernel, self.engine);
        (self.test.body)(&Lab { kernel, engine, role: role.map(Into::into), name: self.name() });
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

impl Lab {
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
