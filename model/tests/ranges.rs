//! Any parameters give finite figures or a message, and never a panic or a hang.

use sennitdb_model::{EdgeType, Result, arbiter, delta, epoch};

use crate::SEED;

const BAD: [f64; 5] = [-1.0, f64::NAN, f64::INFINITY, f64::NEG_INFINITY, 1e300];
const TIMES: [f64; 3] = [1e-7, 0.003, 3600.0];
const RATES: [f64; 3] = [0.001, 2000.0, 1e9];

/// Every way to take one value from each list.
fn corners<const N: usize>(lists: [&[f64]; N]) -> impl Iterator<Item = [f64; N]> {
    (0..lists.iter().map(|list| list.len()).product()).map(move |mut index: usize| {
        lists.map(|list| {
            let value = list[index % list.len()];
            index /= list.len();
            value
        })
    })
}

/// Returns whether there was an answer.
#[track_caller]
fn is_sound<const N: usize>(answer: Result<[f64; N]>, case: &impl std::fmt::Debug) -> bool {
    match &answer {
        Ok(all) => assert!(all.iter().all(|x| x.is_finite() && *x >= 0.0), "{all:?} for {case:?}"),
        Err(error) => assert!(!error.to_string().contains("NaN"), "{error} for {case:?}"),
    }
    answer.is_ok()
}

#[track_caller]
fn assert_names<T: std::fmt::Debug>(answer: Result<T>, cause: &str) {
    let message = answer.unwrap_err().to_string();
    assert!(message.contains(cause), "{message:?} does not name {cause:?}");
}

/// Sets each field in turn to each bad value, and expects the message to name it.
macro_rules! assert_refused {
    ($model:ident: $($field:ident $cause:literal),+) => {$(
        for $field in BAD {
            let given = $model::Parameters { $field, ..Default::default() };
            assert_names($model::Model::new(given), $cause);
        }
    )+};
}

fn uniform(count: f64) -> Vec<EdgeType> {
    vec![EdgeType { count: count as u64, share: 1.0 }]
}

#[test]
fn a_bad_parameter_is_named() {
    assert_refused!(epoch: commit_time "commit time", service_time "service time",
        time_between_failures "between failures", repair_time "repair time", crossing "crossing",
        arrivals "arrivals");
    assert_refused!(delta: distributed "distributed", arrivals "arrivals", reads "reads", hop "hop",
        corrupt_share "corrupt share");
    assert_refused!(arbiter: updates "updates", hop "hop", update_time "update time",
        service_time "service time");

    let epochs = epoch::Model::new(Default::default()).unwrap();
    let deltas = delta::Model::new(Default::default()).unwrap();
    let arbiter = arbiter::Model::new(Default::default()).unwrap();
    for bad in BAD {
        assert_names(epochs.response_time(bad), "an epoch must");
        let affinity = epoch::Affinity::Paired(bad);
        let paired = epoch::Simulation { affinity, ..Default::default() };
        assert_names(epochs.simulate_throughput(0.01, paired), "partner");
        assert_names(deltas.simulate_time_to_corruption(bad, SEED), "Δ");
        assert_names(deltas.simulate_aborts(bad, SEED), "Δ");
        assert_names(deltas.least_delta(bad), "lifetime");
        assert_names(arbiter.simulate(bad, Default::default()), "arrivals");
    }
    assert_names(epochs.throughput(0.0), "an epoch must");
    assert_names(arbiter.outcome(0.0), "arrivals");
    for nodes in [0, 1, u32::MAX] {
        assert_names(epoch::Model::new(epoch::Parameters { nodes, ..Default::default() }), "nodes");
    }
    let half = vec![EdgeType { count: 10, share: 0.5 }];
    for edges in [Vec::new(), uniform(0.0), uniform(1e19), half] {
        assert_names(delta::Model::new(delta::Parameters { edges, ..Default::default() }), "edges");
    }
}

#[test]
fn an_unstable_queue_is_named() {
    let with = |arrivals| epoch::Model::new(epoch::Parameters { arrivals, ..Default::default() });
    assert_names(with(70_000.0).unwrap().best_latency_epoch(), "unstable at every epoch length");
    let model = with(30_000.0).unwrap();
    assert_names(model.response_time(0.001), "unstable");
    assert_names(model.simulate_response_time(0.001, Default::default(), 22_000.0), "unstable");
    assert_names(arbiter::Model::new(Default::default()).unwrap().outcome(1500.0), "at 1455");
}

#[test]
fn the_epoch_model_is_sound_at_its_corners() {
    let (spans, mut answers) = ([0.005, 3e9], 0);
    let cases =
        corners([&[2.0, 3.0, 1e5], &TIMES, &TIMES, &spans, &[1e-3, 6e8], &RATES, &[0.0, 0.999]]);
    for (index, case) in cases.enumerate() {
        let [
            nodes,
            commit_time,
            service_time,
            time_between_failures,
            repair_time,
            arrivals,
            crossing,
        ] = case;
        let nodes = nodes as u32;
        let given = epoch::Parameters {
            nodes,
            commit_time,
            service_time,
            time_between_failures,
            repair_time,
            crossing,
            arrivals,
        };
        let Ok(model) = epoch::Model::new(given) else { continue };
        for length in [1e-6, model.longest_epoch()] {
            let figures = [model.throughput(length).unwrap(), model.lost(length).unwrap()];
            is_sound(Ok(figures), &given);
            let bounds = model.response_time(length).map(|bounds| [bounds.lower, bounds.upper]);
            answers += u32::from(is_sound(bounds, &given));
            if index % 61 == 0 {
                let (commit, affinity) = (epoch::Commit::Multi, epoch::Affinity::Paired(0.5));
                let how = epoch::Simulation { commit, affinity, drain: index % 2 == 0, seed: SEED };
                let measured = model.simulate_throughput(length, how);
                is_sound(measured.map(|m| [m.throughput, m.dropped, m.commit_groups]), &given);
                is_sound(
                    model.simulate_response_time(length, how, figures[0]).map(|t| [t]),
                    &given,
                );
            }
        }
        if index % 61 == 0 {
            is_sound(model.best_latency_epoch().map(|length| [length]), &given);
        }
    }
    assert!(answers > 100, "{answers}");
}

#[test]
fn the_delta_model_is_sound_at_its_corners() {
    let mut answers = 0;
    let cases = corners([&[2.0, 1e14], &[1e-6, 1.0], &RATES, &[2.0, 1e6], &TIMES, &[1e-12, 0.99]]);
    for (index, [count, distributed, arrivals, reads, hop, corrupt_share]) in cases.enumerate() {
        let edges = uniform(count);
        let given = delta::Parameters { edges, distributed, arrivals, reads, hop, corrupt_share };
        let Ok(model) = delta::Model::new(given) else { continue };
        for delta in [0.0, 0.1, 3600.0] {
            let time = model.time_to_corruption(delta).map(|time| [time.unwrap_or_default()]);
            answers += u32::from(is_sound(time, &model));
            assert!((0.0..=1.0).contains(&model.aborts(delta).unwrap()), "{model:?}");
        }
        if index % 29 == 0 {
            is_sound(model.least_delta(3e9).map(|delta| [delta]), &model);
            let time = model.simulate_time_to_corruption(hop, SEED);
            is_sound(time.map(|time| [time.unwrap_or_default()]), &model);
            is_sound(model.simulate_aborts(hop, SEED).map(|share| [share]), &model);
        }
    }
    assert!(answers > 300, "{answers}");
}

#[test]
fn the_arbiter_model_is_sound_at_its_corners() {
    let figures =
        |o: arbiter::Outcome| [o.collision_aborts, o.arbiter_aborts, o.load, o.response_time];
    let mut answers = 0;
    let cases = corners([&[1.0, 1e14], &[1.0, 1.5, 100.0], &TIMES, &TIMES, &TIMES, &RATES]);
    for (index, [count, updates, hop, update_time, service_time, arrivals]) in cases.enumerate() {
        let (edges, spread) = (uniform(count), arbiter::Spread::Uniform);
        let given = arbiter::Parameters { edges, updates, spread, hop, update_time, service_time };
        let Ok(model) = arbiter::Model::new(given.clone()) else { continue };
        answers += u32::from(is_sound(model.outcome(arrivals).map(figures), &given));
        if index % 199 == 0 {
            is_sound(Ok([model.saturation().unwrap_or_default()]), &given);
            is_sound(model.simulate(arrivals, Default::default()).map(figures), &given);
        }
    }
    assert!(answers > 200, "{answers}");
}
