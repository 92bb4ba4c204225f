//! Section 5.2.

use sennitdb_model::EdgeType;
use sennitdb_model::delta::{Model, Parameters};

use crate::{SEED, assert_near};

const DAY: f64 = 86_400.0;
const YEAR: f64 = 365.25 * DAY;

fn thesis(arrivals: f64) -> Model {
    Model::new(Parameters { arrivals, ..Default::default() }).unwrap()
}

fn lasts(model: &Model, delta: f64) -> f64 {
    model.time_to_corruption(delta).unwrap().unwrap()
}

fn simulated(model: &Model, delta: f64) -> f64 {
    model.simulate_time_to_corruption(delta, SEED).unwrap().unwrap()
}

#[test]
fn an_unprotected_graph_lasts_50_to_500_days() {
    for (arrivals, days) in [(10_000.0, 50.0), (1000.0, 500.0)] {
        assert_near(lasts(&thesis(arrivals), 0.0), days * DAY, 0.01);
        assert_near(simulated(&thesis(arrivals), 0.0), days * DAY, 0.01);
    }
}

#[test]
fn with_50_ms_it_lasts_1_to_84_years() {
    for (arrivals, years) in [(10_000.0, 0.966), (1000.0, 83.8)] {
        assert_near(lasts(&thesis(arrivals), 0.05), years * YEAR, 0.001);
        // Two standard errors of the mean of the runs.
        assert_near(simulated(&thesis(arrivals), 0.05), years * YEAR, 0.05);
    }
}

#[test]
fn the_printed_75_years_are_a_run_whose_first_half_corrupted_edge_spreads() {
    let first = thesis(1000.0).time_to_half_corruption(0.05).unwrap().unwrap();
    assert_near(first + lasts(&thesis(1000.0), 0.0), 74.1 * YEAR, 0.001);
}

#[test]
fn formula_and_simulation_agree_on_a_small_graph_where_the_spread_matters() {
    let edges = vec![EdgeType { count: 100_000, share: 1.0 }];
    let model = Model::new(Parameters { edges, ..Default::default() }).unwrap();
    for delta in [0.0, 0.01] {
        assert_near(simulated(&model, delta), lasts(&model, delta), 0.09);
    }
}

#[test]
fn the_hottest_edges_abort_1_to_5_7_and_9_percent() {
    let cases = [(1e3, 0.05, 0.0056), (1e4, 0.05, 0.0533), (1e4, 0.075, 0.0751), (1e4, 0.1, 0.096)];
    for (arrivals, delta, share) in cases {
        let model = thesis(arrivals).hot_spot();
        assert_near(model.aborts(delta).unwrap(), share, 0.005);
        assert_near(model.simulate_aborts(delta, SEED).unwrap(), share, 0.05);
    }
}

#[test]
fn the_whole_graph_aborts_far_less_and_so_does_a_short_delta() {
    let whole = thesis(10_000.0);
    assert_near(whole.aborts(0.05).unwrap(), 0.0042, 0.005);
    for (model, delta) in [(&whole, 0.05), (&whole.hot_spot(), 0.005)] {
        assert_near(
            model.simulate_aborts(delta, SEED).unwrap(),
            model.aborts(delta).unwrap(),
            0.05,
        );
    }
    assert_eq!((whole.aborts(0.0), whole.simulate_aborts(0.0, SEED)), (Ok(0.0), Ok(0.0)));
}

#[test]
fn late_hops_are_as_rare_as_printed() {
    for (delta, chance) in [(0.05, 4.5e-5), (0.075, 3.1e-7), (0.1, 2.1e-9)] {
        assert_near(thesis(1000.0).late_hops(delta).unwrap(), chance, 0.02);
    }
}

#[test]
fn the_least_delta_gives_the_lifetime() {
    let model = thesis(5000.0);
    assert_near(lasts(&model, model.least_delta(100.0 * YEAR).unwrap()), 100.0 * YEAR, 1e-6);
    assert_eq!(model.least_delta(DAY), Ok(0.0));
    assert_eq!(model.time_to_corruption(10.0), Ok(None));
    assert_eq!(model.simulate_time_to_corruption(10.0, SEED), Ok(None));
}
