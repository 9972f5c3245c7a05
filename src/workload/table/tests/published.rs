//! Tables in other people's conventions, and those that would be easy to misread.

use crate::error::BadInput;
use crate::time::{Instant, Span};
use crate::workload::read::parse_with;
use crate::workload::{Hints, Task, Workload};

const SIMSO: &str = include_str!("../../../../tests/fixtures/tables/simso.xml");

/// `flags` is as on the command line, less the options' names: `ms`, or `wcet,period ms`.
fn read(text: &str, flags: &str) -> Result<Workload, BadInput> {
    let (units, columns): (Vec<_>, _) =
        flags.split_whitespace().partition(|f| Span::unit(f).is_some());
    let columns = columns.first().map(|columns| columns.parse()).transpose()?;
    parse_with(text, &Hints { columns, unit: units.first().and_then(|u| Span::unit(u)) })
}

fn workload(text: &str, flags: &str) -> Workload {
    read(text, flags).unwrap_or_else(|error| panic!("{text:?}: {error}"))
}

/// Each task as `name release wcet/deadline/period`.
fn brief(tasks: &[Task]) -> String {
    let brief = |Task { name, release, wcet, deadline, period, .. }: &Task| {
        let period = period.map_or("once".into(), |period| period.to_string());
        format!("{name} {} {wcet}/{deadline}/{period}", *release - Instant::ZERO)
    };
    Vec::from_iter(tasks.iter().map(brief)).join(", ")
}

#[test]
fn a_table_of_the_first_release_gives_the_same_tasks() {
    let workload = workload(include_str!("../../../../tests/fixtures/tables/version-1.csv"), "");
    assert_eq!(
        brief(&workload.tasks),
        "servo 0ns 250us/1ms/1ms, =planner 2.5ms 30ms/90ms/100ms, start-up 0ns 200ms/2s/once, \
         #4 1ms 1.5ms/20ms/20ms"
    );
    let rest = |task: &Task| (task.cpus.map(|cpus| cpus.to_string()), task.actual);
    let first = [(Some("0,2-3".into()), Some(Span::micros(200))), (Some("1".into()), None)];
    assert_eq!(
        Vec::from_iter(workload.tasks.iter().map(rest)),
        [first, Default::default()].concat()
    );
    assert_eq!(workload.unmodelled, [""; 0]);
}

#[test]
fn every_convention_gives_the_same_two_tasks() {
    for (text, flags) in [
        ("task_name,wcet_ms,period_ms,priority\n1,2,10,1\n2,3,20,2", ""),
        ("Task,C,T,D\n1,2,10,10\n2,3,20,", "ms"),
        (
            "TaskID,Jitter,BCET,WCET,Period,Deadline,PE\n1,0,0,2000,10000,10000,0\n2,0,9,3e3,2e4,2e4,0",
            "",
        ),
        ("Task Period (ms);Execution time (C) [ms];Utilization\n10;2;0,2\n20;3;0,15", ""),
        ("id,cost,interval\n1,2ms,10ms\n,3ms,20ms\nTotal,5ms,", ""),
        ("name,cycle time,wcet,unit\n1,10,2,ms\n2,20000,3000,us\nsum,,,", ""),
        ("name,wcet,Rate (Hz)\n1,2ms,100\n2,3ms,50 Hz", ""),
        ("name,wcet,period\n,ms,s\n1,2,0.01\n2,3,0.02", ""),
        ("# all times in ms\nwcet,period\n2,10\n3,20", ""),
        ("A 10 us tick (times are milliseconds)\nwcet,period\n2,10\n3,20", ""),
        ("wcet,period\n2000,10\n3000,20\n# WCETs in us, periods in ms", ""),
        ("# in seconds\nwcet,period\n2,10\n3,20", "ms"),
        ("name wcet  period\n1 2ms 10ms\n2\t3 ms   20ms # slow", ""),
        ("# the wcet, deadline and period of each\n# C (ms) T (ms)\n2 10\n3 20", ""),
        ("# wcet period\n1 2 10\n2 3 20", "ms"),
        (
            "Task name  Execution time  Period\n---  ---  ---\n1   2 ms   10 ms\n\"2\"  3ms  20ms",
            "",
        ),
        ("name\t\twcet\tperiod\n1\t2\t\t\t10\n2\t\t3\t20", "ms"),
        ("2000 10000\n3000 20000", "wcet,period"),
        ("2\n0, 2, 10\n0, 3, 20", "release,C,T ms"),
        ("{\n(7,10,2),\n(7,20,3)\n}", "-,period_ms,wcet_ms"),
        ("Nr;Aufwand (ms);Takt (ms)\n1;2;10\n2;3;20", "name,wcet,period"),
        ("Aufwand (ms),Takt,T\n2,10,4\n3,20,4", "wcet=aufwand,period_ms=Takt,ignore=T"),
        (
            "<set>\n<task period='10000' wcet='2000'><resources/></task><task wcet='3e3' period='2e4'/></set>",
            "",
        ),
    ] {
        let workload = workload(text, flags);
        assert_eq!(brief(&workload.tasks), "1 0ns 2ms/10ms/10ms, 2 0ns 3ms/20ms/20ms", "{text:?}");
        assert_eq!(workload.unmodelled, [""; 0], "{text:?}");
    }
}

#[test]
fn an_absolute_deadline_counts_from_the_start() {
    let stated = "name,arrival,wcet,Abs. deadline\na,10,2,15";
    let job_set =
        "Task ID, Job ID, Arrival min, Arrival max, Cost min, Cost max, Deadline, Priority
        a, 1, 10, 11, 1, 2, 15, 1";
    for text in [stated, job_set] {
        assert_eq!(brief(&workload(text, "ms").tasks), "a 10ms 2ms/5ms/once");
    }
    let habits = &read(job_set, "ms").unwrap().tasks[0].habits;
    assert_eq!((habits.jitter, habits.bcet), (Span::millis(1), Some(Span::millis(1))));
}

#[test]
fn microseconds_are_assumed_aloud_and_only_where_nothing_else_makes_sense() {
    for (text, task) in [
        ("wcet,period\n8,10", "8us/10us/10us"),
        ("wcet,period\n500,10ms", "500us/10ms/10ms"),
        ("wcet_ms,period\n2,10000", "2ms/10ms/10ms"),
        ("wcet\tperiod\n125.125\t10000", "125.125us/10ms/10ms"),
        ("Our 10 ms task(s), from MS Excel\nwcet,period\n8,10", "8us/10us/10us"),
        ("# measured in ms, converted to us\nwcet,period\n8,10", "8us/10us/10us"),
    ] {
        let workload = workload(text, "");
        assert_eq!(brief(&workload.tasks), format!("1 0ns {task}"));
        assert!(workload.warnings[0].contains("read as microseconds"), "{text:?}");
    }
    for (text, flags) in [("wcet,period\n8,10", "us"), ("release,wcet,period\n0,8ms,10ms", "")] {
        assert_eq!(workload(text, flags).warnings, [""; 0]);
    }
    assert_eq!(workload("wcet_ms\tperiod_ms\n2.500\t10.000", "").tasks[0].wcet, Span::micros(2500));
}

#[test]
fn what_could_be_read_in_two_ways_is_refused() {
    for (text, flags, start) in [
        ("wcet,period_ms\n8,10", "", "line 2: wcet: '8' has no unit, and could be 8us or"),
        ("wcet,period\n8ms,10ms\n12,10ms", "", "line 3: wcet: '12' has no unit"),
        ("wcet,period\n8ms,10ms\n8,10", "", "line 3: wcet: '8' has no unit"),
        ("wcet,period\n1ms,100", "", "line 2: period: '100' has no unit"),
        ("wcet_ns,period\n8000000,10000000", "", "line 2: period: '10000000' has no unit"),
        ("release,wcet,period\n5,1ms,10ms", "", "line 2: release: '5' has no unit"),
        ("wcet_us\tperiod_us\n2.500\t10.000", "", "line 2: wcet: '2.500' could mean 2500"),
        ("wcet period\n250 10.000", "us", "line 2: period: '10.000' could mean 10000"),
        ("wcet_us|period_ms\n2.500|10", "", "line 2: wcet: '2.500' could mean 2500"),
        ("wcet deadline period\n1ms 5ms 9ms\n1ms 5ms", "", "line 3: the row has 2 cells"),
        ("arrival,wcet,absolute deadline\n9,1,9", "ms", "line 2: the absolute deadline (9ms) is"),
        ("wcet,rate_hz\n1ms,0", "", "line 2: '0' is not a rate"),
        ("C,P\n1,2", "period=Q", "line 1: this is neither"),
        ("C,D,P\n1,2,3", "period=Q", "line 1: no column is titled 'Q'"),
        ("1 2 3", "wcet,period", "line 1: the row has 3 cells and the header 2; give --columns"),
        ("1 2", "wcet,-", "line 1: there is no 'deadline' column"),
        ("1 2", "wcet,wcet", "two columns are to give the wcet"),
        ("1 2", "wcet,perod", "'perod' is not a column"),
        ("1 2", "wcet,period=T", "give either every column in order"),
        ("{\"tasks\": {}}", "ms", "line 1: this is an rt-app file"),
        ("<html></html>", "", "line 1: this XML has no <task>"),
        ("<a>\n<task wcet='1' period='2'/>", "", "line 2: the XML is damaged (it ends too soon)"),
        ("<a><b><task wcet='1'/></b>\n<b><task/></b></a>", "", "line 2: a second task set"),
        (&SIMSO.replace("2.125", "fast"), "", "line 12: wcet: 'fast' is not a time"),
        (&SIMSO.replace("240000", "1e13"), "", "line 2: the duration is beyond the limit"),
    ] {
        let error = read(text, flags).unwrap_err().0;
        assert!(error.starts_with(start), "{text:?}: {error}");
    }
    let error = read("1500 10000 10000", "").unwrap_err().0;
    assert!(error.contains("--columns wcet,deadline,period"), "{error}");
}

#[test]
fn a_row_that_is_dropped_or_filled_in_is_named() {
    for (rows, start) in [
        ("#audio,6ms,10ms,10ms", "line 3: '#audio' is left out"),
        ("b,2ms,20ms", "line 3: the row ends before its period, so 'b' is a single job"),
        (",2ms,20ms,", "line 3: the row has no name, and is called '2'"),
        ("Total,9ms,,", "line 3: this row adds up"),
    ] {
        let text = format!("name,wcet,deadline,period\na,1ms,5ms,\n{rows}\n# a remark, or two");
        let warnings = workload(&text, "").warnings;
        assert!(warnings.len() == 1 && warnings[0].starts_with(start), "{warnings:?}");
    }
}

#[test]
fn a_column_that_may_be_the_period_or_the_deadline_is_unmodelled() {
    for (titles, cells, suspected) in [
        ("deadline,perod", "9,5", Some("period")),
        ("deadline,P", "9,5", Some("period")),
        ("deadline,", "9,5", Some("period")),
        ("deadline,runs", "9,every 5 ms", Some("period")),
        ("deadline,interval", "9,each tick", Some("period")),
        ("deadline,utilisation", "9,0.2", Some("period")),
        ("deadline,period,min interarrival time", "9,,5", Some("period")),
        ("deadline,T,sampling rate", "9,90,200", Some("period")),
        ("period,Frist", "9,5", Some("deadline")),
        ("period,utilisation,priority,component_id", "9,0.2,1,4", None),
        ("deadline,priority,ecu,spare", "9,5,ECU1,0", None),
        ("deadline,period,memory", "9,,5", None),
        ("deadline,period,min interarrival time", "9,9,9", None),
    ] {
        let text = format!("name,wcet,{titles}\na,1,{cells}");
        let unmodelled = workload(&text, "ms").unmodelled.concat();
        let found = ["period", "deadline"]
            .into_iter()
            .find(|c| unmodelled.contains(&format!("may be the {c}")));
        assert_eq!(found, suspected, "{text:?}");
    }
    assert_eq!(workload("wcet,deadline,P\n1,9,5", "ignore=P ms").unmodelled, [""; 0]);
}

#[test]
fn times_that_no_tag_can_have_are_unmodelled() {
    for (row, what) in [("1ms,9ms,3601s", "period"), ("1ms,2h,", "deadline"), ("1us,9ms,", "WCET")]
    {
        let unmodelled =
            workload(&format!("wcet,deadline,period\n{row}\n1024ns,1h,1h"), "").unmodelled;
        assert!(unmodelled.len() == 1 && unmodelled[0].contains(&format!("the {what} of '1'")));
    }
}

#[test]
fn simso_has_periodic_tasks_followers_and_lists_of_dates() {
    let workload = read(SIMSO, "").unwrap();
    assert_eq!(
        brief(&workload.tasks),
        "read & filter 2ms 1.5ms/8ms/12ms, steer 2ms 2.125ms/10ms/12ms, \
         alarm-0 5ms 3ms/30ms/once, alarm-1 70.5ms 3ms/30ms/once"
    );
    assert_eq!(
        (workload.tasks[1].habits.follows, workload.duration),
        (Some(0), Some(Span::millis(240)))
    );
    assert!(workload.warnings[1].starts_with("line 14: 'spare' is never activated"));
    assert_eq!((workload.warnings.len(), workload.unmodelled.len()), (2, 0));
}

#[test]
fn what_xml_says_beyond_the_tasks_is_unmodelled() {
    for (text, remark) in [
        (&*SIMSO.replace("speed=\"1.0\"", "speed=\"0.5\""), "line 6: speed=\"0.5\""),
        (&SIMSO.replace("cs_overhead=\"0\"", "cs_overhead=\"9\""), "line 6: cs_overhead"),
        (&SIMSO.replace("APeriodic", "Periodic"), "line 12: the jobs of 'steer' that follow"),
        ("<s><task wcet='5' period='9'>\n<r><lock id='1'/></r></task></s>", "line 2: <lock>"),
    ] {
        let unmodelled = workload(text, "").unmodelled;
        assert!(unmodelled.len() == 1 && unmodelled[0].starts_with(remark), "{unmodelled:?}");
    }
}
