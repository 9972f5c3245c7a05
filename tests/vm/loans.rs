//! A loan follows the lock. It gives nobody more than their tag, and takes no other user's loan.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::Write;
use std::sync::{Arc, mpsc};

use nix::unistd::gettid;
use scx_llzl::clock::{burn, now, sleep_until, thread_cpu_time};
use scx_llzl::tag::Tag;
use scx_llzl::time::Span;

use crate::harness::{Kernel, Lab, Test};
use crate::support::{
    AboveJobs, DEFAULTS, Stage, Worker, become_user, cpu_times, listed, llzl, ms, sh, sleep, tag,
    thread_time, tolerance,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    let tests = [
        test!(a_tiny_tag_buys_the_holder_no_cpu),
        test!(one_users_waiters_leave_places_for_others),
        test!(a_robust_mutex_gets_a_loan),
        test!(a_lock_that_names_no_owner_gets_no_loan),
        test!(a_kernel_lock_gets_a_loan_and_adds_no_job),
        test!(a_loan_leaves_the_next_job_its_budget),
    ];
    let mut tests = Vec::from(tests.map(|test| test.and_long().all_kernels().shared(DEFAULTS)));
    tests.push(
        test!(a_loan_goes_with_the_lock_to_its_next_holder)
            .and_long()
            .everywhere()
            .shared(DEFAULTS),
    );
    let contained = |test: Test, bits| test.static_program(MUTEX_USER, bits).shared(DEFAULTS);
    tests.push(
        contained(test!(a_mutex_in_a_pid_namespace_gets_a_loan), 64).kernels(&[Kernel::Latest]),
    );
    tests.push(contained(test!(a_32_bit_mutex_gets_a_loan), 32).kernels(&[Kernel::Latest]));
    tests
}

const MUTEX_USER: &str = "tests/fixtures/wait_for_mutex.c";

/// glibc's, which names its owner. It is never freed.
#[derive(Clone, Copy)]
struct Mutex(usize);

impl Mutex {
    fn new(protocol: i32) -> Self {
        Self::with(protocol, libc::PTHREAD_MUTEX_STALLED)
    }

    fn with(protocol: i32, robustness: i32) -> Self {
        let mutex = Box::into_raw(Box::new(libc::PTHREAD_MUTEX_INITIALIZER));
        // SAFETY: both objects are live, and zeroes are valid attributes.
        unsafe {
            let mut attributes = std::mem::zeroed();
            libc::pthread_mutexattr_setprotocol(&raw mut attributes, protocol);
            libc::pthread_mutexattr_setrobust(&raw mut attributes, robustness);
            libc::pthread_mutex_init(mutex, &raw const attributes);
        }
        Self(mutex as usize)
    }

    fn hold(self, work: impl FnOnce()) {
        // SAFETY: the mutex was initialised, and stays where it is.
        assert_eq!(unsafe { libc::pthread_mutex_lock(self.0 as _) }, 0);
        work();
        // SAFETY: as above, and this thread holds it.
        assert_eq!(unsafe { libc::pthread_mutex_unlock(self.0 as _) }, 0);
    }
}

fn a_tiny_tag_buys_the_holder_no_cpu(_: &Lab) {
    for protocol in [libc::PTHREAD_PRIO_NONE, libc::PTHREAD_PRIO_INHERIT] {
        let (stage, mutex, length) = (Stage::default(), Mutex::new(protocol), ms(300));
        let spin = move |start| mutex.hold(|| while now() < start + length + ms(30) {});
        let holder = stage.thread("holder", spin).on("1");
        sh(&format!("renice -n 19 -p {}", holder.tid)).success();
        let rival = stage.hog_after("rival", ms(2)).on("1");
        let tiny = Tag { wcet: Span::micros(10), ..tag(0, 1000, 1000) };
        let job = stage.thread_after("job", ms(5), move |_| mutex.hold(|| ())).on("1").tagged(tiny);
        sleep_until(stage.go() + ms(20));
        let before = thread_time(holder.tid);
        sleep(length);
        let share = (thread_time(holder.tid) - before).ratio(length);
        assert!(share < 0.03, "the holder had {share:.3} of the CPU");
        drop(rival);
        job.join();
    }
}

fn one_users_waiters_leave_places_for_others(_: &Lab) {
    let [theirs, ours] = [(); 2].map(|()| Mutex::new(libc::PTHREAD_PRIO_NONE));
    let (stage, (release, released)) = (Stage::default(), mpsc::channel::<()>());
    let _keeper = stage.thread("keeper", move |_| theirs.hold(|| released.recv().unwrap()));
    let wait = move |_| {
        become_user(1000);
        theirs.hold(|| ());
    };
    let waiter = |_| stage.thread_after("waiter", ms(5), wait).tagged(tag(1, 1000, 1000));
    let waiters = Vec::from_iter((0..70).map(waiter));
    // Jobs then take both CPUs from the holder, which only a loan can get one back for.
    let _holder = stage.thread_after("holder", ms(60), move |_| ours.hold(|| burn(ms(5))));
    let _lax = stage.lax_jobs(ms(62), ms(60));
    let ask = move |_| {
        become_user(1001);
        let asked = now();
        ours.hold(|| ());
        now() - asked
    };
    let job = stage.thread_after("job", ms(66), ask).tagged(tag(8, 10, 1000));
    stage.go();
    let waited = job.join();
    release.send(()).unwrap();
    waiters.into_iter().for_each(|waiter| waiter.join());
    assert!((ms(1)..ms(5) + tolerance()).contains(&waited), "the job waited {waited} for its lock");
}

/// A job that asks for `mutex` 6 ms after the start, and gives how long it waited.
fn waiter(stage: &Stage, mutex: Mutex) -> Worker<Span> {
    let ask = move |asked| {
        mutex.hold(|| ());
        now() - asked
    };
    stage.thread_after("job", ms(6), ask).tagged(tag(20, 40, 1000))
}

#[track_caller]
fn assert_waited(waited: Span, least: Span) {
    assert!(
        (least..least + ms(1) + tolerance() * 2).contains(&waited),
        "the job waited {waited} for its lock"
    );
}

/// Jobs take both CPUs when the holder has 2 ms of work left.
fn a_robust_mutex_gets_a_loan(_: &Lab) {
    let (stage, mutex) =
        (Stage::default(), Mutex::with(libc::PTHREAD_PRIO_NONE, libc::PTHREAD_MUTEX_ROBUST));
    stage.thread("holder", move |_| mutex.hold(|| burn(ms(5))));
    let (_lax, job) = (stage.lax_jobs(ms(3), ms(40)), waiter(&stage, mutex));
    stage.go();
    assert_waited(job.join(), ms(2) - tolerance());
}

/// The first holder works on when it has given the lock to a thread that asked before the job.
fn a_loan_goes_with_the_lock_to_its_next_holder(_: &Lab) {
    for protocol in [libc::PTHREAD_PRIO_NONE, libc::PTHREAD_PRIO_INHERIT] {
        let (stage, mutex) = (Stage::default(), Mutex::new(protocol));
        let first = stage.thread("first", move |_| (mutex.hold(|| burn(ms(5))), burn(ms(30))));
        stage.thread_after("second", ms(1), move |_| mutex.hold(|| burn(ms(2))));
        let (lax, job) = (stage.lax_jobs(ms(3), ms(40)), waiter(&stage, mutex));
        stage.go();
        assert_waited(job.join(), ms(4) - tolerance());
        drop(lax);
        first.join();
    }
}

/// A write has the mutex of its open file, and the semaphore of its inode.
fn a_kernel_lock_gets_a_loan_and_adds_no_job(_: &Lab) {
    let data = Arc::new(vec![1; 4 << 20]);
    for is_shared in [true, false] {
        let (stage, data, mut theirs) =
            (Stage::default(), data.clone(), File::create("file").unwrap());
        let ours = if is_shared { theirs.try_clone() } else { File::create("file") };
        let holder = stage.thread("holder", move |_| {
            let before = thread_cpu_time();
            theirs.write_all(&data).unwrap();
            thread_cpu_time() - before
        });
        let write = move |asked| {
            ours.unwrap().write_all(b"!").unwrap();
            (now() - asked, listed(gettid().as_raw()).jobs)
        };
        let lax = stage.lax_jobs(ms(1), ms(150));
        let job = stage.thread_after("job", ms(3), write).tagged(tag(80, 200, 1000));
        stage.go();
        let (waited, jobs) = job.join();
        drop(lax);
        let hold = holder.join();
        assert!((ms(1)..hold + tolerance()).contains(&waited), "it waited {waited} for {hold}");
        // The first let it go.
        assert_eq!(jobs, 2);
    }
}

/// Every other job lends all that it may, and each then needs most of its WCET.
fn a_loan_leaves_the_next_job_its_budget(_: &Lab) {
    let (stage, mutex, period) = (Stage::default(), Mutex::new(libc::PTHREAD_PRIO_NONE), ms(40));
    let every = move |step, start| {
        (0..6).step_by(step).map(move |index| sleep_until(start + period * index))
    };
    let hold = move |start| every(2, start).for_each(|()| mutex.hold(|| burn(ms(20))));
    stage.thread("holder", hold).on("1");
    let work = move |start| {
        every(1, start).for_each(|()| (mutex.hold(|| ()), burn(ms(6))).1);
        listed(gettid().as_raw()).overruns
    };
    let job =
        stage.thread_after("job", ms(2), work).on("1").tagged(Tag { period, ..tag(9, 40, 0) });
    stage.go();
    assert_eq!(job.join(), 0, "overruns");
}

/// What Rust's mutex guards lies where glibc's has its owner, its users and its kind.
fn a_lock_that_names_no_owner_gets_no_loan(_: &Lab) {
    let stage = Stage::default();
    let bystander = stage.hog("bystander");
    let lock = Arc::new(std::sync::Mutex::new([bystander.tid, 1, 0]));
    let held = lock.clone();
    stage.thread("holder", move |_| (held.lock().unwrap(), sleep(ms(30))).1);
    let _lax = stage.lax_jobs(ms(3), ms(40));
    let job =
        stage.thread_after("job", ms(6), move |_| drop(lock.lock())).tagged(tag(20, 40, 1000));
    let [lent] = cpu_times([&bystander], stage.go() + ms(5), ms(20));
    job.join();
    assert!(lent < ms(1), "a thread that had no lock ran for {lent}");
}

/// The program's holder has no CPU but for a loan, and its status is the milliseconds that its job waited.
fn assert_program_is_lent(command: &[&str]) {
    let stage = Stage::default();
    let _lax = stage.lax_jobs(ms(0), ms(400));
    let _above = AboveJobs::enter();
    stage.go();
    let waited = llzl(&[&["exec", "--"], command].concat());
    assert!(waited.code.is_some_and(|millis| (2..=4).contains(&millis)), "{waited:?}");
}

fn a_mutex_in_a_pid_namespace_gets_a_loan(_: &Lab) {
    assert_program_is_lent(&["unshare", "-pf", "wait_for_mutex-64"]);
}

fn a_32_bit_mutex_gets_a_loan(_: &Lab) {
    assert_program_is_lent(&["wait_for_mutex-32"]);
}
