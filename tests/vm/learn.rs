//! `learn`, on threads that time themselves.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::mpsc;

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::{Pid, gettid};
use scx_llzl::clock::{burn, now, sleep_until, thread_cpu_time};
use scx_llzl::runtime::control;
use scx_llzl::runtime::thread::Thread;
use scx_llzl::sys::sched::{Class, THIS_THREAD, set_class};
use scx_llzl::tag::{Tag, Tid};
use scx_llzl::time::{Instant, Span};
use serde_json::Value;

use crate::harness::{Kernel, Lab, Test};
use crate::support::{DEFAULTS, Process, Ran, Stage, example, llzl, ms, pin, sh, sleep, within};
use crate::test;

const INSTANCES: &str = "/sys/kernel/tracing/instances";
const JOBS: i64 = 40;

pub fn tests() -> Vec<Test> {
    vec![
        test!(finds_known_threads_under_the_fair_class).and_long().all_kernels(),
        test!(finds_known_threads_under_fifo).long().all_kernels(),
        test!(finds_known_threads_under_our_scheduler).shared(DEFAULTS).and_long().everywhere(),
        test!(finds_a_deadline_thread_that_yields).long(),
        test!(tells_late_jobs_apart).kernels(&[Kernel::Latest]).and_long().all_kernels(),
        test!(its_rules_match_a_process_s_threads_old_and_new).long(),
        test!(follows_a_thread_into_a_cgroup).long(),
        test!(says_that_events_were_lost).long(),
        test!(ends_its_command_and_leaves_nothing_behind).long(),
        test!(leaves_no_event_enabled_when_it_is_killed),
        test!(its_rules_are_for_the_users_that_it_saw),
        test!(refuses_bad_requests_before_it_watches),
        test!(the_manual_s_commands_work_and_show_progress)
            .kernels(&[Kernel::Latest])
            .file("/usr/bin/script")
            .only_on_host()
            .long(),
    ]
}

const fn us(count: i64) -> Span {
    Span::micros(count)
}

fn learn(args: &[&str]) -> Command {
    let mut command = Command::new("scx_llzl");
    command.args(["learn", "--buffer", "256", "--json"]).args(args);
    command
}

/// Learns from this test's own body, run in `role`.
fn learn_role(lab: &Lab, role: &str, args: &[&str]) -> Value {
    let program = lab.in_role(role);
    let ran = Ran::of(learn(args).arg("--").arg(program.get_program()).args(program.get_args()));
    eprintln!("{}{}", ran.stderr, ran.stdout);
    serde_json::from_str(&ran.success()).unwrap()
}

/// A `learn` that runs beside the test.
struct Watch(Process);

impl Watch {
    /// Returns once it has begun to trace.
    fn start(mut command: Command) -> Self {
        let output = fs::File::create("lesson.json").unwrap();
        let watch = Self(Process::spawn(command.stdout(output).stderr(Stdio::inherit())));
        let events = format!("{INSTANCES}/scx_llzl-learn-{}/per_cpu/cpu", watch.0.tid());
        let has_read = |cpu| {
            let stats = fs::read_to_string(format!("{events}{cpu}/stats"));
            stats.is_ok_and(|stats| !stats.contains("read events: 0"))
        };
        assert!(within(ms(5000), || (0..2).any(has_read)));
        watch
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.tid()), signal).unwrap();
    }

    fn interrupt(mut self) -> Value {
        self.signal(Signal::SIGINT);
        let status = self.0.0.wait().unwrap();
        let text = fs::read_to_string("lesson.json").unwrap();
        eprintln!("{text}");
        assert!(status.success());
        serde_json::from_str(&text).unwrap()
    }
}

/// Runs `job` for each release, and saves the most CPU time that one took in a file of the thread's name.
fn run_jobs<T>(name: &str, releases: impl Iterator<Item = T>, mut job: impl FnMut(T)) {
    let work = |release| {
        let before = thread_cpu_time();
        job(release);
        thread_cpu_time() - before
    };
    let worst = releases.map(work).collect::<Vec<_>>().into_iter().max().unwrap();
    fs::write(name, worst.0.to_string()).unwrap();
}

/// Sleeps until each of `count` releases, and gives its number.
fn grid(start: Instant, period: Span, count: i64) -> impl Iterator<Item = i64> {
    (1..=count).inspect(move |&job| sleep_until(start + period * job))
}

fn span(value: &Value) -> Span {
    Span(value.as_i64().unwrap_or_else(|| panic!("{value} is no time")))
}

#[track_caller]
fn thread<'a>(lesson: &'a Value, name: &str) -> &'a Value {
    let threads = lesson["threads"].as_array().unwrap();
    threads.iter().find(|thread| thread["name"] == name).expect("the thread was watched")
}

/// The period is right to 1%, and the worst job is the thread's own worst and its waking and sleeping.
#[track_caller]
fn assert_learned<'a>(lesson: &'a Value, name: &str, period: Span) -> &'a Value {
    let thread = thread(lesson, name);
    assert_eq!(thread["kind"], "rhythmic", "{thread}");
    assert!((span(&thread["period_ns"]).ratio(period) - 1.0).abs() < 0.01, "{thread}");
    // The tag has the least time between two releases.
    let least = period - span(&thread["jitter_ns"]);
    assert!(
        (least * 99 / 100..=period).contains(&span(&thread["suggested"]["period_ns"])),
        "{thread}"
    );
    let worst = Span(fs::read_to_string(name).unwrap().parse().unwrap());
    let (found, wcet) = (span(&thread["work_ns"]["max"]), span(&thread["suggested"]["wcet_ns"]));
    assert!(found > worst - us(100) && found < worst + us(200), "{worst}, not {thread}");
    assert!(wcet >= worst, "{worst}, not {thread}");
    thread
}

/// A loop with start-up work, jitter and varying work; one that waits midway; and a pipeline.
fn known_threads(class: &str) {
    let enter = |class: &str, period: Span| match class {
        "fifo" => set_class(THIS_THREAD, Class::Fifo(60 - (period.0 / 1_000_000) as u32)).unwrap(),
        "tagged" => {
            let tag = Tag::new(period / 3, period, None).unwrap();
            control::tag(&[gettid().as_raw()], tag).unwrap();
        }
        _ => {}
    };
    let (sender, receiver) = mpsc::channel();
    let start = now() + ms(30);
    let servo = move || {
        burn(ms(8));
        enter(class, us(5_333));
        let early = |job: i64| us(job * job * 37 % 300);
        let releases = (1..=JOBS).inspect(|&job| sleep_until(start + us(5_333) * job - early(job)));
        run_jobs("servo", releases, |job| {
            burn(us(if job == 17 { 900 } else { 100 + job % 5 * 50 }))
        });
    };
    let bus = move || {
        enter(class, ms(4));
        run_jobs("bus", grid(start, ms(4), JOBS), |job| {
            burn(us(100));
            sleep(us(2_100));
            burn(us(if job == 9 { 300 } else { 100 }));
        });
    };
    let camera = move || {
        enter(class, ms(6));
        run_jobs("camera", grid(start, ms(6), JOBS), |job| {
            burn(us(100 + job % 2 * 600));
            sender.send(job).unwrap();
        });
    };
    let filter = move || {
        enter(class, ms(6));
        run_jobs("filter", receiver.iter(), |job| burn(us(150 + job % 3 * 100)));
    };
    std::thread::scope(|scope| {
        let named = |name: &str| std::thread::Builder::new().name(name.into());
        named("servo").spawn_scoped(scope, servo).unwrap();
        named("bus").spawn_scoped(scope, bus).unwrap();
        named("camera").spawn_scoped(scope, camera).unwrap();
        named("filter").spawn_scoped(scope, filter).unwrap();
    });
}

fn finds_known_threads(lab: &Lab, class: &str) {
    if lab.role.is_some() {
        return known_threads(class);
    }
    let lesson = learn_role(lab, "program", &["--rules", "rules.toml", "--table", "table.csv"]);
    let periods = [("servo", us(5_333)), ("bus", ms(4)), ("camera", ms(6)), ("filter", ms(6))];
    let [servo, bus, camera, filter] = periods.map(|(name, it)| assert_learned(&lesson, name, it));
    for thread in [servo, bus, camera, filter] {
        assert_eq!(thread["class"], class, "{thread}");
        assert!(thread["jobs"].as_i64().unwrap() >= JOBS - 2, "{thread}");
    }
    assert!(span(&servo["left_out_ns"]) >= ms(8), "{servo}");
    assert!((us(200)..us(320)).contains(&span(&servo["jitter_ns"])), "{servo}");
    assert!((us(2_000)..us(2_300)).contains(&span(&bus["wait_ns"]["p50"])), "{bus}");
    assert_eq!(camera["woken_by"]["kind"], "timer");
    assert_eq!(filter["woken_by"]["tid"], camera["tid"]);
    assert_eq!(lesson["lost_events"], 0);

    assert!(llzl(&["check-config", "rules.toml"]).success().contains("rules: 4"));
    let table = scx_llzl::workload::load("table.csv").unwrap();
    let row = |name| table.tasks.iter().position(|task| task.name == name);
    assert_eq!(table.tasks[row("filter").unwrap()].habits.follows, row("camera"));
}

fn finds_known_threads_under_the_fair_class(lab: &Lab) {
    finds_known_threads(lab, "ordinary");
}

fn finds_known_threads_under_fifo(lab: &Lab) {
    finds_known_threads(lab, "fifo");
}

fn finds_known_threads_under_our_scheduler(lab: &Lab) {
    finds_known_threads(lab, "tagged");
}

/// Does what `body` does, in a role and a thread named `name`, and learns from that.
fn learn_thread(lab: &Lab, name: &str, body: fn(Instant)) -> Option<Value> {
    if lab.role.is_none() {
        return Some(learn_role(lab, "program", &[]));
    }
    let stage = Stage::default();
    let worker = stage.thread(name, body);
    stage.go();
    worker.join();
    None
}

fn finds_a_deadline_thread_that_yields(lab: &Lab) {
    let yielder = |_| {
        let tag = Tag { wcet: ms(1), deadline: ms(2), period: ms(3) };
        set_class(THIS_THREAD, Class::Deadline(tag)).unwrap();
        let releases = (1..=JOBS).inspect(|_| std::thread::yield_now());
        run_jobs("yielder", releases, |job| burn(us(200 + job % 4 * 100)));
    };
    let Some(lesson) = learn_thread(lab, "yielder", yielder) else { return };
    let thread = assert_learned(&lesson, "yielder", ms(3));
    assert_eq!([&thread["class"], &thread["woken_by"]["kind"]], ["deadline", "yield"]);
    assert_eq!(span(&thread["suggested"]["deadline_ns"]), ms(2));
}

/// Held up for three periods, the thread does three jobs with no sleep between them.
fn tells_late_jobs_apart(lab: &Lab) {
    let late = |start| {
        pin(THIS_THREAD, "0");
        let intruder = std::thread::Builder::new().name("intruder".into()).spawn(move || {
            set_class(THIS_THREAD, Class::Fifo(1)).unwrap();
            sleep_until(start + ms(41));
            burn(ms(7));
        });
        run_jobs("late", grid(start, ms(2), JOBS), |_| burn(us(400)));
        intruder.unwrap().join().unwrap();
    };
    let Some(lesson) = learn_thread(lab, "late", late) else { return };
    let thread = assert_learned(&lesson, "late", ms(2));
    assert!(span(&thread["response_ns"]["max"]) > ms(5), "{thread}");
    assert!(thread["jobs"].as_i64().unwrap() >= JOBS - 2, "{thread}");
}

/// Starts a thread that does `work` every 2 ms for as long as the test runs.
fn endless(name: &str, work: Span) -> Tid {
    let stage = Stage::default();
    let worker =
        stage.thread(name, move |start| grid(start, ms(2), i64::MAX).for_each(|_| burn(work)));
    stage.go();
    worker.tid
}

fn its_rules_match_a_process_s_threads_old_and_new(_: &Lab) {
    let old = endless("pool", us(100));
    let watch = Watch::start(learn(&["--pid", &old.to_string(), "--rules", "rules.toml"]));
    let new = endless("pool", us(300));
    sleep(ms(120));
    let lesson = watch.interrupt();
    let rules = lesson["rules"].as_array().unwrap();
    let rule = rules.iter().find(|rule| rule["name"] == "pool").unwrap();
    assert_eq!(rule["tids"], serde_json::json!([old, new]));
    assert!((us(375)..us(600)).contains(&span(&rule["wcet_ns"])), "{rule}");

    let next_time = endless("pool", us(100));
    let matched = llzl(&["check-config", "rules.toml"]).success();
    for tid in [old, new, next_time] {
        let is_its_row = |row: &str| row.split_whitespace().take(2).eq([&tid.to_string(), "pool"]);
        assert!(matched.lines().any(is_its_row), "{matched}");
    }
}

fn follows_a_thread_into_a_cgroup(lab: &Lab) {
    if let Some(name) = &lab.role {
        endless(name, us(100));
        return sleep(ms(60_000));
    }
    let cgroup = "/sys/fs/cgroup/learn.slice/arm.service";
    fs::create_dir_all(format!("{cgroup}/below")).unwrap();
    let [inside, mover, _outside] =
        ["inside", "mover", "outside"].map(|name| Process::spawn(&mut lab.in_role(name)));
    fs::write(format!("{cgroup}/cgroup.procs"), inside.tid().to_string()).unwrap();
    let watch = Watch::start(learn(&["--cgroup", "arm.service", "--rules", "rules.toml"]));
    fs::write(format!("{cgroup}/below/cgroup.procs"), mover.tid().to_string()).unwrap();
    sleep(ms(400));
    let lesson = watch.interrupt();
    let names: Vec<_> = lesson["rules"].as_array().unwrap().iter().map(|it| &it["name"]).collect();
    assert_eq!(names, ["inside", "mover"]);
    assert_eq!(lesson["rules"][0]["cgroup"], "/learn.slice/arm.service");
    assert!(llzl(&["check-config", "rules.toml"]).success().contains("match now: 2"));
}

fn says_that_events_were_lost(_: &Lab) {
    let tid = endless("servo", us(100));
    pin(tid, "1");
    let mut command = Command::new("scx_llzl");
    command.args(["learn", "--json", "--buffer", "16", "--pid", &tid.to_string()]);
    let watch = Watch::start(command);
    sleep(ms(100));
    watch.signal(Signal::SIGSTOP);
    sleep(ms(300));
    watch.signal(Signal::SIGCONT);
    let lesson = watch.interrupt();
    assert!(lesson["lost_events"].as_i64().unwrap() > 100);
    assert!(lesson["warnings"][0].as_str().unwrap().contains("events were lost"));
    let servo = thread(&lesson, "servo");
    assert_eq!(span(&servo["period_ns"]), ms(2));
    assert!(servo["lost_jobs"] != 0 && span(&servo["work_ns"]["max"]) < us(300), "{servo}");
}

fn ends_its_command_and_leaves_nothing_behind(_: &Lab) {
    let command = ["--", "sh", "-c", "sleep 60 & echo $! >child; wait"];
    // As a run leaves it that is killed together with its janitor.
    fs::create_dir(format!("{INSTANCES}/scx_llzl-learn-999999")).unwrap();
    fs::write("rules.toml", "earlier").unwrap();
    let ran =
        llzl(&[&["learn", "--duration", "100ms", "--rules", "rules.toml"][..], &command].concat());
    assert!(ran.code == Some(3) && ran.stdout.contains("seen too little"), "{ran:?}");
    assert_eq!(fs::read_to_string("rules.toml").unwrap(), "earlier");
    let child = fs::read_to_string("child").unwrap().trim().parse().unwrap();
    assert!(!Thread::open(child).is_ok_and(|child| child.is_alive()));
    assert_eq!(fs::read_dir(INSTANCES).unwrap().count(), 0);
}

fn leaves_no_event_enabled_when_it_is_killed(_: &Lab) {
    let mut command = learn(&["--", "sleep", "60"]);
    command.process_group(0);
    let watch = Watch::start(command);
    let instance = format!("{INSTANCES}/scx_llzl-learn-{}", watch.0.tid());
    let enabled = || fs::read_to_string(format!("{instance}/set_event")).unwrap();
    assert!(enabled().contains("sched_switch"));
    // It cannot be removed while any of its files is open.
    let onlooker = fs::File::open(format!("{instance}/tracing_on")).unwrap();
    killpg(Pid::from_raw(watch.0.tid()), Signal::SIGKILL).unwrap();
    assert!(within(ms(2000), || enabled().is_empty()), "{}", enabled());
    drop(onlooker);
    assert!(within(ms(2000), || !fs::exists(&instance).unwrap()));
}

fn its_rules_are_for_the_users_that_it_saw(lab: &Lab) {
    if lab.role.is_some() {
        endless("servo", us(100));
        return sleep(ms(60_000));
    }
    let start = |user| Process::spawn(lab.in_role("program").uid(user));
    let programs = [0, 1000].map(start);
    let pids = programs.each_ref().map(|it| it.tid().to_string()).join(",");
    let mut command = learn(&["--pid", &pids, "--duration", "150ms", "--rules", "rules.toml"]);
    let lesson = Ran::of(command.env("SUDO_UID", "1001")).success();
    let lesson: Value = serde_json::from_str(&lesson).unwrap();
    let users = Vec::from_iter(lesson["rules"].as_array().unwrap().iter().map(|it| &it["user"]));
    assert_eq!(users, ["1000", "root"]);
    let _stranger = start(1001);
    let checked = || llzl(&["check-config", "rules.toml"]).success();
    let words = "match now: 2, would be refused: 0, passed over: 1";
    assert!(within(ms(1000), || checked().contains(words)), "{}", checked());
}

fn refuses_bad_requests_before_it_watches(_: &Lab) {
    for (line, code, words) in [
        ("scx_llzl learn", 2, "required"),
        ("scx_llzl learn --pid 1 -- true", 2, "cannot be used with"),
        ("scx_llzl learn --pid 999999", 2, "no process 999999"),
        ("scx_llzl learn --cgroup nowhere.service", 2, "no cgroup 'nowhere.service'"),
        ("scx_llzl learn --rules no/folder.toml -- touch ran", 2, "cannot write no/folder.toml"),
        ("scx_llzl learn -- no-such-program", 2, "cannot run 'no-such-program'"),
        ("setpriv --reuid 1000 scx_llzl learn -- touch ran", 1, "needs root"),
    ] {
        let ran = sh(line);
        assert!(ran.code == Some(code) && ran.stderr.contains(words), "{line}: {ran:?}");
    }
    assert!(!fs::exists("ran").unwrap());
}

fn the_manual_s_commands_work_and_show_progress(lab: &Lab) {
    if lab.role.is_some() {
        endless("servo", us(100));
        return sleep(ms(60_000));
    }
    let robot = lab.in_role("robot");
    let words = Vec::from_iter(robot.get_args().map(|word| word.to_str().unwrap())).join(" ");
    let program = robot.get_program().display();
    let running = Process::spawn(&mut lab.in_role("robot"));
    let cgroup = "/sys/fs/cgroup/system.slice/robot-arm.service";
    sh(&format!("mkdir -p {cgroup} /dev/pts && mount -t devpts none /dev/pts")).success();
    fs::write(format!("{cgroup}/cgroup.procs"), running.tid().to_string()).unwrap();
    for start in ["--rules", "--pid", "--cgroup"] {
        let line = example(include_str!("../../docs/learn.md"), &format!("scx_llzl learn {start}"))
            .replace(" --duration 1min", "")
            .replace("learn ", "learn --duration 400ms ")
            .replace("./robot", &format!("{program} {words}"))
            .replace("4711", &running.tid().to_string());
        let on_a_terminal = ["-qec", &format!("stty cols 120 rows 24; {line}"), "/dev/null"];
        let shown = Ran::of(Command::new("/work/script").env("TERM", "xterm").args(on_a_terminal));
        let shown = shown.success();
        for words in ["of 400ms; threads: ", "servo (", "admission on 2 CPUs"] {
            assert!(shown.contains(words), "{line}: {shown}");
        }
    }
    assert!(llzl(&["check-config", "rules.toml"]).success().contains("match now: 1"));
    assert!(llzl(&["sim", "jobs.csv", "--cpus", "2"]).success().contains("llzl"));
}
