"""A fair race: all sides are warmed, take turns, and have a result checked before their times count."""

import gc
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pytest
from threadpoolctl import threadpool_limits

from benchmarks import gauges

# In seconds: a quick side repeats its call for so long in each turn, as its first calls find the caches cold.
_TURN = 0.04
UNSTEADY = 0.25
"""By this share the Fourier methods and the peers have differed between runs that were each steady in themselves."""


def nothing() -> None:
    pass


@dataclass
class Entrant:
    """A side that is ready. Only its `call` is timed."""

    call: Callable[[], Any]
    check: Callable[[Any], float]
    """Takes the call's result, and returns its error. It raises an AssertionError if that is too large."""
    before: Callable[[], object] = nothing
    after: Callable[[], object] = nothing
    warm: Callable[[], object] | None = None
    """A smaller job that compiles and loads the same, for a call that takes minutes."""
    peak: Callable[[], int | None] | None = None
    """The last call's peak of memory, if that ran in another process."""
    close: Callable[[], object] = nothing
    facts: dict[str, Any] = field(default_factory=dict)


@dataclass
class Entry:
    """One side of a race: one test, and one entry of pytest-benchmark."""

    name: str
    ready: Callable[[Path], Entrant]
    """Takes a folder that the race's sides share. It may skip."""
    side: str = "ours"
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return slug(f"peer {self.name}" if self.side == "peer" else f"ours {self.name}")


@dataclass
class Race:
    """Sides that do the same `work`. The others are held against the first, which is ours."""

    topic: str
    work: str
    entries: list[Entry]
    once: bool = False
    """Whether one turn must do, as it takes minutes."""


class Rules(NamedTuple):
    """What pytest-benchmark's flags ask for."""

    timer: Callable[[], float] = time.perf_counter
    turns: int = 3
    seconds: float = 1.0
    """For each side, after which no further turn begins."""
    collects: bool = True
    wait: Callable[[], object] = nothing
    """Returns when the device is done."""
    profile: Callable[[Callable[[], Any]], Any] | None = None
    timed: bool = True


@dataclass
class Outcome:
    turns: list[list[float]] = field(default_factory=list)
    """The seconds of each call."""
    facts: dict[str, Any] = field(default_factory=dict)
    failure: BaseException | None = None
    profile: Any = None
    took: float = 0.0
    """The seconds of all sides' turns."""


def slug(text: str) -> str:
    """Return words that ``-k`` can select."""
    return re.sub(r"[^a-z0-9.]+", "_", text.lower().replace("×", "x").replace(",", "")).strip("_")


def _timed(entrant: Entrant, rules: Rules) -> tuple[float, Any]:
    entrant.before()
    rules.wait()
    if not rules.collects:
        gc.disable()
    try:
        start = rules.timer()
        result = entrant.call()
        rules.wait()
        seconds = rules.timer() - start
    finally:
        gc.enable()
    entrant.after()
    return seconds, result


def _first_turn(entrant: Entrant, rules: Rules, outcome: Outcome) -> None:
    growth = gauges.Growth()
    seconds, result = _timed(entrant, rules)
    peak = entrant.peak() if entrant.peak else growth.peak()
    with threadpool_limits(1):  # the idle threads of BLAS would spin through the next turns
        outcome.facts["error"] = entrant.check(result)
    outcome.facts["process_bytes" if entrant.peak else "added_bytes"] = peak
    outcome.turns.append([seconds])


def _turn(entrant: Entrant, rules: Rules, outcome: Outcome) -> None:
    start = time.perf_counter()
    times = [_timed(entrant, rules)[0]]
    while time.perf_counter() - start < _TURN:
        times.append(_timed(entrant, rules)[0])
    outcome.turns.append(times)


def _warm(entrant: Entrant, rules: Rules, outcome: Outcome) -> None:
    if entrant.warm:
        entrant.warm()
    else:
        _timed(entrant, rules)


def _profile(entrant: Entrant, rules: Rules, outcome: Outcome) -> None:
    entrant.before()
    outcome.profile = rules.profile(entrant.call)


def run(entries: list[Entry], folder: Path, rules: Rules, once: bool = False) -> list[Outcome]:
    """Return an outcome for each entry. One that fails or skips drops out, and the others go on."""
    outcomes = [Outcome() for _ in entries]
    entrants: dict[int, Entrant] = {}

    def each(step: Callable[[int], object]) -> None:
        for k, outcome in enumerate(outcomes):
            try:
                if not outcome.failure:
                    step(k)
            except (Exception, pytest.skip.Exception) as error:
                outcome.failure = error

    def everyone(step: Callable[[Entrant, Rules, Outcome], object]) -> None:
        each(lambda k: step(entrants[k], rules, outcomes[k]))

    try:
        each(lambda k: entrants.update({k: entries[k].ready(folder)}))
        if not rules.timed:
            everyone(_first_turn)
            return outcomes
        everyone(_warm)
        start = time.perf_counter()
        paces = [gauges.pace()]
        everyone(_first_turn)
        budget = rules.seconds * sum(not outcome.failure for outcome in outcomes)
        while not once and (len(paces) < rules.turns or time.perf_counter() - start < budget):
            paces.append(gauges.pace())
            everyone(_turn)
        took = time.perf_counter() - start
        if rules.profile:
            everyone(_profile)
    finally:
        for entrant in entrants.values():
            entrant.close()
    for k, entrant in entrants.items():
        turns = [min(times) for times in outcomes[k].turns]
        outcomes[k].facts |= entrant.facts | {"turns": turns, "paces": paces}
        outcomes[k].took = took
    return outcomes
