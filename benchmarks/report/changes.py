"""What got slower or faster between runs on one machine, beyond their noise."""

import math
from typing import NamedTuple

from benchmarks.report.runs import Result, Run
from benchmarks.report.tables import duration

# The shortest calls of two runs differ by up to this share, even if each is steady. An entry may say more.
_LEAST_NOISE = 0.1
# And by so many seconds, as threads wake sooner or later.
_WAKING = 2e-4


class Change(NamedTuple):
    before: Result
    now: Result
    noise: float
    """The ratio that chance or a busy machine could explain."""

    @property
    def ratio(self) -> float:
        return self.now.seconds / self.before.seconds

    @property
    def is_slower(self) -> bool:
        return self.ratio > self.noise

    @property
    def is_faster(self) -> bool:
        return self.ratio < 1 / self.noise

    def cells(self) -> list[str]:
        times = duration(self.before.seconds), duration(self.now.seconds)
        return [self.now.work, self.now.by, *times, f"{self.ratio:.2f}", f"{self.noise - 1:.0%}"]


def _unsteadiness(result: Result) -> float:
    """Return by what share the second best turn missed the best. A single turn is taken to be as unsure as two runs."""
    best, *others = sorted(result.facts["turns"])
    share = others[0] / best - 1 if others else _LEAST_NOISE
    return share + result.facts.get("granularity", _WAKING) / best


def _change(earlier: list[Result], now: Result) -> Change:
    """Several earlier runs show their own scatter."""
    before = min(earlier, key=lambda result: result.seconds)
    scatter = max(result.seconds for result in earlier) / before.seconds
    paces = [min(result.facts["paces"]) for result in (before, now)]
    chance = 1 + math.hypot(now.facts.get("noise", _LEAST_NOISE), _unsteadiness(before), _unsteadiness(now))
    return Change(before, now, chance * min(scatter, 1 + 2 * _LEAST_NOISE) * max(paces) / min(paces))


def changes(runs: list[Run]) -> list[Change]:
    """Compare each entry of the last run with the same in the earlier ones. The worst comes first."""
    *others, last = runs
    found = [
        _change(earlier, now)
        for test, now in last.results.items()
        if (earlier := [run.results[test] for run in others if test in run.results])
    ]
    return sorted(found, key=lambda change: -change.ratio)


def verdict(runs: list[Run], found: list[Change]) -> str:
    if not found:
        return f"{runs[-1].name} shares no entry with an earlier run."
    slower = sum(change.is_slower for change in found)
    faster = sum(change.is_faster for change in found)
    return f"In {runs[-1].name}, {slower} of {len(found)} got slower and {faster} faster, beyond their noise."
