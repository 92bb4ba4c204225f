//! Section 5.4.

use sennitdb_model::EdgeType;
use sennitdb_model::arbiter::{Model, Parameters, Simulation, Spread};

use crate::{SEED, assert_near};

const PLAIN: Simulation = Simulation { keep_predecessors: false, seed: SEED };

fn with_edges(count: u64) -> Model {
    let edges = vec![EdgeType { count, share: 1.0 }];
    Model::new(Parameters { edges, ..Default::default() }).unwrap()
}

fn thesis() -> Model {
    with_edges(10_000)
}

fn slow_network() -> Model {
    Model::new(Parameters { hop: 0.01, update_time: 0.01, ..Default::default() }).unwrap()
}

fn long_transactions() -> Model {
    Model::new(Parameters { updates: 10.0, spread: Spread::Uniform, ..Default::default() }).unwrap()
}

fn saturates(model: &Model, arrivals: f64, simulation: Simulation) -> bool {
    model.simulate(arrivals, simulation).is_err_and(|error| error.to_string().contains("saturates"))
}

#[test]
fn the_arbiter_saturates_near_1500_1100_and_below_550() {
    assert_near(thesis().saturation().unwrap(), 1455.0, 0.001);
    assert_near(slow_network().saturation().unwrap(), 1091.0, 0.001);
    assert_near(long_transactions().saturation().unwrap(), 522.0, 0.001);
}

#[test]
fn the_response_time_is_about_25_ms_and_1_to_2_percent_abort() {
    for arrivals in [700.0, 1200.0] {
        let outcome = thesis().outcome(arrivals).unwrap();
        assert_near(outcome.response_time, 0.025, 0.025);
        assert!((0.01..0.02).contains(&(outcome.aborts() / arrivals)), "{outcome:?}");
    }
}

#[test]
fn aborts_and_response_time_are_within_9_percent_of_simulation() {
    let cases = [
        (with_edges(25_000), 1000.0),
        (thesis(), 700.0),
        (thesis(), 1200.0),
        (slow_network(), 1000.0),
        (long_transactions(), 300.0),
    ];
    for (model, arrivals) in cases {
        let formula = model.outcome(arrivals).unwrap();
        let simulated = model.simulate(arrivals, PLAIN).unwrap();
        assert_near(formula.aborts(), simulated.aborts(), 0.09);
        assert_near(formula.response_time, simulated.response_time, 0.09);
        // The thesis does not compare the load, and it does not agree.
        assert!((0.4..0.7).contains(&(simulated.load / formula.load)), "{formula:?} {simulated:?}");
    }
}

#[test]
fn the_simulated_arbiter_saturates_sooner() {
    assert_near(thesis().simulate_saturation(PLAIN).unwrap().unwrap(), 1264.0, 0.001);
    assert!(saturates(&slow_network(), 1100.0, PLAIN));
    // The first point of figure 5.6 is 2% below the formula's limit.
    assert_near(with_edges(5000).outcome(1000.0).unwrap().aborts(), 31.0, 0.001);
    assert!(saturates(&with_edges(5000), 1000.0, PLAIN));
}

#[test]
fn keeping_ended_predecessors_saturates_it_below_1000() {
    let keep = Simulation { keep_predecessors: true, ..PLAIN };
    let (formula, simulated) = (thesis().outcome(700.0), thesis().simulate(700.0, keep));
    assert_near(simulated.unwrap().load / formula.unwrap().load, 1.38, 0.03);
    assert!(saturates(&thesis(), 1000.0, keep));
}

#[test]
fn transactions_of_one_update_never_need_the_arbiter() {
    let model = Model::new(Parameters { updates: 1.0, ..Default::default() }).unwrap();
    assert_eq!((model.saturation(), model.outcome(1e6).unwrap().load), (None, 0.0));
}
