mod habits;
mod published;

use crate::time::{Instant, Span};
use crate::workload::limits::{MAX_TASKS, MAX_TIME};
use crate::workload::{Task, parse, write_table};

fn tasks(text: &str) -> Vec<Task> {
    parse(text).unwrap_or_else(|error| panic!("{text:?}: {error}")).tasks
}

#[test]
fn every_spelling_of_a_table_gives_the_same_task() {
    let expected = Task {
        name: "a".into(),
        wcet: Span::micros(1500),
        deadline: Span::secs(2),
        cpus: Some("0-1,3".parse().unwrap()),
        ..Task::default()
    };
    for text in [
        "name,wcet,deadline,cpus\na,1500,2 s,\"0-1,3\"",
        "Name, WCET (ms), Deadline [s], CPUs\n\n a , 1.5 , 2 , 0 1 3\n,,,\n",
        "cpus,deadline_s,wcet in µs,Task,period\n\"[0, 1, 3]\",2,1.5E+03,a,-\n",
        "Motor tasks;;;\n\nname;wcet_ms;deadline_ms;cpus\na;1,5;2.000;0,1,3\n",
        "name,wcet,deadline,cpus\n,ms,(s),\na,1.5,2,0-1 3\nTotal,1.5,2,\n",
        "sep=;\nname;wcet_ms;deadline_ms;cpus\na;1,50;2\u{a0}000;0 - 1,3\n",
        "name\twcet\tdeadline\tcpus\na\t1,500\t2,000,000\t0;1;3\n",
        "name,wcet/ms,deadline,cpus,notes\n# b,1,2\na,\"1,5\",2s,0-1 3,\"two\nlines\"\n",
        "| name | wcet | deadline | cpus |\n|---|--:|--:|---|\n| a | 1.500ms | 2s | 0-1,3 |\n",
        ",name,wcet,deadline,cpus,release\n0,a,1500.0,2e6,0-1 3\n,name,wcet,deadline,cpus,release",
    ] {
        assert_eq!(tasks(text), std::slice::from_ref(&expected), "{text:?}");
    }
}

#[test]
fn a_task_that_cannot_meet_its_deadline_still_loads() {
    assert_eq!(tasks("name,wcet,deadline,period\n#1,9,5,3")[0].wcet, Span::micros(9));
}

#[test]
fn what_is_ignored_is_named() {
    let text = "Motor tasks\nname,wcet_ms,deadline_ms,perod\na,1,2,3\na,1,2,3";
    let warnings = parse(text).unwrap().warnings;
    let starts = ["line 1: 'Motor tasks'", "line 2: the column 'perod'", "line 4: an earlier row"];
    assert_eq!(warnings.len(), starts.len());
    for (warning, start) in warnings.iter().zip(starts) {
        assert!(warning.starts_with(start), "{warning}");
    }
}

#[test]
fn a_bad_table_is_refused_with_its_line_and_cause() {
    for (text, start) in [
        ("a,1,2", "line 1: this is neither"),
        ("\nname,wcet\na,1", "line 2: there is no 'deadline' column"),
        ("name,wcet,deadline", "line 1: no row follows"),
        ("name,wcet,deadline,WCET (ms)\na,1,2,3", "line 1: two columns give the wcet"),
        ("name,wcet,deadline,period (Hz)\na,1,2,3", "line 1: the column 'period (Hz)' has no"),
        ("name,wcet_min,deadline\na,1,2", "line 1: there is no 'wcet' column"),
        ("name,wcet,deadline\n\n\na,1,5,2", "line 4: the row has 4 cells"),
        ("name,wcet,deadline,note\na,1,2,\"x\nb,1,2,y\n", "line 2: a quote opens"),
        ("name,wcet,deadline\na,\"1,500\",9000", "line 2: wcet: '1,500' could mean 1500"),
        ("name;wcet;deadline\na;1.500;9000", "line 2: wcet: '1.500' could mean 1500"),
        ("name,wcet,deadline\na,1 5,20", "line 2: wcet: '1 5' is not a time"),
        ("name,wcet,deadline\na,1.2.3,20", "line 2: wcet: '1.2.3' is not a time"),
        ("name,wcet,deadline\na,-1,2", "line 2: wcet: '-1' is negative"),
        ("name,wcet,deadline\na,0,2", "line 2: wcet is zero"),
        ("name,wcet,deadline\na,1", "line 2: 'a' has no deadline"),
        ("name,wcet,deadline\na,1,721h", "line 2: deadline: '721h' is beyond the limit"),
        ("name,wcet,deadline,period\na,1,2,0", "line 2: the period is zero"),
        ("name,wcet,deadline,cpus\na,1,2,01-Mar", "line 2: cpus: '01-Mar' is not a CPU list"),
    ] {
        let error = parse(text).unwrap_err().0;
        assert!(error.starts_with(start), "{text:?}: {error}");
    }
}

#[test]
fn a_table_beyond_the_row_limit_is_refused() {
    let text = format!("name,wcet,deadline\n{}", "a\n".repeat(MAX_TASKS + 1));
    assert!(parse(&text).unwrap_err().0.starts_with("line 1000002: the table has more than"));
}

#[test]
fn a_written_table_reads_back_and_holds_no_formula() {
    let names = ["=1+1", "@x", "-", "007", "# c", "'q", " pad", "a,\"b\"\nc", "name", "日本"];
    let task = |(index, name): (usize, &str)| Task {
        name: name.into(),
        release: Instant(index as i64 * 1_001),
        wcet: Span(1_234_567),
        deadline: MAX_TIME - Span(1),
        period: (index % 2 == 0).then_some(Span::millis(20)),
        cpus: (index % 3 == 0).then(|| "1-3,70".parse().unwrap()),
        actual: (index == 1).then_some(Span::micros(7)),
        ..Task::default()
    };
    let written: Vec<Task> = names.into_iter().enumerate().map(task).collect();
    let mut bytes = Vec::new();
    write_table(&written, &mut bytes).unwrap();
    let text = String::from_utf8(bytes).unwrap();
    assert_eq!(tasks(&text), written);
    assert!(!text.lines().any(|line| line.starts_with(['=', '@', '-', '0'])), "{text}");
}
