//! The host's part: divide the tests among guests, run those, and report.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::sync::{Mutex, mpsc};
use std::time::Instant;
use std::{env, fs, thread};

use libtest_mimic::{Arguments, Trial};
use scx_llzl::runtime::Engine;

use super::programs::Arch;
use super::test::{Case, Kernel, Machine};
use super::{SUPERVISE, Verdict};

/// Names the variable that says how many guests run at once.
const GUESTS: &str = "SCX_LLZL_TEST_GUESTS";
/// Names the variable that says how often each test runs, to bring out a flaky one.
const ROUNDS: &str = "SCX_LLZL_TEST_ROUNDS";
/// Names the variable that gives a series of stock kernel, to run the tests for every series on.
const SERIES: &str = "SCX_LLZL_TEST_SERIES";
/// In the host's seconds. Tests have limits of their own, so this only ends a guest that hangs.
const GUEST_TIMEOUT: &str = "3600";
/// How many tests one guest runs, of those that share no scheduler. Most of them load their own.
const LOADS_A_GUEST: usize = 4;
/// Where the folders of failed tests are kept.
const KEPT: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/vm");

/// A case, and the way to the trial that waits for its verdict.
type Pending<'a> = (Case<'a>, mpsc::Sender<Verdict>);

pub fn run(cases: &[Case]) -> ExitCode {
    // Trials only wait for verdicts, and one at a time keeps their output in order.
    let args = Arguments { test_threads: Some(1), ..Arguments::from_args() };
    let mut cases = cases.repeat(count_in(ROUNDS, 1));
    cases.retain(|case| case.arch.is_wanted());
    if env::var_os(SERIES).is_some() {
        let is_stock = |case: &Case| {
            (case.arch, case.kernel, case.engine) == (Arch::Host, Kernel::Latest, Engine::Kernel)
        };
        cases.retain(|case| case.test.on_every_series && is_stock(case));
    }
    cases.sort_by_key(|case| (guest_of(case), case.test.shared_flags));
    let mut trials = Vec::new();
    let mut groups = BTreeMap::<_, Vec<Pending>>::new();
    for case in cases {
        let (sender, receiver) = mpsc::channel();
        let trial = trial(&case, receiver, args.nocapture || args.show_output);
        let absent = case.test.files.iter().find(|file| !file.exists());
        if let Some(file) = absent {
            fail(&(case, sender), &format!("{} is missing; run tools/test", file.display()));
        } else if !(args.list || args.is_filtered_out(&trial) || args.is_ignored(&trial)) {
            groups
                .entry((guest_of(&case), case.test.shared_flags))
                .or_default()
                .push((case, sender));
        }
        trials.push(trial);
    }
    // A guest resumes in a fraction of the time that a load takes. The largest go first, so that none
    // is left running alone at the end.
    let divided = groups.iter().flat_map(|((_, shared), pending)| {
        pending.chunks(if shared.is_some() { pending.len() } else { LOADS_A_GUEST })
    });
    let mut guests = Vec::from_iter(divided);
    guests.sort_by_key(|pending| std::cmp::Reverse(pending.len()));
    let queue = Mutex::new(guests.into_iter());
    let next = || queue.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..count_in(GUESTS, 2) {
            scope.spawn(|| std::iter::from_fn(next).for_each(run_guest));
        }
        libtest_mimic::run(&args, trials).exit_code()
    })
}

fn count_in(variable: &str, default: usize) -> usize {
    env::var(variable).map_or(default, |count| count.parse().expect(variable)).max(1)
}

fn guest_of(case: &Case) -> (Arch, &'static str, &'static str, Machine) {
    (case.arch, case.kernel.name(), case.engine.name(), case.test.machine)
}

fn trial(case: &Case, verdict: mpsc::Receiver<Verdict>, show_output: bool) -> Trial {
    Trial::test(case.name(), move || {
        let Verdict { passed, output, .. } = verdict.recv()?;
        if show_output {
            print!("{output}");
        }
        if passed { Ok(()) } else { Err(output.into()) }
    })
    .with_ignored_flag(case.is_long())
}

fn fail((case, sender): &Pending, cause: &str) {
    sender.send(Verdict { name: case.name(), passed: false, output: cause.into() }).ok();
}

/// Gives every case a verdict. They come in the order of the cases.
fn run_guest(pending: &[Pending]) {
    let errors = tempfile::NamedTempFile::new().unwrap();
    for (case, _) in pending {
        fs::remove_dir_all(Path::new(KEPT).join(case.folder())).ok();
    }
    let built = tempfile::tempdir().unwrap();
    let mut command = match vm_command(pending, built.path()) {
        Ok(command) => command,
        Err(error) => {
            return pending.iter().for_each(|pending| fail(pending, &format!("{error:#}")));
        }
    };
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(errors.reopen().unwrap());
    let mut vm = command.spawn().expect("tools/vm starts");
    let (mut waiting, mut last) = (pending.iter(), Instant::now());
    for line in BufReader::new(vm.stdout.take().unwrap()).lines().map_while(Result::ok) {
        let Ok(mut verdict) = serde_json::from_str::<Verdict>(&line) else { continue };
        let (case, sender) = waiting.next().expect("one verdict for each case");
        assert_eq!(verdict.name, case.name());
        verdict.output += &format!("({:.1?} on the host) ", last.elapsed());
        if !verdict.passed {
            verdict.output += &format!("\nits files are kept in {KEPT}/{}\n", case.folder());
        }
        last = Instant::now();
        sender.send(verdict).ok();
    }
    let status = vm.wait().unwrap();
    let errors = String::from_utf8_lossy(&fs::read(errors.path()).unwrap()).into_owned();
    let cause = format!("the guest ended before this test did ({status}):\n{errors}");
    waiting.for_each(|pending| fail(pending, &cause));
}

/// What has to be built for the guest goes in `built`.
fn vm_command(pending: &[Pending], built: &Path) -> anyhow::Result<Command> {
    let (arch, kernel, _, Machine { cpus, boot_options, parallel, debian }) =
        guest_of(&pending[0].0);
    let (this, kernel) = (arch.tests()?, &env::var(SERIES).unwrap_or(kernel.into()));
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tools/vm"));
    command.args(["--kernel", kernel, "--cpus", cpus, "--timeout", GUEST_TIMEOUT, "--out", KEPT]);
    command
        .args(["--arch", arch.name(), "--boot", boot_options])
        .args(parallel.then_some("--parallel"));
    command.args(debian.then_some("--debian"));
    // The guest gets the `lab` profile's binaries, which cargo has just built if we are in it.
    if arch != Arch::Host || Path::new(env!("CARGO_BIN_EXE_scx_llzl")).ends_with("lab/scx_llzl") {
        command.arg("--no-build");
    }
    let files: BTreeSet<_> = pending.iter().flat_map(|(case, _)| &case.test.files).collect();
    for file in files.into_iter().chain([&this]) {
        command.arg("--file").arg(file);
    }
    let programs = pending.iter().flat_map(|(case, _)| &case.test.static_programs);
    for program in BTreeSet::from_iter(programs) {
        command.arg("--file").arg(program.build(arch, built)?);
    }
    command.arg("--").arg(this.file_name().unwrap()).arg(SUPERVISE);
    command.args(pending.iter().map(|(case, _)| case.name()));
    Ok(command)
}
