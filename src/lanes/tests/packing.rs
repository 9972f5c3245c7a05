use super::*;

fn lanes_with(cpus: usize, needs: &[Need]) -> Lanes {
    let mut lanes = Lanes::new(CpuSet::first(cpus), ideal());
    needs.iter().enumerate().for_each(|(key, &need)| lanes.change(&[], &[(key, need)]));
    lanes
}

fn outside(lanes: &Lanes) -> Vec<Key> {
    lanes.outside().collect()
}

fn insisting(need: Need) -> Need {
    Need { insists: true, ..need }
}

#[test]
fn a_thread_alone_in_its_lane_may_spend_all_of_its_laxity_but_the_costs() {
    let limit = |costs| {
        let mut lanes = Lanes::new(CpuSet::first(1), costs);
        lanes.change(&[], &[(0, need(2, 10, 20, 1))]);
        lanes.grants()[&0].limit
    };
    assert_eq!(limit(ideal()), Span::millis(8));
    // The margin, 100 µs for the job and a hundredth for the kernel leave 7,579 µs.
    let usual = limit(Costs::new(Span::micros(300), 0.05));
    assert!((Span::micros(7_540)..Span::micros(7_579)).contains(&usual), "{usual}");
}

#[test]
fn three_threads_of_which_no_two_share_a_lane_fit_two_by_a_split() {
    let grants = lanes_with(2, &[need(6, 10, 10, 2); 3]).grants();
    let split = Vec::from_iter(grants.values().filter_map(|it| it.legs[0].zip(it.legs[1])));
    let [(first, second)] = split[..] else { panic!("{grants:?}") };
    assert!(grants.values().all(Grant::is_guaranteed) && first.lane != second.lane);
    assert_eq!((first.deadline, first.allowance), (first.budget, Span::ZERO));
    assert_eq!((second.budget, second.deadline), (Span::millis(6), Span::millis(10)));
}

#[test]
fn a_lane_is_on_a_cpu_that_its_threads_may_use() {
    let on = |mask| Need { cpus: CpuSet::from_mask(mask), ..need(9, 10, 10, 3) };
    let grants = lanes_with(3, &[on(0b111), on(0b011), on(0b001)]).grants();
    let homes = grants.values().map(|grant| grant.legs[0].unwrap().lane);
    assert_eq!(Vec::from_iter(homes), [2, 1, 0]);
}

#[test]
fn an_overload_costs_only_those_that_share_its_cpus_their_lanes_until_it_ends() {
    let on = |mask| Need { cpus: CpuSet::from_mask(mask), ..need(6, 10, 10, 2) };
    let mut lanes = lanes_with(2, &[on(0b01), on(0b10), on(0b10)]);
    assert_eq!(outside(&lanes), [1, 2]);
    assert_eq!(lanes.grants()[&1].limit, Span::millis(2));
    lanes.change(&[1], &[]);
    assert_eq!((outside(&lanes), lanes.grants().len()), (vec![], 2));
}

#[test]
fn a_thread_that_insists_keeps_its_lane_and_a_later_one_gets_only_what_is_left() {
    let (half, most) = (need(5, 10, 10, 1), need(6, 10, 10, 1));
    assert_eq!(outside(&lanes_with(1, &[half, insisting(most)])), [0]);
    assert_eq!(outside(&lanes_with(1, &[insisting(half), most, insisting(most)])), [1, 2]);
    assert_eq!(outside(&lanes_with(1, &[insisting(half), most, insisting(half)])), [1]);
}

#[test]
fn a_newcomer_among_many_moves_nobody() {
    let small = |key: Key| (key, need(1, 400 + key as i64, 1000, 4));
    let mut lanes = Lanes::new(CpuSet::first(4), ideal());
    lanes.change(&[], &Vec::from_iter((0..1000).map(small)));
    let homes = |lanes: &Lanes| {
        Vec::from_iter(lanes.grants().values().map(|grant| grant.legs[0].unwrap().lane))
    };
    let before = homes(&lanes);
    lanes.change(&[], &[(1000, need(20, 100, 100, 4))]);
    assert_eq!(homes(&lanes)[..1000], before);
}
