use super::*;

fn place(domains: &[Domain], new: &[Task], admit: Admit) -> Result<Placement, String> {
    place_by(domains, new, admit, None)
}

/// Two domains of two CPUs each.
fn domains<'a>(first: &'a [Task], second: &'a [Task]) -> [Domain<'a>; 2] {
    let on = |cpus: &str| Platform { cpus: cpus.parse().unwrap(), ..platform(2, Policy::LlzlPlus) };
    [Domain { platform: on("0-1"), tasks: first }, Domain { platform: on("2-3"), tasks: second }]
}

#[test]
fn tasks_spread_over_the_least_loaded_domains_that_they_may_use() {
    let new =
        [task("a", 10, 100, 100), task("b", 30, 100, 100), pinned("3,9", task("c", 5, 99, 99))];
    for admit in [Admit::Feasible, Admit::Guaranteed, Admit::All] {
        let placed = place(&domains(&[], &[task("old", 1, 100, 100)]), &new, admit).unwrap();
        assert_eq!(placed, Placement { domains: vec![1, 0, 1], warning: None });
        let stranded = [pinned("9", new[0].clone())];
        let refusal = place(&domains(&[], &[]), &stranded, admit).unwrap_err();
        assert_eq!(refusal, "a may use only CPU 9, but real-time work runs on CPUs 0-3");
    }
}

#[test]
fn a_guarantee_counts_for_more_than_a_light_load() {
    let (tight, loose) = (copies(2, task("tight", 9, 10, 1000)), [task("loose", 40, 100, 100)]);
    let new = [task("new", 9, 10, 1000)];
    assert_eq!(place(&domains(&tight, &loose), &new, Admit::Feasible).unwrap().domains, [1]);
    assert_eq!(place(&domains(&tight, &loose), &new, Admit::All).unwrap().domains, [0]);
}

#[test]
fn an_unproven_set_is_a_warning_or_a_refusal() {
    let tight = copies(2, task("tight", 9, 10, 1000));
    let (domain, new) = (&domains(&tight, &[])[..1], [task("new", 9, 10, 1000)]);
    let warning = place(domain, &new, Admit::Feasible).unwrap().warning.unwrap();
    assert!(
        warning.starts_with("no lanes on CPUs 0-1") && warning.contains("9ms in 10ms"),
        "{warning}"
    );
    let refusal = place(domain, &new, Admit::Guaranteed).unwrap_err();
    assert_eq!(refusal, format!("unproven with new: {warning}"));
}

#[test]
fn a_refusal_names_a_few_holders() {
    let holders = copies(90, pinned("0", task("h", 1, 100, 100)));
    let new = [pinned("0", task("new", 90, 100, 100))];
    let refusal = place(&domains(&holders, &[]), &new, Admit::Feasible).unwrap_err();
    assert!(refusal.starts_with("new needs 90%"), "{refusal}");
    assert!(refusal.ends_with("90% is held by h0 (1%), h1 (1%), h2 (1%) and 87 more"));
    assert!(place(&domains(&holders, &[]), &new, Admit::All).is_ok());
}

#[test]
fn trouble_on_other_cpus_is_not_held_against_a_task() {
    let overloaded = copies(2, pinned("0", task("h", 90, 100, 100)));
    let new = [pinned("1", task("new", 10, 100, 100))];
    assert!(place(&domains(&overloaded, &[]), &new, Admit::Guaranteed).is_ok());
}

#[test]
fn new_tasks_count_against_each_other() {
    let new = copies(5, task("t", 90, 100, 100));
    let placed = place(&domains(&[], &[]), &new[..4], Admit::Feasible).unwrap();
    assert_eq!(placed.domains, [0, 1, 0, 1]);
    assert!(place(&domains(&[], &[]), &new, Admit::Feasible).is_err());
    assert!(place(&domains(&[], &[])[..1], &new[..3], Admit::Feasible).is_err());
}
