//! The columns that state habits.

use crate::time::{Instant, Span};
use crate::workload::{Habits, Task, Workload, heads, parse, write_table};

const HABITS: &str = "\
name,release,wcet,deadline,period,jitter,bcet,wait,waits,follows,lock,hold,allowance,guarantee
act,,1ms,,,,,,,none of us,,,0ms,yes
none,3ms,2ms,9ms,10ms,300us,1ms,450us,3,-,bus,50us,,no
none of us,,1ms,8ms,,0,,1ms,,'none,bus,,2ms,
";

#[test]
fn habits_are_read_and_followers_take_their_leaders_times() {
    let workload = parse(HABITS).unwrap();
    let (ms, us, plain) = (Span::millis, Span::micros, Habits::default);
    let times = |task: &Task| (task.release - Instant::ZERO, task.deadline, task.period);
    let expected = [8, 9, 8].map(|deadline| (ms(3), ms(deadline), Some(ms(10))));
    assert_eq!(Vec::from_iter(workload.tasks.iter().map(times)), expected);
    let bus = || Habits { lock: Some("bus".into()), ..plain() };
    let head = Habits { jitter: us(300), bcet: Some(ms(1)), wait: us(450), waits: 3, ..bus() };
    let expected = [
        Habits { follows: Some(2), allowance: Some(Span::ZERO), guarantee: true, ..plain() },
        Habits { hold: Some(us(50)), ..head },
        Habits { follows: Some(1), wait: ms(1), allowance: Some(ms(2)), ..bus() },
    ];
    assert_eq!(Vec::from_iter(workload.tasks.iter().map(|it| it.habits.clone())), expected);
    assert_eq!(heads(&workload.tasks), Ok(vec![1; 3]));
    assert_eq!((workload.warnings, workload.unmodelled), Default::default());
}

#[test]
fn habits_are_written_and_read_back() {
    let workload = parse(HABITS).unwrap();
    let mut bytes = Vec::new();
    write_table(&workload.tasks, &mut bytes).unwrap();
    assert_eq!(parse(std::str::from_utf8(&bytes).unwrap()), Ok(workload));
}

#[test]
fn a_workload_that_no_table_could_state_is_not_written() {
    type Damage = fn(&mut Workload);
    let damages: [(Damage, &str); 3] = [
        (|workload| workload.tasks[1].habits.follows = Some(0), "has no head"),
        (|workload| workload.tasks[1].habits.follows = Some(3), "has no head"),
        (|workload| workload.tasks[0].name = "none".into(), "several tasks"),
    ];
    for (damage, cause) in damages {
        let mut workload = parse(HABITS).unwrap();
        damage(&mut workload);
        assert!(
            write_table(&workload.tasks, Vec::new()).unwrap_err().to_string().contains(cause),
            "{cause}"
        );
    }
}

#[test]
fn a_followers_own_release_is_ignored_aloud() {
    let text = "name,wcet,deadline,jitter,follows\na,1ms,5ms,,\nb,1ms,,1ms,a";
    let workload = parse(text).unwrap();
    assert!(workload.warnings[0].starts_with("line 3: 'b' is released by"));
    assert_eq!(workload.tasks[1].habits.jitter, Span::ZERO);
}

#[test]
fn bad_habits_are_refused_with_their_line_and_cause() {
    let long = "n".repeat(4097);
    for (column, cells, start) in [
        ("follows", ["", "z", ""], "line 3: follows: no task is named 'z'"),
        ("follows", ["", "b", ""], "line 3: follows: 'b' would wait for itself"),
        ("follows", ["b", "c", "b"], "line 3: follows: 'b' would wait for itself"),
        ("follows", ["", "", "twin"], "line 4: follows: several tasks are named 'twin'"),
        ("bcet", ["", "3ms", ""], "line 3: the bcet (3ms) is above the wcet (2ms)"),
        ("hold", ["0", "1ms", ""], "line 3: there is a hold and no lock"),
        ("waits", ["0", "2", ""], "line 3: there are waits and no wait"),
        ("wait,waits", ["1ms,2.0", "1ms,0", ","], "line 3: waits: '0' is not a whole number"),
        ("wait,waits", ["1ms,1000", "1ms,1001", ","], "line 3: waits: '1001' is not"),
        ("guarantee", ["YES", "maybe", ""], "line 3: guarantee: 'maybe' is neither"),
        ("jitter", ["", "-1ms", ""], "line 3: jitter: '-1ms' is negative"),
        ("lock", [&long[1..], &long, ""], "line 3: the name 'nnn"),
    ] {
        let names = ["twin", "b", "c", "twin"].iter().zip(cells.into_iter().chain([cells[2]]));
        let rows: String = names.map(|(name, cell)| format!("{name},2ms,9ms,{cell}\n")).collect();
        let error = parse(&format!("name,wcet,deadline,{column}\n{rows}")).unwrap_err().0;
        assert!(error.starts_with(start), "{column} {cells:?}: {error}");
    }
}
