//! Each trial can fail. A copy of src/bpf gets all of the faults below, and each run switches one on.

use std::fs;
use std::path::Path;

use crate::host::{Host, copy_tree, shipped_sources};
use crate::{CROWDS, JOBS, RACES, REPAIRS, VISITS, editions, twin};

struct Fault {
    file: &'static str,
    /// Text that stands once in the file. What is between « and » is an expression.
    sound: &'static str,
    /// What takes the expression's place.
    faulty: &'static str,
    trial: &'static str,
    /// Part of what the trial must say.
    symptom: &'static str,
}

const fn fault(
    (trial, symptom): (&'static str, &'static str),
    file: &'static str,
    sound: &'static str,
    faulty: &'static str,
) -> Fault {
    Fault { file, sound, faulty, trial, symptom }
}

/// What a race breaks first depends on the interleaving.
const RACE: (&str, &str) = ("races", "seed");
const LOST_ALARM: (&str, &str) = ("races", "an alarm is lost");
const IDLES: (&str, &str) = ("races", "a CPU idles");
const LOST_THREAD: (&str, &str) = ("races", "is held with no");
const STALE_TICKET: (&str, &str) = ("races", "a stale ticket");
const OLD_GRANT: (&str, &str) = ("races", "by an old grant");
const NOT_LENT: (&str, &str) = ("races", "is not lent");
const MISREAD: (&str, &str) = ("crowds", "a promotion has none");
const LEFT_BEHIND: (&str, &str) = ("visits", "does not run its job");
const CALL_CUT_SHORT: (&str, &str) = ("visits", "before its call is received");
const NO_MOMENTS: (&str, &str) = ("visits", "without its moments");
const MISCOUNTED: (&str, &str) = ("jobs", "is mis");
const OVERLOOKED: (&str, &str) = ("repairs", "overlooks");
const NOT_REPAIRED: (&str, &str) = ("repairs", "out of place");
const DIFFERS: (&str, &str) = ("twin", "differs");
const MISSES: (&str, &str) = ("editions", "misses");

const NOTHING: &str = "(void)0";

#[rustfmt::skip]
const FAULTS: &[Fault] = &[
    fault(RACE, "core/steps.h", "«domain->version != version»", "false"),
    fault(STALE_TICKET, "core/changes.h", "if («job->serial == serial» &&", "true"),
    fault(RACE, "core/changes.h", "«job->domain == id && is_unfiled(job, tree)»", "true"),
    fault(RACE, "core/queue.h", "«earlier(passed->soonest, due)»", "passed->soonest"),
    fault(LOST_ALARM, "core/steps.h", "«arm(domain->alarm)»", "0"),
    fault(LOST_ALARM, "core/timers.h", "«READ_ONCE(owner->timer_at) < time»", "false"),
    fault(LOST_ALARM, "core/timers.h", "«kick(id)»", NOTHING),
    fault(RACE, "core/steps.h", "«kick(job->budget.cpu)»", NOTHING),
    fault(IDLES, "core/operations.h", "\t\tjob->allowed = «seats»;", "job->state == JOB_LINKED ? seats : seats & -seats"),
    fault(LOST_THREAD, "core/job/transitions.h", "«JOB_WAITING»;\n\treset_stage", "is_dormant(job) ? JOB_ASLEEP : JOB_WAITING"),
    fault(LOST_THREAD, "core/job/job.h", "&& «job->allowed»;", "true"),
    fault(NOT_LENT, "core/threads.h", "«mark_stale(job)»", NOTHING),
    fault(MISCOUNTED, "core/job/boundaries.h", "return «!expiry» || 2 * early", "false"),
    fault(MISCOUNTED, "core/job/boundaries.h", "if («rhythm->is_forced»)", "!rhythm->is_forced"),
    fault(MISCOUNTED, "core/job/transitions.h", "«min(expiry, notes->now)»", "notes->now"),
    fault(OVERLOOKED, "core/invariants.h", "«thread_sleeps && is_ready(job)»", "false"),
    fault(NOT_REPAIRED, "core/invariants.h", "«file_job(slot, notes.domain, notes.now)»", NOTHING),
    fault(DIFFERS, "core/victim.h", "«loses_tie(slot, found)»", "false"),
    fault(DIFFERS, "core/steps.h", "«give_up(loser)»", NOTHING),
    fault(DIFFERS, "core/job/terms.h", "booked + «allowance» +", "0"),
    fault(DIFFERS, "core/job/allowance.h", "«spare >> 4»", "0"),
    fault(DIFFERS, "core/llzl_plus.h", "«!cpu_will_come(domain, decision->job, seats, now)»", "false"),
    fault(MISSES, "core/policy.h", "«serves_entitled(decision, domain, &walk, now)»", "false"),
    fault(MISSES, "core/job/budget.h", "«job->booking.in_lane» ?", "false"),
    fault(OLD_GRANT, "core/lanes.h", "«!(domain->busy_lanes & domain->awaited_lanes)»", "true"),
    fault(MISREAD, "core/steps.h", "«!commit(decision, version, now)»", "decision->verb == DECIDE_WAIT && decision->until >= domain->alarm ? version_of(domain) != version : !commit(decision, version, now)"),
    fault(RACE, "kernel/platform.bpf.h", "«SCX_KICK_PREEMPT»", "0"),
    fault(RACE, "kernel/ops.bpf.h", "if («linked == here && here == this_cpu()» &&", "linked == this_cpu()"),
    fault(RACE, "kernel/ops.bpf.h", "owes_settling = «unsettled»;", "false"),
    fault(CALL_CUT_SHORT, "kernel/ops.bpf.h", "«must_stay(cpu_at(here), p->pid)»", "false"),
    fault(NO_MOMENTS, "kernel/ops.bpf.h", "if («owes_moment» && resume_kthread(id))", "false"),
    fault(NO_MOMENTS, "kernel/kthreads.bpf.h", "tids[0] = «tid»;", "0"),
    fault(LEFT_BEHIND, "kernel/ops.bpf.h", "«!(args->task->flags & PF_KTHREAD)»", "false"),
    fault(LEFT_BEHIND, "kernel/dsqs.bpf.h", "«kick(scx_bpf_task_cpu(p))»", NOTHING),
    fault(LEFT_BEHIND, "kernel/tasks.bpf.h", "«evict_local_dsq(id)»", NOTHING),
    fault(LOST_THREAD, "kernel/agent.bpf.h", "held = «is_held_dsq(dsq_holding(p))»", "false"),
];

/// Copies the sources to `folder`, with fault n switched on when `planted` is n + 1.
fn plant(folder: &Path) -> std::io::Result<()> {
    copy_tree(&shipped_sources(), folder)?;
    for (Fault { file, sound, faulty, .. }, number) in FAULTS.iter().zip(1..) {
        let (text, old) = (fs::read_to_string(folder.join(file))?, sound.replace(['«', '»'], ""));
        assert_eq!(text.matches(&old).count(), 1, "{file} must have this once: {old}");
        let new = sound.replace('«', &format!("(planted == {number} ? ({faulty}) : ("));
        fs::write(folder.join(file), text.replace(&old, &new.replace('»', "))")))?;
    }
    Ok(())
}

fn failure(host: &Host, trial: &str) -> Option<String> {
    match trial {
        "twin" => twin::compare(host).err(),
        "editions" => editions::run(host).err(),
        "jobs" => host.trial(trial, JOBS, "").err(),
        "repairs" => host.trial(trial, REPAIRS, "").err(),
        "visits" => host.trial(trial, VISITS, "").err(),
        "crowds" => host.trial(trial, CROWDS, "").err(),
        // The first failure ends it, and any change to the core deals the seeds anew.
        _ => host.trial(trial, 10 * RACES, "").err(),
    }
}

#[test]
fn every_planted_fault_is_found() {
    let folder = tempfile::tempdir().unwrap();
    plant(folder.path()).unwrap();
    let host = Host::build("core-host-with-faults", folder.path(), "-fno-sanitize-link-runtime");
    let mut escaped = Vec::new();
    for (Fault { file, sound, trial, symptom, .. }, number) in FAULTS.iter().zip(1..) {
        let said = failure(&host.with_fault(number), trial).unwrap_or_default();
        println!("fault {number}: {}", said.trim_end());
        if !said.contains(symptom) {
            escaped.push(format!("fault {number}, {sound} in {file}, must give '{symptom}'"));
        }
    }
    assert!(escaped.is_empty(), "{escaped:#?}");
}
