"""``pytest benchmarks [--backend NAME]`` times tomogpu beside its peers, and prints the ratios."""

import time

import pytest

from tomogpu import backends

_RATIOS = []
_FIGURES = []


def pytest_addoption(parser):
    parser.addoption("--backend", default="cpu", help="the tomogpu backend to time")


@pytest.fixture(scope="session")
def backend(request):
    name = request.config.getoption("--backend")
    try:
        description = backends.select(name).describe()
    except (RuntimeError, ValueError) as error:
        pytest.exit(str(error), returncode=2)
    if "emulated" in description:
        pytest.exit("an emulated device says nothing about a GPU's speed, so it is not timed", returncode=2)
    _FIGURES.append(f"Backend {name}: {description}")
    return name


def seconds(call, rounds=1):
    """Return the shortest of some runs."""
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def in_turn(calls, rounds=3, least=1.0):
    """Return the shortest time of each call. They take turns, for some rounds and seconds, so they share any load."""
    start, times = time.perf_counter(), []
    while len(times) < rounds or time.perf_counter() - start < least:
        times.append([seconds(call) for call in calls])
    return [min(column) for column in zip(*times, strict=True)]


@pytest.fixture
def compare(benchmark, backend, monkeypatch):
    """Time two calls. Each figure is the shortest run, divided by `per`."""

    def run(work, ours, peer_name, peer, per=1, peer_per=None, rounds=5):
        benchmark.pedantic(ours, rounds=rounds, warmup_rounds=1)
        mine, alone = benchmark.stats["min"] / per, None
        theirs = seconds(peer)
        if theirs < 10:
            again = in_turn([ours, peer], rounds - 1)
            mine, theirs = min(mine, again[0] / per), min(theirs, again[1])
        theirs /= peer_per or per
        if backend == "cpu":
            with monkeypatch.context() as patch:
                patch.setenv("TOMOGPU_THREADS", "1")
                alone = seconds(ours, min(rounds, 2)) / per
        benchmark.extra_info.update(peer=peer_name, peer_seconds=theirs, seconds=mine, one_thread_seconds=alone)
        _RATIOS.append((work, mine, alone, peer_name, theirs))

    return run


@pytest.fixture
def report():
    """Add a line to the figures that have no peer; or, given a header and rows, a table."""

    def add(first, *rows):
        table = (first, ["---"] * len(first), *rows)
        _FIGURES.extend([f"| {' | '.join(cells)} |" for cells in table] if rows else [first])

    return add


def pytest_terminal_summary(terminalreporter):
    write = terminalreporter.write_line
    if _RATIOS:
        terminalreporter.section("seconds, beside the peers")
        write("| Work | tomogpu | One thread | Peer | Its time | Ratio | On one thread |")
        write("|---|---|---|---|---|---|---|")
        for work, mine, alone, name, theirs in _RATIOS:
            single = (f"{alone:.3g}", f"{theirs / alone:.3g}") if alone else ("", "")
            cells = work, f"{mine:.3g}", single[0], name, f"{theirs:.3g}", f"{theirs / mine:.3g}", single[1]
            write(f"| {' | '.join(cells)} |")
        write("ASTRA's CPU code uses one thread. The other peers may use every core.")
    if _FIGURES:
        terminalreporter.section("other figures")
        for line in _FIGURES:
            write(line)
