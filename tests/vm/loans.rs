//! A loan to a lock's holder gives nobody more than their tag, and takes no other user's loan.
#![allow(unsafe_code)]

use std::sync::mpsc;

use scx_llzl::clock::{burn, now, sleep_until};
use scx_llzl::tag::Tag;
use scx_llzl::time::Span;

use crate::harness::{Lab, Test};
use crate::support::{DEFAULTS, Stage, become_user, ms, sh, sleep, tag, thread_time, tolerance};
use crate::test;

pub fn tests() -> Vec<Test> {
    let tests = [
        test!(a_tiny_tag_buys_the_holder_no_cpu),
        test!(one_users_waiters_leave_places_for_others),
    ];
    tests.map(|test| test.and_long().all_kernels().shared(DEFAULTS)).into()
}

/// glibc's, which names its owner. It is never freed.
#[derive(Clone, Copy)]
struct Mutex(usize);

impl Mutex {
    fn new(protocol: i32) -> Self {
        let mutex = Box::into_raw(Box::new(libc::PTHREAD_MUTEX_INITIALIZER));
        // SAFETY: both objects are live, and zeroes are valid attributes.
        unsafe {
            let mut attributes = std::mem::zeroed();
            libc::pthread_mutexattr_setprotocol(&raw mut attributes, protocol);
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
