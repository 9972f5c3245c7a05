//! Each kind of thread is recognised, from every one of some seeds. Times are in microseconds.

use super::advice::assert_warns;
use super::script::{Script, at, lesson_of};
use crate::learn::Lesson;
use crate::learn::event::{Event, Kind as EventKind, Label, Stop};
use crate::learn::history::Cause::{self, Interrupt, Thread, Timer};
use crate::learn::lesson::{Kind, Learned, Waker};
use crate::time::Span;

fn scripts() -> impl Iterator<Item = Script> {
    let seeds = std::env::var("SCX_LLZL_LEARN_SEEDS").map_or(12, |count| count.parse().unwrap());
    (0..seeds).map(Script::new)
}

/// The thread has this period to within 1%, exactly this worst job, and at most so many waits in one.
#[track_caller]
fn assert_learned(lesson: &Lesson, tid: i32, period: i64, worst: i64, waits: usize) -> &Learned {
    let learned = lesson.threads[tid as usize - 1].learned.as_ref();
    let learned = learned.unwrap_or_else(|| panic!("no rhythm:\n{lesson}"));
    let Learned { rhythm, suggested, .. } = learned;
    let error = rhythm.pace.period.ratio(Span::micros(period)) - 1.0;
    assert!(error.abs() < 0.01, "the period is not {period}:\n{lesson}");
    assert_eq!((rhythm.work.max, rhythm.waits), (Span::micros(worst), waits), "\n{lesson}");
    assert!(suggested.wcet >= rhythm.work.max, "{lesson}");
    learned
}

#[test]
fn a_timer_gives_its_period_exactly_and_work_gives_its_percentiles() {
    let mut script = Script::new(0);
    let tid = script.thread("servo");
    for job in 0..=200 {
        script.burst(tid, Timer, (job + 1) * 5_333, 10 * (job * 37 % 200 + 1));
    }
    let lesson = script.lesson();
    let Learned { rhythm, suggested, woken_by } = assert_learned(&lesson, tid, 5_333, 2_000, 0);
    let work = [rhythm.work.min, rhythm.work.p50, rhythm.work.p90, rhythm.work.p99];
    assert_eq!(work, [10, 1_000, 1_800, 1_980].map(Span::micros));
    assert_eq!((rhythm.jobs, rhythm.pace.jitter, woken_by), (200, Span::ZERO, &Waker::Timer));
    assert_eq!((suggested.wcet, suggested.period), (Span::micros(2_500), Span::micros(5_333)));
    assert_eq!(lesson.warnings, [""; 0]);
}

#[test]
fn jitter_is_measured_and_does_not_move_the_period() {
    for (cause, jitter, jobs) in [(Timer, 600, 40), (Interrupt, 100, 25), (Interrupt, 3_000, 200)] {
        for mut script in scripts() {
            let tid = script.thread("loop");
            let delays: Vec<i64> = (0..jobs).map(|_| script.between(0, jitter)).collect();
            for (job, delay) in (1..).zip(&delays) {
                script.burst(tid, cause, job * 10_000 + delay, 1_000);
            }
            let jitter = delays.windows(2).map(|pair| (pair[1] - pair[0]).abs()).max().unwrap();
            let lesson = script.lesson();
            let Learned { rhythm, suggested, .. } = assert_learned(&lesson, tid, 10_000, 1_000, 0);
            let found = rhythm.pace.jitter.ratio(Span::micros(jitter));
            assert!((0.85..1.15).contains(&found), "{lesson}");
            assert!(rhythm.jobs as i64 >= jobs - 4, "{lesson}");
            assert!(suggested.period <= Span::millis(10), "{lesson}");
        }
    }
}

#[test]
fn waits_belong_to_their_job_even_when_they_are_longer_than_its_rest() {
    // Each job has `waits + 1` parts.
    for (head, reply, jitter, waits, wait, part) in [
        (Timer, Timer, 0, 1, 450, 100),
        (Timer, Interrupt, 0, 1, 700, 50),
        (Timer, Timer, 0, 3, 150, 50),
        (Timer, Timer, 0, 4, 120, 50),
        (Timer, Interrupt, 0, 12, 20, 20),
        (Interrupt, Thread(9), 100, 2, 60, 100),
        (Interrupt, Interrupt, 150, 3, 30, 50),
    ] {
        for mut script in scripts() {
            let tid = script.thread("bus");
            for job in 1..=150 {
                let time = job * 1_000 + script.between(0, jitter);
                let mut end = script.burst(tid, head, time, part);
                for _ in 0..waits {
                    end = script.burst(tid, reply, end + wait, part);
                }
            }
            let lesson = script.lesson();
            let learned = assert_learned(&lesson, tid, 1_000, part * (waits + 1), waits as usize);
            let found = learned.rhythm.wait.max.ratio(Span::micros(wait * waits));
            assert!((1.0..1.4).contains(&found), "{lesson}");
        }
    }
}

#[test]
fn jobs_may_differ_in_their_work_and_in_their_waits() {
    for (jitter, longest_wait) in [(0, 2_000), (500, 400)] {
        for mut script in scripts() {
            let tid = script.thread("planner");
            for job in 1..=200 {
                let (mut time, mut cause) = (job * 10_000 + script.between(0, jitter), Timer);
                for _ in 0..=if job == 100 { 3 } else { script.between(0, 3) } {
                    let part = if job == 100 { 700 } else { script.between(50, 700) };
                    time = script.burst(tid, cause, time, part) + script.between(20, longest_wait);
                    cause = Interrupt;
                }
            }
            assert_learned(&script.lesson(), tid, 10_000, 4 * 700, 3);
        }
    }
}

#[test]
fn a_burst_of_wake_ups_in_each_period_is_one_job() {
    for mut script in scripts() {
        let tid = script.thread("lidar");
        for job in 1..=40 {
            let start = job * 100_000 + script.between(0, 4_000);
            for packet in 0..20 {
                script.burst(tid, Interrupt, start + packet * 1_000, 100);
            }
        }
        assert_learned(&script.lesson(), tid, 100_000, 2_000, 19);
    }
}

#[test]
fn a_device_that_keeps_to_whole_milliseconds_has_its_mean_period() {
    for period in [5_333, 5_805, 10_667] {
        let mut script = Script::new(0);
        let tid = script.thread("usb-audio");
        for job in 1..=300 {
            script.burst(tid, Interrupt, job * period / 1_000 * 1_000, 500);
        }
        assert_learned(&script.lesson(), tid, period, 500, 0);
    }
}

#[test]
fn a_loop_that_sleeps_for_a_fixed_time_gets_its_shortest_period() {
    for mut script in scripts() {
        let (tid, mut end) = (script.thread("poller"), 0);
        for job in 0..600 {
            let work = if job % 100 == 50 { 1_500 } else { script.between(500, 1_500) };
            end = script.burst(tid, Timer, end + 9_000, work);
        }
        let lesson = script.lesson();
        let Learned { rhythm, suggested, .. } = assert_learned(&lesson, tid, 10_000, 1_500, 0);
        assert!(rhythm.pace.drifts, "{lesson}");
        assert!((Span::micros(9_400)..Span::micros(9_550)).contains(&suggested.period), "{lesson}");
    }
}

#[test]
fn a_pipeline_has_its_head_s_period_however_much_its_stages_vary() {
    for mut script in scripts() {
        let [sink, source, filter, logger] =
            ["sink", "source", "filter", "logger"].map(|it| script.thread(it));
        for job in 1..=200 {
            let end =
                script.burst(source, Timer, job * 10_000, if job % 2 == 0 { 6_000 } else { 200 });
            let work = if job == 100 { 2_500 } else { script.between(100, 2_500) };
            let end = script.burst(filter, Thread(source), end, work);
            let end = script.burst(sink, Thread(filter), end, 300);
            if job % 4 == 0 {
                script.burst(logger, Thread(sink), job * 10_000 + 9_000.max(end % 10_000), 100);
            }
        }
        let lesson = script.lesson();
        let follows =
            |tid, period, worst| assert_learned(&lesson, tid, period, worst, 0).rhythm.follows;
        assert_eq!(follows(source, 10_000, 6_000), None);
        assert_eq!(follows(filter, 10_000, 2_500), Some(source as usize - 1));
        assert_eq!(follows(sink, 10_000, 300), Some(filter as usize - 1));
        assert_eq!(follows(logger, 40_000, 100), None);
        let waker = &lesson.threads[logger as usize - 1].learned.as_ref().unwrap().woken_by;
        assert_eq!(*waker, Waker::Thread { tid: sink, name: "sink".into() });
    }
}

#[test]
fn a_server_that_waits_for_its_client_leads_it() {
    for (cause, jitter) in [(Timer, 0), (Interrupt, 200)] {
        for mut script in scripts() {
            let [client, server] = ["client", "server"].map(|name| script.thread(name));
            for job in 1..=200 {
                let time = job * 5_000 + script.between(0, jitter);
                let end = script.burst(server, cause, time, 100);
                let end = script.burst(client, Thread(server), end, 2_500);
                script.burst(server, Thread(client), end, 50);
            }
            let lesson = script.lesson();
            let server = assert_learned(&lesson, server, 5_000, 150, 1);
            assert!(!matches!(server.woken_by, Waker::Thread { .. }), "{lesson}");
            // It is woken midway through the server's job, which a table's `follows` cannot say.
            assert_eq!(assert_learned(&lesson, client, 5_000, 2_500, 0).rhythm.follows, None);
        }
    }
}

#[test]
fn start_up_and_shut_down_are_left_out() {
    for (jitter, start_up_bursts) in [(0, 1), (0, 4_000), (400, 300)] {
        for mut script in scripts() {
            let (tid, mut end) = (script.thread("app"), 0);
            for _ in 0..start_up_bursts {
                let (wait, work) = (script.exponential(300), script.between(10, 600));
                end = script.burst(tid, Interrupt, end + wait + 1, work);
            }
            for _ in 0..60 {
                end = script.burst(tid, Timer, end + 1_000, 300);
            }
            let start = script.burst(tid, Thread(9), end + 500, 45_000);
            for job in 1..=120 {
                let time = start + job * 10_000 + script.between(0, jitter);
                end = script.burst(tid, Timer, time, if job == 1 { 1_400 } else { 1_000 });
            }
            for _ in 0..5 {
                end = script.burst(tid, Interrupt, end + 700, 8_000);
            }
            let lesson = script.lesson();
            let rhythm = &assert_learned(&lesson, tid, 10_000, 1_400, 0).rhythm;
            assert!(rhythm.jobs == 119 && rhythm.left_out > Span::millis(100), "{lesson}");
        }
    }
}

#[test]
fn a_stream_may_pause_and_come_back_on_another_grid() {
    let mut script = Script::new(0);
    let tid = script.thread("player");
    for (start, worst) in [(0, 900), (1_503_217, 500), (2_011_000, 500)] {
        for job in 1..=100 {
            script.burst(tid, Timer, start + job * 5_000, if job == 50 { worst } else { 400 });
        }
    }
    let lesson = script.lesson();
    let rhythm = &assert_learned(&lesson, tid, 5_000, 900, 0).rhythm;
    assert_eq!((rhythm.jobs, rhythm.pace.period), (299, Span::millis(5)));
}

#[test]
fn a_late_job_is_told_from_the_next_by_its_timer_and_otherwise_is_flagged() {
    let late = |cause: Cause| {
        let mut script = Script::new(0);
        let tid = script.thread("late");
        for job in 1..=200 {
            script.burst(tid, cause, job * 1_000, if job == 100 { 2_300 } else { 200 });
        }
        script.lesson()
    };
    assert_eq!(assert_learned(&late(Timer), 1, 1_000, 2_300, 0).rhythm.jobs, 199);
    let lesson = late(Interrupt);
    assert_eq!(assert_learned(&lesson, 1, 1_000, 2_700, 0).rhythm.run_on_jobs, 1);
    assert_warns(&lesson, "may be several");
}

#[test]
fn a_thread_that_is_often_behind_and_then_skips_its_sleep_keeps_its_period() {
    for mut script in scripts() {
        let (tid, mut next) = (script.thread("crowded"), 4_000);
        for job in 0..400 {
            let work = if job == 200 || script.between(0, 3) == 0 { 4_500 } else { 100 };
            let end = script.burst(tid, Timer, next, work);
            next = if end > next + 4_000 { end } else { next } + 4_000;
        }
        assert!(assert_learned(&script.lesson(), tid, 4_000, 4_500, 0).rhythm.run_on_jobs > 50);
    }
}

#[test]
fn a_timer_that_is_held_up_still_dates_its_job() {
    let mut script = Script::new(0);
    let tid = script.periodic("servo", 10_000, 500, 100);
    let held_up =
        script.events.iter_mut().filter(|it| (at(500_000)..at(510_000)).contains(&it.time));
    held_up.for_each(|event| event.time += Span::millis(7));
    let lesson = script.lesson();
    assert_eq!(assert_learned(&lesson, tid, 10_000, 500, 0).rhythm.pace.jitter, Span::ZERO);
}

#[test]
fn a_job_whose_start_went_unrecorded_is_counted_from_its_wake_up() {
    let mut script = Script::new(0);
    let tid = script.periodic("servo", 1_000, 200, 100);
    script
        .events
        .retain(|it| it.kind != EventKind::Runs || !(at(50_000)..at(51_000)).contains(&it.time));
    assert_eq!(
        assert_learned(&script.lesson(), tid, 1_000, 203, 0).rhythm.work.min,
        Span::micros(200)
    );
}

#[test]
fn a_yield_ends_a_job_and_a_preemption_does_not() {
    let mut script = Script::new(0);
    let tid = script.thread("yielder");
    let stops = EventKind::Stops(Stop::Runnable, Label::named(b"yielder"));
    let job = [
        (0, EventKind::Runs),
        (1, EventKind::LeavesYield),
        (300, stops),
        (2_000, EventKind::Runs),
        (2_190, EventKind::EntersYield),
        (2_200, stops),
    ];
    for start in (1..=50).map(|job| job * 4_000) {
        script.events.extend(job.map(|(time, kind)| Event { time: at(start + time), tid, kind }));
    }
    assert_eq!(assert_learned(&script.lesson(), tid, 4_000, 500, 0).woken_by, Waker::Yield);
}

#[test]
fn jobs_that_lost_events_are_not_counted() {
    let mut script = Script::new(0);
    let tid = script.periodic("servo", 1_000, 200, 300);
    // The thread seems to run from one end of the hole to the other.
    let hole = at(100_100)..at(150_100);
    script.events.retain(|event| !hole.contains(&event.time));
    let mut seen = script.seen();
    (seen.holes, seen.lost_events) = (vec![hole], 200);
    let lesson = lesson_of(&seen);
    assert_eq!(assert_learned(&lesson, tid, 1_000, 200, 0).rhythm.jobs, 248);
    assert!(lesson.warnings[0].starts_with("200 events were lost"), "{:?}", lesson.warnings);
}

#[test]
fn random_wake_ups_have_no_rhythm() {
    let gaps: [fn(&mut Script) -> i64; 4] = [
        |script| script.exponential(5_000),
        |script| script.between(1_000, 20_000),
        |script| if script.between(0, 5) == 0 { script.exponential(50_000) } else { 300 },
        |script| script.exponential(300) << script.between(0, 8),
    ];
    for (gap, count) in gaps.into_iter().flat_map(|gap| [(gap, 50), (gap, 400)]) {
        for mut script in scripts() {
            let (tid, mut end) = (script.thread("ui"), 0);
            for _ in 0..count {
                let time = end + 1 + gap(&mut script);
                end = script.burst(tid, Interrupt, time, 100);
            }
            let lesson = script.lesson();
            assert_eq!(lesson.threads[0].kind, Kind::Irregular, "{lesson}");
        }
    }
}

#[test]
fn too_little_is_said_to_be_too_little() {
    let mut script = Script::new(0);
    script.periodic("slow", 100_000, 1_000, 15);
    script.periodic("hog", 1, 1_500_000, 1);
    script.periodic("polls-at-first", 1_000, 10, 60);
    script.thread("asleep");
    let lesson = script.lesson();
    let kinds: Vec<_> = lesson.threads.iter().map(|thread| thread.kind).collect();
    assert_eq!(kinds, [Kind::TooFew, Kind::Busy, Kind::Irregular, Kind::TooFew]);
    assert!(lesson.rules.is_empty() && lesson.to_string().contains("seen too little"), "{lesson}");

    let mut script = Script::new(0);
    script.periodic("slow", 100_000, 1_000, 30);
    assert!(script.lesson().warnings[0].contains("only 29 jobs"));
}
