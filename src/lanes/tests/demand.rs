use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

/// The periods below all divide this.
const HYPERPERIOD: i64 = 120;

/// Tries every window that ends at a deadline. Times are whole `unit`s.
fn fits_every_window(demands: &[Demand], costs: &Costs, unit: i64) -> bool {
    let supply = |window: f64| {
        let turns = costs.untagged_share * (window - 1e9).max(0.0);
        window * (1.0 - costs.kernel_share) - turns
    };
    let due = |it: &Demand, window: i64| (window - it.deadline + it.period) / it.period * it.work;
    let mut windows = (1..=20 * HYPERPERIOD).map(|count| count * unit);
    demands.iter().map(Demand::utilisation).sum::<f64>() <= costs.capacity()
        && windows.all(|window| {
            demands.iter().map(|it| due(it, window)).sum::<i64>() as f64 <= supply(window as f64)
        })
}

#[test]
fn the_quick_test_agrees_with_trying_every_window() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let (mut passed, mut failed) = (0, 0);
    for round in 0..3000 {
        // With the longer unit, windows reach the length at which untagged work counts.
        let unit = Span::millis(if round % 3 == 0 { 50 } else { 1 }).0;
        let costs = if round % 2 == 0 { ideal() } else { Costs::new(Span::micros(300), 0.05) };
        let demand = |_| {
            let period = [6, 10, 15, 24, 40, 60, HYPERPERIOD][rng.random_range(0..7)];
            let work = rng.random_range(1..=period * unit * 2 / 5);
            let deadline = rng.random_range(period / 3..=period);
            Demand { work, deadline: deadline * unit, period: period * unit }
        };
        let demands = Vec::from_iter((0..4).map(demand));
        let expected = fits_every_window(&demands, &costs, unit);
        assert_eq!(costs.carries(&demands), expected, "{demands:?} with {costs:?}");
        let is_dense = demands.iter().map(Demand::density).sum::<f64>() > 1.0;
        *(if expected { &mut passed } else { &mut failed }) += u32::from(is_dense);
    }
    assert!(passed > 300 && failed > 300, "{passed} {failed}");
}
