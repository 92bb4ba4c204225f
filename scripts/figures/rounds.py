"""Runs of the load generator that take turns, since the machine's speed drifts."""

import statistics
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from figures.programs import Report, sennitdb

ROUNDS = 3


@dataclass
class Runs:
    """The rounds of one contender."""

    reports: list[Report]

    def median(self, figure: Callable[[Report], float]) -> float:
        return statistics.median(map(figure, self.reports))

    @property
    def rate(self) -> float:
        return self.median(lambda report: report["commits_per_second"])

    def rate_of(self, kind: str) -> float:
        return self.median(lambda report: report["commits_per_second_by_kind"].get(kind, 0))

    @property
    def aborts(self) -> float:
        return self.median(lambda report: report["abort_rate"])

    def most_attempts(self, kind: str | None = None) -> int:
        """The most that one transaction needed in any round, of one kind or of any."""
        kinds = (report["most_attempts_by_kind"].items() for report in self.reports)
        return max((n for items in kinds for name, n in items if kind in (None, name)), default=0)

    def latency(self, percentile: str) -> float:
        return self.median(lambda report: report["latency_ms"][percentile])

    def extremes(self) -> tuple[float, float]:
        """The rates of the slowest and the fastest round."""
        rates = [report["commits_per_second"] for report in self.reports]
        return min(rates), max(rates)

    def shown(self) -> str:
        slowest, fastest = self.extremes()
        return f"{self.rate:,.0f} ({slowest:,.0f} to {fastest:,.0f})"


def interleave(
    contenders: dict[str, Callable[[], Report]], rounds: int = ROUNDS
) -> dict[str, Runs]:
    """Each round starts one contender further along."""
    runs, names = {name: Runs([]) for name in contenders}, list(contenders)
    for first in range(rounds):
        for name in names[first % len(names) :] + names[: first % len(names)]:
            report = contenders[name]()
            print(
                f"{report['workload']}, {name}: {report['commits_per_second']:,.0f}",
                file=sys.stderr,
            )
            runs[name].reports.append(report)
    return runs


def compare(
    common: str, contenders: dict[str, str], seconds: float = 3, rounds: int = ROUNDS
) -> dict[str, Runs]:
    """Each contender is flags of `sennitdb bench`, added to the common ones."""

    def bench(flags: str) -> Callable[[], Report]:
        timing = f"--target local --warm-up 300ms --duration {seconds * 1000:.0f}ms"
        return lambda: sennitdb("bench", *f"{timing} {common} {flags}".split())

    return interleave({name: bench(flags) for name, flags in contenders.items()}, rounds)


def by_protocol(protocols: Iterable[str]) -> dict[str, str]:
    return {protocol: f"--protocol {protocol}" for protocol in protocols}
