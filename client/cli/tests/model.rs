//! `sennitdb model`. The figures themselves are tested with the models.

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{closed_port, program};

/// Runs it with the address of a port on which nothing listens.
async fn run(line: &str) -> (i32, String, String) {
    let (_reserved, address) = closed_port();
    program::run(&address, &Vec::from_iter(["model"].into_iter().chain(line.split(' ')))).await
}

async fn answer(line: &str) -> Value {
    let (code, out, errors) = run(&format!("{line} --json")).await;
    assert_eq!((code, &*errors, out.lines().count()), (0, "", 1), "{line}");
    serde_json::from_str(&out).unwrap()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[tokio::test]
async fn flags_that_are_left_out_are_those_of_the_thesis() {
    let flags = "--commit-time 1.7ms --service-time 1ms --mtbf 12h --mttr 30m --arrivals 30000";
    let epoch = answer(&format!("epoch --nodes 64 {flags}")).await;
    assert_eq!(epoch, answer("epoch").await);
    assert_eq!(epoch["best_throughput_epoch_ms"], 1480);
    assert_eq!(epoch["best_latency_epoch_ms"], 3.54);

    let delta = answer("delta --arrivals 5000 --delta 50ms").await;
    assert_eq!(delta, answer("delta").await);
    assert_eq!(delta["days_to_corruption"], 1307);
    assert_eq!(answer("delta --delta 0s").await["days_to_corruption"], 99.84);

    assert_eq!(answer("arbiter").await["saturation_per_s"], 1455);
    assert_eq!(answer("arbiter --hop 10ms").await["saturation_per_s"], 1091);
    assert_eq!(answer("arbiter --updates 10 --spread uniform").await["saturation_per_s"], 522);
    assert_eq!(answer("arbiter --arrivals 1000").await["aborts_per_s"], 15.47);
}

#[tokio::test]
async fn given_epochs_are_listed_and_an_unstable_one_has_a_note_for_its_bounds() {
    let line =
        "epoch --nodes 3 --service-time 40us --commit-time 2ms --epoch 100us,5ms --epoch 20ms";
    let report = answer(line).await;
    let [unstable, stable @ ..] = &report["epochs"].as_array().unwrap()[..] else { panic!() };
    assert_eq!(
        (&unstable["epoch_ms"], &unstable["response_upper_ms"]),
        (&json!(0.1), &Value::Null)
    );
    assert!(report["notes"][0].as_str().unwrap().contains("0.1 ms, the queue is unstable"));
    assert_eq!(stable.len(), 2);
    for (point, length) in stable.iter().zip([5.0, 20.0]) {
        let most = 75_000.0 * length / (length + 2.0);
        assert!((0.95 * most..most).contains(&number(&point["commits_per_s"])), "{point}");
        assert_eq!(number(&point["response_lower_ms"]), length / 2.0 + 3.0);
        assert!(number(&point["response_upper_ms"]) > length + 2.0, "{point}");
    }
    let (code, table, errors) = run(line).await;
    assert!(code == 0 && table.contains("\nepoch_ms  commits_per_s"), "{table}");
    assert!(errors.starts_with("note: with an epoch of 0.1 ms"), "{errors}");
}

#[tokio::test]
async fn a_seed_replays_a_simulation_and_its_flags_take_effect() {
    let simulated = async |flags: &str| {
        let line = format!("epoch --nodes 8 --arrivals 2000 --epoch 20ms --simulate {flags}");
        answer(&line).await["epochs"][0]["simulated"].take()
    };
    let plain = simulated("--seed 7").await;
    assert_eq!(plain, simulated("--seed 7").await);
    assert_ne!(plain, simulated("--seed 8").await);
    let random = simulated("--commit multi").await;
    let paired = simulated("--commit multi --affinity paired").await;
    let groups = [&plain, &random, &paired].map(|row| number(&row["commit_groups"]));
    assert!(groups[0] == 0.0 && 0.0 < groups[1] && groups[1] < groups[2], "{groups:?}");
    let drained = simulated("--seed 7 --drain").await;
    assert!(number(&drained["commits_per_s"]) < number(&plain["commits_per_s"]));
}

#[tokio::test]
async fn each_model_is_plotted_and_listed_beside_its_simulation() {
    let folder = TempDir::new().unwrap();
    let plot = folder.path().join("plot.svg");
    for (line, axis) in [
        ("epoch --nodes 3 --arrivals 1000 --epoch 10ms", "epoch, ms"),
        ("delta --edges 100000 --delta 10ms --lifetime 1s", "Δ, ms"),
        ("arbiter --updates 1 --arrivals 500", "transactions per second"),
    ] {
        let (code, table, errors) =
            run(&format!("{line} --simulate --plot {}", plot.display())).await;
        assert_eq!((code, &*errors), (0, ""), "{line}");
        assert!(table.contains("  formula  ") && table.contains("  simulation  "), "{table}");
        let svg = std::fs::read_to_string(&plot).unwrap();
        assert!(["<polyline", "<circle", axis].iter().all(|part| svg.contains(part)), "{svg}");
    }
    let (code, out, errors) = run(&format!("epoch --plot {}/x.svg", plot.display())).await;
    assert!(code == 2 && out.is_empty() && errors.contains("cannot write"), "{errors}");
}

#[tokio::test]
async fn what_never_happens_is_said_in_words() {
    assert!(run("delta --delta 10s").await.1.contains("10000 ms: never"));
    assert_eq!(answer("delta --delta 10s").await["days_to_corruption"], Value::Null);
    assert!(run("delta --hop 1s").await.2.contains("no graph can be made: the most is 2s"));
    assert!(run("arbiter --updates 1").await.1.starts_with("the arbiter never saturates"));
}

#[tokio::test]
async fn parameters_outside_a_model_are_refused_with_the_cause() {
    for (line, cause) in [
        ("epoch --arrivals 70000", "unstable at every epoch length"),
        ("epoch --arrivals -1", "arrivals per second must be"),
        ("epoch --arrivals NaN", "expected a number"),
        ("epoch --nodes 1", "number of nodes"),
        ("epoch --service-time 0s", "service time must be"),
        ("epoch --commit-time 2", "with its unit"),
        ("epoch --mttr 12h", "repair time must be"),
        ("epoch --epoch 0s", "at least 1 µs"),
        ("epoch --epoch 1h", "an epoch must last at most"),
        ("epoch --nodes 2000 --simulate", "at most 1024 nodes"),
        ("epoch --commit multi", "--simulate"),
        ("epoch --plot epoch.png", "must end in .svg"),
        ("delta --arrivals 0", "arrivals per second must be"),
        ("delta --edges 10:0.5,20:0.2", "add up to 1"),
        ("delta --edges many", "expected a count of edges"),
        ("delta --delta 2h", "Δ must be"),
        ("arbiter --arrivals 2000", "saturates at 1455"),
        ("arbiter --update-time 1ms", "at least the hop"),
        ("arbiter --updates 1e9", "updates of a transaction"),
    ] {
        let (code, out, errors) = run(line).await;
        assert!(code == 2 && out.is_empty() && errors.contains(cause), "{line}: {errors}");
    }
}
