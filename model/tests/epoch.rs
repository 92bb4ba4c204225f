//! Chapter 6.

use sennitdb_model::epoch::{Affinity, Commit, Measured, Model, Parameters, Simulation};

use crate::{SEED, assert_near};

const PLAIN: Simulation =
    Simulation { commit: Commit::Epoch, affinity: Affinity::Random, drain: false, seed: SEED };

fn thesis() -> Model {
    Model::new(Parameters::default()).unwrap()
}

fn paired(share: f64, commit: Commit, epoch: f64) -> Measured {
    let simulation = Simulation { commit, affinity: Affinity::Paired(share), ..PLAIN };
    thesis().simulate_throughput(epoch, simulation).unwrap()
}

/// The simulated throughput and response time.
fn simulate(model: &Model, epoch: f64, simulation: Simulation) -> (f64, f64) {
    let throughput = model.simulate_throughput(epoch, simulation).unwrap().throughput;
    (throughput, model.simulate_response_time(epoch, simulation, throughput).unwrap())
}

#[test]
fn the_best_epoch_for_throughput_is_about_1500_ms() {
    assert_near(thesis().best_throughput_epoch(), 1.48, 0.001);
    assert_near(thesis().throughput(1.48).unwrap(), 61_193.0, 0.0001);
}

#[test]
fn the_best_epoch_for_latency_is_6_ms_only_at_40000_arrivals() {
    assert_near(thesis().best_latency_epoch().unwrap(), 0.00354, 0.001);
    assert_near(thesis().rule_of_thumb_epoch().unwrap(), 0.0025, 0.001);
    let busier = Model::new(Parameters { arrivals: 40_000.0, ..Default::default() }).unwrap();
    assert_near(busier.best_latency_epoch().unwrap(), 0.00627, 0.001);
}

#[test]
fn under_a_light_load_the_best_epoch_for_latency_still_holds_a_transaction() {
    let idle = Model::new(Parameters { arrivals: 10.0, ..Default::default() }).unwrap();
    assert_near(idle.best_latency_epoch().unwrap(), 0.001, 0.001);
}

#[test]
fn the_upper_bound_solves_the_printed_polynomial() {
    let (arrivals, cycle, failures, repairs) = (30_000.0, 0.0077, 64.0 / 43_200.0, 1.0 / 1800.0);
    let length = thesis().response_time(0.006).unwrap().upper * arrivals;
    let z = length / (1.0 + length);
    let survives = 1.0 / (1.0 + failures * cycle);
    let all_up = survives * repairs / (failures + repairs);
    let terms = (1..=384).map(|j| z.powi(j) * if j <= 378 { survives } else { all_up });
    assert_near(terms.sum::<f64>() / cycle, arrivals, 1e-8);
}

#[test]
fn simulated_throughput_is_within_4_percent_and_losses_within_11() {
    for epoch in [0.04, 0.3, 1.8] {
        let measured = thesis().simulate_throughput(epoch, PLAIN).unwrap();
        assert_near(measured.throughput, thesis().throughput(epoch).unwrap(), 0.04);
        // The thesis gives no margin. The formula lets nodes that are down fail and send too.
        assert_near(measured.dropped + measured.rolled_back, thesis().lost(epoch).unwrap(), 0.11);
    }
}

#[test]
fn simulated_response_times_lie_between_the_bounds() {
    for (epoch, commit) in [(0.004, Commit::Epoch), (0.02, Commit::Multi)] {
        let bounds = thesis().response_time(epoch).unwrap();
        let (_, time) = simulate(&thesis(), epoch, Simulation { commit, ..PLAIN });
        assert!(bounds.lower < time && time < bounds.upper, "{time} {bounds:?}");
    }
}

#[test]
fn a_drain_moves_the_best_latency_to_6_ms_or_more_and_costs_throughput() {
    let drain = Simulation { drain: true, ..PLAIN };
    let [at_5, at_6, at_10] = [0.005, 0.006, 0.01].map(|epoch| simulate(&thesis(), epoch, drain));
    assert!(at_6.1 < at_5.1 && at_6.1 < at_10.1, "{at_5:?} {at_6:?} {at_10:?}");
    // The thesis calls 30,000 about 90% of the throughput at 5 ms.
    assert_near(30_000.0 / at_5.0, 0.93, 0.01);
    assert_near(30_000.0 / thesis().throughput(0.005).unwrap(), 0.655, 0.01);
    let at_40 = thesis().simulate_throughput(0.04, drain).unwrap().throughput;
    assert_near(at_40 / thesis().throughput(0.04).unwrap(), 0.92, 0.01);
}

#[test]
fn paired_nodes_form_fewer_commit_groups_than_printed() {
    let [at_10, at_50, at_100] = [0.01, 0.05, 0.1].map(|epoch| paired(0.9, Commit::Multi, epoch));
    assert_near(at_10.commit_groups, 30.3, 0.03);
    assert_near(at_50.commit_groups, 7.2, 0.03);
    assert_near(at_100.commit_groups, 1.24, 0.08);

    let whole = paired(0.9, Commit::Epoch, 0.05);
    assert_eq!(whole.commit_groups, 0.0);
    assert_near(1.0 - at_50.rolled_back / whole.rolled_back, 0.56, 0.05);
    let lost = |measured: Measured| measured.dropped + measured.rolled_back;
    assert_near(1.0 - lost(at_50) / lost(whole), 0.01, 0.1);

    // With half as many strays, the figures come near the printed 35, 17, 5 and 83%.
    let [at_10, at_50, at_100] = [0.01, 0.05, 0.1].map(|epoch| paired(0.95, Commit::Multi, epoch));
    assert_near(at_10.commit_groups, 32.8, 0.03);
    assert_near(at_50.commit_groups, 17.3, 0.03);
    assert_near(at_100.commit_groups, 7.1, 0.03);
    assert_near(1.0 - at_50.rolled_back / whole.rolled_back, 0.9, 0.02);
}

#[test]
fn random_affinity_leaves_about_0_15_commit_groups() {
    let multi = Simulation { commit: Commit::Multi, ..PLAIN };
    // Two standard errors around the thesis's figure.
    assert_near(thesis().simulate_throughput(0.04, multi).unwrap().commit_groups, 0.15, 0.1);
}

#[test]
fn three_fast_nodes_agree_too_and_a_seed_replays() {
    let given =
        Parameters { nodes: 3, service_time: 30e-6, commit_time: 0.0004, ..Default::default() };
    let model = Model::new(given).unwrap();
    let (throughput, time) = simulate(&model, 0.005, PLAIN);
    assert_near(throughput, model.throughput(0.005).unwrap(), 0.04);
    let bounds = model.response_time(0.005).unwrap();
    assert!(bounds.lower < time && time < bounds.upper, "{time} {bounds:?}");

    let again = |seed| model.simulate_throughput(0.005, Simulation { seed, ..PLAIN }).unwrap();
    assert_eq!(again(SEED).throughput, throughput);
    assert_ne!(again(SEED + 1).throughput, throughput);
}
