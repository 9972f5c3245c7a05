//! The targets for the default policy and engine, and whether each is met.

use super::details::{BEYOND, MISCOUNTED, PREEMPTIONS, WORSE};
use super::results::{Results, Rows};
use super::text::{markdown, number};
use crate::contender::{BPFLAND, Contender, DEADLINE, FAIR, OURS, USER};
use crate::suite::Suite;

pub const NOT_MEASURED: &str = "not measured";
const SCHEDULABLE: [f64; 3] = [0.6, 0.8, 0.9];

/// What a figure is held to.
enum Bound {
    AtMost(f64),
    Below(f64),
    AtLeast(f64),
    Times(f64, Contender),
    BelowDeadline,
    /// Zero, with the user engine.
    NoneUnderUser,
    /// A time that gives this share of EEVDF's throughput.
    ShareOfFair(f64),
    /// At most this many points from the simulator's.
    NearSimulator(f64),
}

/// One scheduler's figure, from its rows of the suite.
type Figure = Box<dyn Fn(&Rows) -> Option<f64>>;

struct Target {
    suite: Suite,
    measure: String,
    bound: Bound,
    figure: Figure,
}

fn targets() -> Vec<Target> {
    use Bound::*;
    use Suite::*;
    let mut all = Vec::new();
    macro_rules! target {
        ($suite:expr, $measure:literal, $bound:expr, $figure:expr) => {
            let (measure, figure) = (format!($measure), Box::new($figure));
            all.push(Target { suite: $suite, measure, bound: $bound, figure });
        };
    }
    let sets = "Periodic sets at loads 0.6, 0.8 and 0.9";
    let schedulable = |name| move |rows: &Rows| rows.at(&SCHEDULABLE).per_job(name);
    let missed = |rows: &Rows| rows.at(&SCHEDULABLE).sum("missed");
    target!(Periodic, "{sets}: jobs missed", AtMost(0.0), missed);
    target!(
        Periodic,
        "{sets}: preemptions a job",
        Times(0.35, DEADLINE),
        schedulable("preemptions")
    );
    target!(Periodic, "{sets}: migrations a job", BelowDeadline, schedulable("migrations"));
    let missed = |rows: &Rows| rows.at(&SCHEDULABLE[..2]).sum("missed");
    target!(Periodic, "Periodic sets at loads 0.6 and 0.8: jobs missed", NoneUnderUser, missed);
    let clean = |rows: &Rows| rows.at(&[0.95]).clean_percent();
    target!(Periodic, "Periodic sets at load 0.95: sets with no miss, %", AtLeast(80.0), clean);

    let sets = "Aperiodic sets at loads 0.5 to 0.7";
    let (missed, clean) = (|rows: &Rows| rows.missed_percent(), |rows: &Rows| rows.clean_percent());
    target!(Aperiodic, "{sets}: jobs missed, %", Times(0.5, DEADLINE), missed);
    target!(Aperiodic, "{sets}: sets with no miss, %", NearSimulator(3.0), clean);
    target!(
        Overload,
        "Load 1.1, everything admitted: jobs missed, %",
        Times(0.25, DEADLINE),
        missed
    );
    let worst = |rows: &Rows| Some(rows.max("max_lateness")? / 1e3);
    target!(
        Overload,
        "Load 1.1, everything admitted: worst lateness, ms",
        Times(2.0, DEADLINE),
        worst
    );

    let sets = "Lifelike sets at loads 0.7 and 0.85";
    let (missed, preemptions) = (|rows: &Rows| rows.sum("missed"), PREEMPTIONS.1);
    target!(Lifelike, "{sets}: jobs missed", AtMost(0.0), missed);
    target!(Lifelike, "{sets}: preemptions a job", Times(0.25, DEADLINE), preemptions);

    let programs = "Lifelike programs";
    let worse = |rows: &Rows| Some(100.0 * WORSE.1(rows)? / rows.count()?);
    target!(Habits, "{programs} with more misses than deadline, %", AtMost(5.0), worse);
    target!(Habits, "{programs}: the most misses beyond deadline's", AtMost(1.0), BEYOND.1);
    target!(Habits, "{programs}: jobs and misses miscounted, %", AtMost(2.0), MISCOUNTED.1);

    for (case, place) in [("idle", "on an idle CPU"), ("hogs", "beside untagged work")] {
        for (value, name) in [("median", "median"), ("p99", "99th percentile")] {
            let delay = move |rows: &Rows| rows.case(case).max(value);
            let factor = if (case, value) == ("idle", "median") { 1.15 } else { 1.25 };
            target!(
                Latency,
                "Release to running {place}: {name}, µs",
                Times(factor, DEADLINE),
                delay
            );
        }
    }
    let place = "A loop beside long jobs on every CPU";
    let share =
        |name| move |rows: &Rows| Some(100.0 * rows.sum(name)? / rows.with(name).sum("samples")?);
    target!(Latency, "{place}: starts later than a margin, %", AtMost(20.0), share("waited"));
    target!(Latency, "{place}: waits and then preempts, %", Below(2.0), share("in_vain"));
    let worst = |rows: &Rows| rows.case("timer").max("max");
    target!(Latency, "Timer expiry to job running, all CPUs busy: worst, µs", Below(200.0), worst);

    for (case, bound) in [("spread", Times(1.25, DEADLINE)), ("together", Times(1.0, BPFLAND))] {
        let cost = move |rows: &Rows, threads| rows.case(case).at(&[threads]).max("cost");
        let few = move |rows: &Rows| cost(rows, 100.0);
        let growth = move |rows: &Rows| Some(cost(rows, 1000.0)? / few(rows)?);
        target!(Cost, "CPU time for each job, releases {case}, µs", bound, few);
        target!(Cost, "Cost with 1,000 threads ÷ with 100, releases {case}", AtMost(2.0), growth);
    }
    let shortest = |rows: &Rows| rows.least_clean_level();
    target!(Shortest, "The shortest period with no miss, µs", AtMost(2000.0), shortest);
    for case in [
        "hackbench",
        "ping-pong",
        "batch",
        "batch by CPU time",
        "hackbench in a cgroup",
        "ping-pong in a cgroup",
    ] {
        let time = move |rows: &Rows| Some(rows.case(case).median("time")? / 1e3);
        target!(Untagged, "Untagged work, {case}: time, ms", ShareOfFair(0.9), time);
    }
    for case in ["yield", "yield beside hogs"] {
        let time = move |rows: &Rows| Some(rows.case(case).median("time")? / 1e3);
        target!(Untagged, "Untagged work, {case}: time, ms", ShareOfFair(0.8), time);
    }
    for case in ["hogs", "SCHED_IDLE hogs"] {
        let delay = move |rows: &Rows| rows.case(case).max("median");
        target!(
            Untagged,
            "An untagged thread wakes beside {case}: median, µs",
            Times(2.0, FAIR),
            delay
        );
    }
    let most = |name| move |rows: &Rows| rows.max(name);
    target!(Agent, "The agent: resident, MB", Below(32.0), most("resident_mb"));
    target!(Agent, "The agent: wake-ups a job", Below(0.05), most("wake_ups_a_job"));
    all
}

impl Bound {
    fn text(&self) -> String {
        match self {
            Self::AtMost(0.0) => "none".into(),
            Self::NoneUnderUser => format!("none under {USER}"),
            Self::AtMost(most) => format!("at most {most}"),
            Self::Below(limit) => format!("under {limit}"),
            Self::AtLeast(least) => format!("at least {least}"),
            Self::Times(factor, peer) => format!("at most {factor} × {peer}'s"),
            Self::BelowDeadline => "fewer than deadline's".into(),
            Self::ShareOfFair(share) => format!("at least {share} × fair's throughput"),
            Self::NearSimulator(points) => format!("within {points} of the simulator's"),
        }
    }

    /// Whether `ours` keeps the bound, and its ratio to the peer's figure if the bound is one.
    fn judge(&self, ours: f64, of: impl Fn(String) -> Option<f64>) -> Option<(bool, Option<f64>)> {
        let deadline = || of(DEADLINE.to_string());
        let times = |factor: f64, theirs: f64| (ours <= factor * theirs, Some(ours / theirs));
        Some(match *self {
            Self::AtMost(most) => (ours <= most, None),
            Self::NoneUnderUser => (of(USER.to_string())? == 0.0, None),
            Self::Below(limit) => (ours < limit, None),
            Self::AtLeast(least) => (ours >= least, None),
            Self::Times(factor, peer) => times(factor, of(peer.to_string())?),
            Self::BelowDeadline => (ours < deadline()?, Some(ours / deadline()?)),
            Self::ShareOfFair(share) => {
                let throughput = of(FAIR.to_string())? / ours;
                (throughput >= share, Some(throughput))
            }
            Self::NearSimulator(points) => ((ours - of("simulator".into())?).abs() <= points, None),
        })
    }
}

pub fn table(results: &Results) -> String {
    let line = |target: Target| {
        let rows = results.of(target.suite);
        let of = |scheduler: String| (target.figure)(&rows.under(scheduler));
        let ours = of(OURS.to_string());
        let others = rows.schedulers().into_iter().filter(|name| *name != OURS.to_string());
        let figure = |name: String| Some(format!("{name} {}", number(of(name.clone())?)));
        let others: Vec<String> = others.filter_map(figure).collect();
        let failed = results.failures(target.suite).any(|row| {
            [OURS, DEADLINE, FAIR].iter().any(|needed| row.scheduler == needed.to_string())
        });
        let verdict = match ours.and_then(|ours| target.bound.judge(ours, of)) {
            _ if failed => "**incomplete**".into(),
            None => NOT_MEASURED.into(),
            Some((met, ratio)) => {
                let ratio = ratio.filter(|ratio| ratio.is_finite());
                let ratio = ratio.map(|ratio| format!(" ({ratio:.2} ×)")).unwrap_or_default();
                format!("{}{ratio}", if met { "met" } else { "**missed**" })
            }
        };
        let ours = ours.map(number).unwrap_or_default();
        vec![target.measure.clone(), target.bound.text(), ours, others.join(", "), verdict]
    };
    let header = ["measure", "target", &OURS.to_string(), "others", "verdict"];
    markdown(&header, targets().into_iter().map(line))
}
