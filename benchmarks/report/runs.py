"""The files that pytest-benchmark saves, as far as the report needs them."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

FORMAT = 1
"""The version of what the suite adds to pytest-benchmark's JSON."""
TOPICS = (
    "Projections",
    "Iterative methods",
    "Discrete methods",
    "Fewer operations",
    "From file to file",
    "Live",
    "Beyond the memory",
    "Unusual shapes",
)


@dataclass(frozen=True)
class Result:
    """One side of a race."""

    test: str
    work: str
    seconds: float
    """Of its shortest call."""
    facts: dict[str, Any]

    @property
    def by(self) -> str:
        return self.facts["by"]

    @property
    def is_peer(self) -> bool:
        return self.facts["side"] == "peer"

    @property
    def rate(self) -> float | None:
        """In billion updates a second."""
        return self.facts["updates"] / self.seconds / 1e9 if "updates" in self.facts else None


@dataclass(frozen=True)
class Run:
    name: str
    date: str
    setup: dict[str, Any]
    results: dict[str, Result]
    failures: list[dict[str, str]]

    @property
    def machine(self) -> tuple[object, ...]:
        """What must be the same for two runs' times to be compared."""
        return self.title, self.setup["backend"]

    @property
    def title(self) -> str:
        setup = self.setup
        host = f"{setup['processor']}, {setup['threads']} threads, vectors of {setup['lanes']} floats"
        if (timer := setup.get("timer", "perf_counter")) != "perf_counter":
            host += f", timed by {timer}"
        return f"{setup['device']}, beside {host}" if setup["backend"] == "cuda" else host


def load(path: Path) -> Run:
    try:
        saved = json.loads(path.read_text("utf-8"))
        setup = saved["machine_info"]["tomogpu"]
        if setup["format"] > FORMAT:
            raise SystemExit(f"{path} has version {setup['format']}, which only a later tomogpu can read")
        results = {
            entry["name"]: Result(entry["name"], entry["group"], entry["stats"]["min"], entry["extra_info"])
            for entry in saved["benchmarks"]
        }
        return Run(path.name, saved["datetime"], setup, results, saved.get("failures", []))
    except OSError as error:
        raise SystemExit(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError):
        raise SystemExit(f"{path} is no saved run of `pytest benchmarks --benchmark-json FILE`") from None


def by_machine(runs: Iterable[Run]) -> list[list[Run]]:
    """Return each machine's runs, the oldest first."""
    machines: dict[object, list[Run]] = {}
    for run in sorted(runs, key=lambda run: run.date):
        machines.setdefault(run.machine, []).append(run)
    return list(machines.values())


def races_of(runs: list[Run]) -> dict[str, list[Result]]:
    """Return the sides of each race, all from one run, as only those took turns: the last one with the most sides."""
    races: dict[str, list[Result]] = {}
    for run in runs:
        own: dict[str, list[Result]] = {}
        for result in run.results.values():
            own.setdefault(result.work, []).append(result)
        for failure in run.failures:
            races.pop(failure["work"], None)
        races |= {work: sides for work, sides in own.items() if len(sides) >= len(races.get(work, ()))}
    return races


def failures_of(runs: list[Run]) -> list[dict[str, str]]:
    """Return those that no later run has mended."""
    failed: dict[str, dict[str, str]] = {}
    for run in runs:
        failed = {test: failure for test, failure in failed.items() if test not in run.results}
        failed |= {failure["test"]: failure for failure in run.failures}
    return list(failed.values())


def lead_of(sides: list[Result]) -> Result | None:
    """Return our side against which the others are held, if it ran."""
    return next((side for side in sides if side.facts["lead"]), None)


def duels(races: dict[str, list[Result]]) -> list[tuple[Result, Result]]:
    """Return our side and a peer's, for each peer of each race."""
    return [(lead, side) for sides in races.values() if (lead := lead_of(sides)) for side in sides if side.is_peer]


def limit_of(races: dict[str, list[Result]]) -> float | None:
    """Return the floats that the machine can load, multiply and add in a second."""
    found = (side for sides in races.values() for side in sides if "floats" in side.facts)
    return next((side.facts["floats"] / side.seconds for side in found), None)


def share_of_limit(result: Result, limit: float | None) -> float | None:
    return 1e9 * result.rate * result.facts["samples"] / limit if limit and "samples" in result.facts else None
