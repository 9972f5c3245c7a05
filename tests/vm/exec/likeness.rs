//! To a program, `exec` is SCHED_DEADLINE. Each test runs one program both ways.
#![allow(unsafe_code)]

use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;

use nix::errno::Errno;
use nix::sys::signal::{
    SaFlags, SigAction, SigEvent, SigHandler, SigSet, SigevNotify, Signal, sigaction,
};
use nix::sys::timer::{Expiration, Timer, TimerSetTimeFlags};
use nix::time::ClockId;
use scx_llzl::clock::{burn, burn_while, now, sleep_until, thread_cpu_time};
use scx_llzl::sys::sched_attr::SchedAttr;
use scx_llzl::time::Span;

use crate::harness::{Kernel, Lab, Test};
use crate::support::{DEFAULTS, Ran, Stage, ms, sleep};
use crate::test;

pub fn tests() -> Vec<Test> {
    let on_kernel_engine = [
        test!(a_thread_that_reclaims_has_its_cpu_beside_hogs),
        test!(calls_in_each_cycle_cost_no_deadline_beside_hogs),
    ];
    let on_both = [
        test!(flags_clamps_and_keeps_give_the_kernels_results),
        test!(an_overrun_is_signalled_if_that_was_asked_for),
        test!(a_new_runtime_loses_no_period),
    ];
    let tests = on_kernel_engine.map(Test::all_kernels).into_iter();
    let tests = tests.chain(on_both.map(|test| test.all_kernels().and_long().everywhere()));
    // On PREEMPT_RT more are: see docs/tags.md.
    let tests =
        tests
            .chain([test!(signals_hardly_ever_interrupt_a_call)
                .kernels(&[Kernel::V6_12, Kernel::Latest])]);
    tests.map(|test| test.shared(DEFAULTS)).collect()
}

const RECLAIM: u64 = libc::SCHED_FLAG_RECLAIM as u64;
const OVERRUN: u64 = libc::SCHED_FLAG_DL_OVERRUN as u64;

/// What `program` returns under SCHED_DEADLINE and under `exec`. In a child, runs it and exits.
fn both_ways(lab: &Lab, hogs: usize, program: fn() -> String) -> [String; 2] {
    if lab.role.is_some() {
        println!("{}", program());
        // Some kernels never free the share of a thread that exits as SCHED_DEADLINE in its sleep.
        SchedAttr::default().apply_to(0).unwrap();
        std::process::exit(0);
    }
    let stage = Stage::default();
    let _hogs = Vec::from_iter((0..hogs).map(|_| stage.hog("hog")));
    stage.go();
    let (mut plain, mut supervised) = (lab.in_role("program"), Command::new("scx_llzl"));
    supervised.args(["exec", "--"]).arg(plain.get_program()).args(plain.get_args());
    let results = [&mut plain, &mut supervised].map(|it| Ran::of(it).success().trim().to_owned());
    println!("{results:#?}");
    results
}

/// From microseconds.
fn asking(runtime: u64, period: u64, flags: u64) -> SchedAttr {
    let (policy, runtime, deadline) = (libc::SCHED_DEADLINE, runtime * 1000, period * 1000);
    SchedAttr { policy, flags, runtime, deadline, period: deadline, ..Default::default() }
}

static SIGNALS: AtomicU32 = AtomicU32::new(0);

/// The handler does not restart calls.
fn count(signal: Signal) {
    extern "C" fn handle(_: i32) {
        SIGNALS.fetch_add(1, Relaxed);
    }
    let action = SigAction::new(SigHandler::Handler(handle), SaFlags::empty(), SigSet::empty());
    // SAFETY: the handler only adds to an atomic.
    unsafe { sigaction(signal, &action) }.unwrap();
}

/// Whether the thread is told that part of its runtime is gone, and that its deadline is ahead.
fn time_left() -> nix::Result<bool> {
    let mut attr = SchedAttr::default();
    // The kernel charges less to a thread that reclaims.
    asking(8000, 50_000, 0).apply_to(0)?;
    burn(ms(1));
    // SAFETY: the kernel writes at most `SIZE` bytes to `attr`.
    let result =
        unsafe { libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attr, SchedAttr::SIZE, 1) };
    let ahead = Span(attr.deadline.cast_signed() - now().0);
    Errno::result(result)
        .map(|_| (1..7_500_000).contains(&attr.runtime) && (ms(0)..ms(50)).contains(&ahead))
}

fn set_param(sched_priority: i32) -> nix::Result<i32> {
    // SAFETY: the call reads one `sched_param`.
    Errno::result(unsafe { libc::sched_setparam(0, &libc::sched_param { sched_priority }) })
}

fn flags_clamps_and_keeps_give_the_kernels_results(lab: &Lab) {
    let program = || {
        let [keep_policy, keep_params, clamps] = [0x08, 0x10, 0x60];
        let (first, blank) = (asking(8000, 50_000, RECLAIM | 1), SchedAttr::default());
        let requests = [
            first,
            SchedAttr {
                flags: keep_policy | keep_params | clamps,
                util_min: 300,
                util_max: 700,
                ..blank
            },
            SchedAttr { flags: clamps, util_min: 100, util_max: 900, ..first },
            SchedAttr { flags: clamps, util_min: 900, util_max: 100, ..first },
            SchedAttr { policy: 0, ..asking(3000, 20_000, keep_policy) },
            SchedAttr { flags: keep_params, ..asking(0, 0, 0) },
            asking(50, 250, 0),
            asking(9000, 8000, 0),
        ];
        let in_new_thread = |call: &(dyn Fn() -> String + Sync)| {
            let run = || {
                first.apply_to(0).unwrap();
                let line = format!("{} {:?}\n", call(), SchedAttr::of(0));
                blank.apply_to(0).unwrap();
                line
            };
            sleep(ms(50));
            thread::scope(|scope| scope.spawn(run).join().unwrap())
        };
        let lines = requests.map(|it| in_new_thread(&|| format!("{:?}", it.apply_to(0))));
        let rest = || format!("{:?} {:?} {:?}", time_left(), set_param(0), set_param(10));
        lines.concat() + &in_new_thread(&rest)
    };
    let [kernels, ours] = both_ways(lab, 0, program);
    assert_eq!(ours.lines().count(), 9);
    ours.lines().zip(kernels.lines()).for_each(|(ours, kernels)| assert_eq!(ours, kernels));
}

fn signals_hardly_ever_interrupt_a_call(lab: &Lab) {
    let program = || {
        count(Signal::SIGALRM);
        let event =
            SigEvent::new(SigevNotify::SigevSignal { signal: Signal::SIGALRM, si_value: 0 });
        let mut timer = Timer::new(ClockId::CLOCK_MONOTONIC, event).unwrap();
        timer.set(Expiration::Interval(ms(1).to_std().into()), TimerSetTimeFlags::empty()).unwrap();
        let fails = |&round: &i64| {
            burn(Span::micros(round * 13 % 90));
            asking(5000, 10_000, 0).apply_to(0).is_err()
        };
        let rounds = (0..).take_while(|_| SIGNALS.load(Relaxed) < 150);
        let failed = rounds.filter(fails).count();
        failed.to_string()
    };
    // If the receiver did not run in its caller's place, 5 to 10 would. See docs/tags.md for the rest.
    let [kernels, ours] = figures(both_ways(lab, 0, program));
    assert!(kernels == 0.0 && ours <= 3.0);
}

/// The thread's share of a CPU, as it spins for `length`.
fn spin(length: Span) -> f64 {
    let (end, before) = (now() + length, thread_cpu_time());
    burn_while(Span::LONGEST, |time| time < end);
    (thread_cpu_time() - before).ratio(length)
}

fn figures(texts: [String; 2]) -> [f64; 2] {
    texts.map(|text| text.parse().unwrap())
}

fn an_overrun_is_signalled_if_that_was_asked_for(lab: &Lab) {
    let program = || {
        count(Signal::SIGXCPU);
        asking(2000, 10_000, 0).apply_to(0).unwrap();
        spin(ms(30));
        assert_eq!(SIGNALS.load(Relaxed), 0);
        asking(2000, 10_000, OVERRUN).apply_to(0).unwrap();
        spin(ms(100));
        SIGNALS.load(Relaxed).to_string()
    };
    // One overrun in each period. The kernel looks only at ticks, and so signals fewer.
    let [kernels, ours] = figures(both_ways(lab, 0, program));
    assert!(kernels >= 1.0 && (8.0..=11.0).contains(&ours));
}

fn a_thread_that_reclaims_has_its_cpu_beside_hogs(lab: &Lab) {
    let program = || {
        asking(2000, 10_000, RECLAIM).apply_to(0).unwrap();
        spin(ms(150)).to_string()
    };
    let [kernels, ours] = figures(both_ways(lab, 4, program));
    assert!(ours >= kernels - 0.1 && ours > 0.8);
}

fn calls_in_each_cycle_cost_no_deadline_beside_hogs(lab: &Lab) {
    let program = || {
        asking(1000, 2000, 0).apply_to(0).unwrap();
        let start = now() + ms(4);
        let lateness = |cycle: u64| {
            let release = start + ms(2) * cycle.cast_signed();
            sleep_until(release);
            if cycle.is_multiple_of(8) {
                asking(1000 + cycle % 16, 2000, 0).apply_to(0).unwrap();
            } else {
                assert_eq!(SchedAttr::of(0).unwrap().period, 2_000_000);
            }
            burn(Span::micros(500));
            Some((cycle, now() - release - ms(2))).filter(|late| late.1 > Span::ZERO)
        };
        format!("late: {:?}", Vec::from_iter((0..80).filter_map(lateness)))
    };
    assert_eq!(both_ways(lab, 4, program), ["late: []"; 2]);
}

fn a_new_runtime_loses_no_period(lab: &Lab) {
    let program = || {
        asking(4000, 8000, 0).apply_to(0).unwrap();
        (0..2).for_each(|_| thread::yield_now());
        let start = now();
        for cycle in 0..16 {
            asking(4000 + cycle % 2 * 10, 8000, 0).apply_to(0).unwrap();
            burn(Span::micros(500));
            thread::yield_now();
        }
        format!("{:.0} periods", (now() - start).ratio(ms(8)))
    };
    assert_eq!(both_ways(lab, 2, program), ["16 periods"; 2]);
}
