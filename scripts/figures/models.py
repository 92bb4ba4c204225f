"""The epoch model, given this machine's times, beside three real shards."""

from figures.programs import print_table, sennitdb
from figures.rounds import compare

SHARDS = 3
EPOCHS_MS = [5, 20, 80]
CLUSTER = f"transfer --keys 100000 --shards {SHARDS} --crossing 0.1 --commit epoch"
# So many that the shards are never idle, even while most sessions wait for the longest epoch.
BUSY = "--sessions 10000"
ARRIVALS = 5000


def epochs() -> None:
    calibration = compare(CLUSTER, {"busy": BUSY, "alone": "--sessions 1"})
    service = f"{SHARDS / calibration['busy'].rate * 1e6:.0f}us"
    commit = f"{calibration['alone'].latency('mean') * 1e3:.0f}us"
    lengths = {f"{ms} ms": f"--epoch {ms}ms" for ms in EPOCHS_MS}
    busy = compare(f"{CLUSTER} {BUSY}", lengths)
    paced = compare(f"{CLUSTER} --sessions 2000 --rate {ARRIVALS}", lengths)

    flags = [f"--nodes={SHARDS}", f"--service-time={service}", f"--commit-time={commit}"]
    flags += [f"--arrivals={ARRIVALS}", "--epoch=" + ",".join(f"{ms}ms" for ms in EPOCHS_MS)]
    # No node fails in the real runs.
    flags += ["--mtbf=100years"]
    table = [
        [
            name,
            f"{model['commits_per_s']:,.0f}",
            busy[name].shown(),
            f"{model['response_lower_ms']:.1f} to {model['response_upper_ms']:.1f}",
            f"{paced[name].latency('mean'):.1f}",
        ]
        for name, model in zip(lengths, sennitdb("model", "epoch", *flags)["epochs"], strict=True)
    ]
    header = ["epoch", "commits/s: model", "measured", "mean response ms: model", "measured"]
    print_table(f"sennitdb model epoch {' '.join(flags)}", header, table)
