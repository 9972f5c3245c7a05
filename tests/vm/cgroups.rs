//! Services and containers keep their weights and limits.

use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous, munmap};
use scx_llzl::clock::{burn, now, sleep_until, thread_cpu_time};
use scx_llzl::runtime::control;
use scx_llzl::sys::spin;
use scx_llzl::time::Span;

use crate::harness::{Kernel, Lab, Test};
use crate::support::{
    Cgroup, DEFAULTS, Hog, Job, QUICK_WATCHDOG, Scheduler, Stage, Worker, assert_no_miss,
    cpu_times, listed, ms, sleep, tag,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    let on_each = [
        test!(weights_hold_among_threads_that_move).kernels(&[Kernel::Latest]),
        test!(a_cap_holds_and_follows_its_changes).kernels(&[Kernel::V6_12, Kernel::Rt]),
        test!(a_job_is_not_limited_but_its_overrun_is).kernels(&[Kernel::Latest]),
        test!(an_overrun_pays_for_all_its_time).kernels(&[Kernel::Latest]),
        test!(a_capped_thread_keeps_no_kernel_lock_from_a_job)
            .kernels(&[Kernel::V6_12, Kernel::Latest])
            .on_every_series(),
        test!(a_cap_holds_in_the_kernel_and_out_of_it).kernels(&[Kernel::Latest]),
        test!(jobs_run_in_an_isolated_partition).kernels(&[Kernel::Latest]),
    ];
    let mut tests = vec![
        test!(shares_are_those_of_the_kernels_own_scheduler)
            .long()
            .all_kernels()
            .time_limit(Span::secs(60)),
        test!(a_tight_cap_on_many_threads_never_sets_off_the_watchdog)
            .long()
            .all_kernels()
            .may_log(QUICK_WATCHDOG),
    ];
    tests.extend(on_each.map(|test| test.and_long().all_kernels().shared(DEFAULTS)));
    tests
}

/// Of cpu.max, by default.
const PERIOD: Span = ms(100);
const WEIGHT: &str = "cpu.weight";
const MAX: &str = "cpu.max";
const ANY: &str = "0-1";
/// Every other thread is pinned to each.
const EACH: &str = "each";

#[derive(Clone, Copy)]
enum Habit {
    Spin,
    /// A millisecond of work, and one of sleep.
    Nap,
}

/// A cgroup, its settings, and its threads: how many, where and what they do. The root has no name.
type Tenant = (&'static str, &'static [(&'static str, &'static str)], usize, &'static str, Habit);

const SCENES: [(&str, &[Tenant]); 7] = {
    use Habit::{Nap, Spin};
    [
        (
            "weights on one CPU, beside a busy one",
            &[
                ("a", &[(WEIGHT, "1000")], 1, "1", Spin),
                ("b", &[], 1, "1", Spin),
                ("", &[], 1, "0", Spin),
            ],
        ),
        (
            "few threads against many",
            &[("a", &[(WEIGHT, "300")], 2, EACH, Spin), ("b", &[], 6, EACH, Spin)],
        ),
        (
            "nested weights",
            &[
                ("a", &[], 0, ANY, Spin),
                ("a/x", &[(WEIGHT, "300")], 1, "1", Spin),
                ("a/y", &[], 3, "1", Spin),
                ("b", &[], 1, "1", Spin),
            ],
        ),
        (
            "sleepers against a hog",
            &[("a", &[], 6, "1", Nap), ("b", &[(WEIGHT, "200")], 1, "1", Spin)],
        ),
        ("cpusets", &[("a", &[("cpuset.cpus", "1")], 4, "1", Spin), ("b", &[], 1, "1", Spin)]),
        (
            "weights under a parent's cap",
            &[
                ("a", &[(MAX, "50000")], 0, ANY, Spin),
                ("a/x", &[(WEIGHT, "300")], 1, "1", Spin),
                ("a/y", &[], 1, "1", Spin),
            ],
        ),
        (
            "caps with every CPU busy",
            &[
                ("a", &[(MAX, "30000")], 6, ANY, Spin),
                ("b", &[(MAX, "10000")], 2, ANY, Nap),
                // The kernel's own balancer would at times put both on one CPU, and leave the other idle.
                ("", &[], 2, EACH, Spin),
            ],
        ),
    ]
};

/// Each tenant's part of the CPUs that it may use, in percent.
fn shares(tenants: &[Tenant]) -> Vec<f64> {
    let (settling, length) = (PERIOD, PERIOD * 5);
    let stage = Stage::default();
    let mut groups = Vec::new();
    let mut workers = Vec::new();
    for &(path, settings, count, cpus, habit) in tenants {
        let group = (!path.is_empty()).then(|| Cgroup::new(path, settings));
        let work = move |start| {
            let mut had = Span::ZERO;
            while now() < start + settling + length {
                burn(ms(1));
                had += ms(i64::from(now() > start + settling));
                if matches!(habit, Habit::Nap) {
                    sleep(ms(1));
                }
            }
            had
        };
        let cpus_of = |index| if cpus == EACH { ["0", "1"][index % 2] } else { cpus };
        let threads =
            Vec::from_iter((0..count).map(|index| stage.thread("tenant", work).on(cpus_of(index))));
        group.iter().for_each(|group| threads.iter().for_each(|thread| group.add(thread.tid)));
        workers.push((threads, if [ANY, EACH].contains(&cpus) { 2 } else { 1 }));
        groups.push(group);
    }
    stage.go();
    let share = |(threads, cpus): (Vec<_>, i64)| {
        let had: Span = threads.into_iter().map(Worker::join).sum();
        100.0 * had.ratio(length * cpus)
    };
    let shares = workers.into_iter().map(share).collect();
    groups.into_iter().rev().for_each(drop);
    shares
}

fn shares_are_those_of_the_kernels_own_scheduler(lab: &Lab) {
    let theirs = SCENES.map(|(_, tenants)| shares(tenants));
    let _scheduler = Scheduler::start(lab, &[]);
    let mut worst = 0.0f64;
    for ((name, tenants), theirs) in SCENES.into_iter().zip(theirs) {
        let ours = shares(tenants);
        println!("{name}: {ours:.1?}, and under the kernel's own {theirs:.1?}");
        worst = ours
            .iter()
            .zip(theirs)
            .map(|(ours, theirs)| (ours - theirs).abs())
            .fold(worst, f64::max);
    }
    assert!(worst <= 5.0, "a share is off by {worst:.1} points");
}

/// Linux 7.3's own scheduler is no measure here. Its balancer often puts both heavy threads on one CPU.
fn weights_hold_among_threads_that_move(lab: &Lab) {
    // On 7.3 the weight of six threads counts for both CPUs, and that of two for one.
    let due = if lab.kernel == Kernel::V6_12 { 75.0 } else { 60.0 };
    let had =
        shares(&[("a", &[(WEIGHT, "300")], 2, ANY, Habit::Spin), ("b", &[], 6, ANY, Habit::Spin)]);
    assert!((had[0] - due).abs() <= 5.0 && (had[1] + due - 100.0).abs() <= 5.0, "{had:.1?}");
}

fn hog_in(stage: &Stage, group: &Cgroup) -> Hog {
    let hog = stage.hog("hog");
    group.add(hog.tid);
    hog
}

/// Nothing is tagged and the machine is otherwise idle, so only a timer can end each wait.
fn a_cap_holds_and_follows_its_changes(_: &Lab) {
    let (stage, group) = (Stage::default(), Cgroup::new("a", &[(MAX, "10000")]));
    let hog = hog_in(&stage, &group);
    stage.go();
    for (cap, share) in [("10000", 0.1), ("40000", 0.4), ("max", 1.0)] {
        group.set(MAX, cap);
        let length = PERIOD * if cap == "max" { 1 } else { 3 };
        let [had] = cpu_times([&hog], now() + PERIOD, length);
        assert!((had.ratio(length) - share).abs() < 0.03, "it had {had} of {length} under {cap}");
    }
}

/// With the quota to itself, the thread goes between job and untagged work with no switch.
fn an_overrun_pays_for_all_its_time(_: &Lab) {
    let (stage, group) = (Stage::default(), Cgroup::new("a", &[(MAX, "20000")]));
    let greedy = hog_in(&stage, &group).tagged(tag(2, 10, 10));
    let [had] = cpu_times([&greedy], stage.go() + PERIOD, PERIOD * 3);
    // Its tag gives it a fifth of a CPU, and the cap another.
    assert!((0.37..0.43).contains(&had.ratio(PERIOD * 3)), "it had {had}");
}

fn a_job_is_not_limited_but_its_overrun_is(_: &Lab) {
    let (stage, group) = (Stage::default(), Cgroup::new("a", &[(MAX, "5000"), (WEIGHT, "1")]));
    let honest = stage.periodic("honest", tag(4, 10, 10), ms(0), 40);
    group.add(honest.tid);
    let greedy = hog_in(&stage, &group).tagged(tag(2, 10, 10));
    let _others = [hog_in(&stage, &group), stage.hog("hog").on("0")];
    let [had] = cpu_times([&greedy], stage.go() + PERIOD, PERIOD * 3);
    assert_no_miss(&honest.join());
    // Its tag gives it a fifth of a CPU, and the cap a twentieth more at most.
    assert!((0.19..0.28).contains(&had.ratio(PERIOD * 3)), "it had {had}");
}

/// Maps and fills `bytes`, with the process's `mmap_lock`, and unmaps them.
#[allow(unsafe_code)]
fn map(bytes: usize) {
    let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_POPULATE;
    // SAFETY: the mapping is new, and nothing refers to it.
    unsafe {
        let start = mmap_anonymous(None, bytes.try_into().unwrap(), ProtFlags::PROT_WRITE, flags);
        munmap(start.unwrap(), bytes).unwrap();
    }
}

/// A thread in `group` that repeats `work` for `length`, and gives the CPU time that it had.
fn repeater(stage: &Stage, group: &Cgroup, length: Span, work: fn()) -> Worker<Span> {
    let repeat = move |start| {
        while now() < start + length {
            work();
        }
        thread_cpu_time()
    };
    let worker = stage.thread("repeater", repeat);
    group.add(worker.tid);
    worker
}

fn a_capped_thread_keeps_no_kernel_lock_from_a_job(_: &Lab) {
    let (stage, group) = (Stage::default(), Cgroup::new("a", &[(MAX, "5000")]));
    let mapper = repeater(&stage, &group, ms(400), || map(64 << 10));
    let jobs = |start| {
        let job = |index| {
            let release = start + ms(10) * index;
            sleep_until(release);
            map(4096);
            now() - release
        };
        (0..40).map(job).max().unwrap()
    };
    let job = stage.thread("job", jobs).tagged(tag(2, 10, 10));
    stage.go();
    let (longest, had) = (job.join(), mapper.join());
    assert!(longest < ms(10) && had < ms(35), "a job took {longest}, and the mapper had {had}");
}

/// One thread makes no system call, and the other is hardly ever out of one. No CPU is ever idle.
fn a_cap_holds_in_the_kernel_and_out_of_it(_: &Lab) {
    let stage = Stage::default();
    let _hogs = ["0", "1"].map(|cpu| stage.hog("hog").on(cpu));
    let groups = ["a", "b"].map(|name| Cgroup::new(name, &[(MAX, "20000")]));
    let workers = [(&groups[0], spin::briefly as fn()), (&groups[1], || map(1 << 20))]
        .map(|(group, work)| repeater(&stage, group, PERIOD * 4, work));
    stage.go();
    let had = workers.map(Worker::join);
    // The first period may be cut short, which makes five.
    assert!(had.iter().all(|had| (ms(75)..ms(110)).contains(had)), "{had:?}");
}

fn a_tight_cap_on_many_threads_never_sets_off_the_watchdog(lab: &Lab) {
    let scheduler = Scheduler::start_watched(lab, Span::secs(3));
    let (stage, group) = (Stage::default(), Cgroup::new("a", &[(MAX, "1000 1000000")]));
    let hogs = [(); 40].map(|()| hog_in(&stage, &group));
    let had: Span = cpu_times(hogs.each_ref(), stage.go(), Span::secs(6)).into_iter().sum();
    println!("they had {had}");
    assert!(had < ms(60));
    scheduler.stop();
}

/// What `doctor` advises in place of `isolcpus=`.
fn jobs_run_in_an_isolated_partition(_: &Lab) {
    let group = Cgroup::new("a", &[("cpuset.cpus", "1"), ("cpuset.cpus.partition", "isolated")]);
    assert_eq!(group.get("cpuset.cpus.partition"), "isolated");
    let stage = Stage::default();
    let periodic = stage.periodic("periodic", tag(5, 10, 10), ms(0), 10);
    group.add(periodic.tid);
    let _inside = hog_in(&stage, &group);
    let outside =
        [(); 2].map(|()| stage.thread("outside", |start| Job::run(start, ms(200), ms(40))));
    sleep_until(stage.go() + ms(20));
    assert_eq!(listed(periodic.tid).cpus.to_string(), "1");
    let jobs = periodic.join();
    assert_no_miss(&jobs);
    assert!(jobs.iter().all(|job| job.cpus.to_string() == "1"), "{jobs:#?}");
    assert!(outside.into_iter().all(|worker| worker.join().cpus.to_string() == "0"));
    assert_eq!(control::status().unwrap().domains.len(), 1);
    group.set("cpuset.cpus.partition", "member");
}
