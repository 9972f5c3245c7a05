//! Each trial can fail. A copy of the core gets all of the faults below, and each run switches one on.

use std::fs;
use std::path::Path;

use crate::host::{Host, shipped_sources};
use crate::{JOBS, RACES, REPAIRS, editions, twin};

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
const MISCOUNTED: (&str, &str) = ("jobs", "is mis");
const OVERLOOKED: (&str, &str) = ("repairs", "overlooks");
const NOT_REPAIRED: (&str, &str) = ("repairs", "out of place");
const DIFFERS: (&str, &str) = ("twin", "differs");
const MISSES: (&str, &str) = ("editions", "misses");

const NOTHING: &str = "(void)0";

#[rustfmt::skip]
const FAULTS: &[Fault] = &[
    fault(RACE, "steps.h", "«domain->version != version»", "false"),
    fault(STALE_TICKET, "changes.h", "if («job->serial == serial» &&", "true"),
    fault(RACE, "changes.h", "«job->domain == id && is_unfiled(job, tree)»", "true"),
    fault(RACE, "queue.h", "«earlier(passed->soonest, due)»", "passed->soonest"),
    fault(LOST_ALARM, "steps.h", "«arm(domain->alarm)»", "0"),
    fault(LOST_ALARM, "timers.h", "«READ_ONCE(owner->timer_at) < time»", "false"),
    fault(LOST_ALARM, "timers.h", "«kick(id)»", NOTHING),
    fault(RACE, "steps.h", "«kick(job->cpu)»", NOTHING),
    fault(IDLES, "changes.h", "«job->allowed = seats»;", "job->allowed = runner || job->state == JOB_LINKED ? seats : seats & -seats"),
    fault(LOST_THREAD, "transitions.h", "«JOB_WAITING»;\n\tnotes->released", "is_dormant(job) ? JOB_ASLEEP : JOB_WAITING"),
    fault(LOST_THREAD, "job.h", "&& «job->allowed»;", "true"),
    fault(NOT_LENT, "threads.h", "«mark_stale(job)»", NOTHING),
    fault(MISCOUNTED, "boundaries.h", "«same_site && !by_timer»", "false"),
    fault(MISCOUNTED, "boundaries.h", "if («job->blocked_on_lock»)\n\t\treturn WAKING_RESUME", "!job->blocked_on_lock"),
    fault(MISCOUNTED, "transitions.h", "«min(expiry, notes->now)»", "notes->now"),
    fault(OVERLOOKED, "invariants.h", "«thread_sleeps && is_ready(job)»", "false"),
    fault(NOT_REPAIRED, "invariants.h", "«file_job(slot, notes.domain, notes.now)»", NOTHING),
    fault(DIFFERS, "victim.h", "«loses_tie(slot, found)»", "false"),
    fault(DIFFERS, "steps.h", "«give_up(loser)»", NOTHING),
    fault(DIFFERS, "allowance.h", "«reserve_after(job, job->booked, allowance)»", "margin"),
    fault(MISSES, "policy.h", "«serves_entitled(decision, domain, &walk, now)»", "false"),
    fault(MISSES, "budget.h", "«job->in_lane» ?", "false"),
    fault(OLD_GRANT, "lanes.h", "«!(domain->busy_lanes & domain->awaited_lanes)»", "true"),
];

/// Copies the core to `folder`, with fault n switched on when `planted` is n + 1.
fn plant(folder: &Path) -> std::io::Result<()> {
    let (shipped, core) = (shipped_sources(), folder.join("core"));
    fs::create_dir(&core)?;
    fs::copy(shipped.join("intf.h"), folder.join("intf.h"))?;
    for entry in fs::read_dir(shipped.join("core"))? {
        let entry = entry?;
        fs::copy(entry.path(), core.join(entry.file_name()))?;
    }
    for (Fault { file, sound, faulty, .. }, number) in FAULTS.iter().zip(1..) {
        let (text, old) = (fs::read_to_string(core.join(file))?, sound.replace(['«', '»'], ""));
        assert_eq!(text.matches(&old).count(), 1, "{file} must have this once: {old}");
        let new = sound.replace('«', &format!("(planted == {number} ? ({faulty}) : ("));
        fs::write(core.join(file), text.replace(&old, &new.replace('»', "))")))?;
    }
    Ok(())
}

fn failure(host: &Host, trial: &str) -> Option<String> {
    match trial {
        "twin" => twin::compare(host).err(),
        "editions" => editions::run(host).err(),
        "jobs" => host.trial(trial, JOBS, "").err(),
        "repairs" => host.trial(trial, REPAIRS, "").err(),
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
