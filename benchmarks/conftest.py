"""Turns races into tests: one test, and one entry of pytest-benchmark, for each side.

A module's ``races(setup)`` yields them. The first side's test runs the whole race, so that the sides can take turns.
"""

import cProfile
import os
import shutil
from functools import partial

import psutil
import pytest

import tomogpu as tg
from benchmarks import gauges, peers, race
from benchmarks.problems import Setup
from benchmarks.report.runs import FORMAT, TOPICS
from tomogpu import backends
from tomogpu.common.machine import thread_count

# A race whose turns took fewer seconds than this runs again at the end, as a slow spell of the machine can outlast it.
BRIEF = 4.0
SETUP = pytest.StashKey[Setup]()
SIDES = pytest.StashKey[dict[tuple[str, str], tuple[race.Race, race.Entry]]]()
OUTCOMES = pytest.StashKey[dict[tuple[str, str], race.Outcome]]()
FAILURES = pytest.StashKey[list[dict[str, str]]]()
REPEATS = pytest.StashKey[dict[str, list]]()


def pytest_addoption(parser):
    group = parser.getgroup("tomogpu")
    group.addoption("--backend", default="cpu", choices=("cpu", "cuda"), help="the backend to time")
    group.addoption("--quick", action="store_true", help="small problems")
    group.addoption("--large", action="store_true", help="problems that fill a GPU, or take minutes on a CPU")
    group.addoption("--emulated", action="store_true", help="check tiny problems on the emulated GPU, and time nothing")


def _is_typed(config, flag):
    words = (*config.invocation_params.args, *os.environ.get("PYTEST_ADDOPTS", "").split())
    return any(str(word).startswith(flag) for word in words)


def _setup_of(option):
    if option.quick and option.large:
        raise pytest.UsageError("pass --quick or --large, not both")
    if option.emulated:
        from tests import emulator

        if not emulator.start():
            raise pytest.UsageError("--emulated needs CuPy from the dev extra, on a machine without a GPU")
        os.environ["TOMOGPU_BENCHMARKS_EMULATED"] = "1"
        return Setup("cuda", "tiny")
    try:
        backend = backends.select(option.backend)
    except (RuntimeError, ImportError) as error:
        raise pytest.UsageError(str(error)) from None
    if "emulated" in backend.describe():
        raise pytest.UsageError("an emulated device says nothing about a GPU's speed; pass --emulated")
    size = "quick" if option.quick else "large" if option.large else "default"
    return Setup(option.backend, size, int(backend.room()) if option.backend == "cuda" else 0)


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    option = config.option
    if not hasattr(option, "benchmark_json"):
        raise pytest.UsageError("the benchmarks need pytest-benchmark: pip install -e '.[bench]'")
    config.stash[SETUP] = setup = _setup_of(option)
    config.stash[SIDES] = {}
    config.stash[OUTCOMES] = {}
    config.stash[REPEATS] = {}
    config.stash[FAILURES] = []
    peers.check_files()
    gauges.steady_the_allocator()
    os.environ["TOMOGPU_BACKEND"] = setup.backend
    process = psutil.Process()
    if hasattr(process, "cpu_affinity"):  # under TOMOGPU_THREADS, the peers get no more cores than we do
        process.cpu_affinity(process.cpu_affinity()[: thread_count()])
    if option.emulated:
        option.benchmark_disable, option.benchmark_enable = True, False
    defaults = {"min_rounds": 3, "columns": ["min", "median", "max", "rounds"]}
    for name, value in defaults.items():
        if not _is_typed(config, f"--benchmark-{name.replace('_', '-')}"):
            setattr(option, f"benchmark_{name}", value)


def _key(item):
    return item.callspec.params["work"], item.callspec.params["by"]


def pytest_generate_tests(metafunc):
    sides = {
        (race.slug(own.work), entry.label): (own, entry)
        for own in metafunc.module.races(metafunc.config.stash[SETUP])
        for entry in own.entries
    }
    metafunc.config.stash[SIDES].update(sides)
    metafunc.parametrize(("work", "by"), list(sides))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Leave out the modules that have no race of this size. The kernels come first, in case a run is cut short."""
    sides = config.stash[SIDES]

    def place(item):
        topic = sides[_key(item)][0].topic
        return TOPICS.index(topic) if topic in TOPICS else -1

    items[:] = sorted((item for item in items if _key(item) in sides), key=place)


def _profiled(call):
    profile = cProfile.Profile()
    profile.runcall(call)
    return profile


def _rules(config):
    options = config._benchmarksession.options
    wait = race.nothing
    if config.stash[SETUP].gpu:
        wait = backends.select("cuda").xp.cuda.Device().synchronize
    return race.Rules(
        options["timer"].target,
        options["min_rounds"],
        float(options["max_time"]) / 2,
        collects=not options["disable_gc"],
        wait=wait,
        profile=_profiled if options["cprofile"] else None,
        timed=not config._benchmarksession.disabled,
    )


def _run(folders, entries, rules, once=False):
    folder = folders.mktemp("race")
    try:
        return race.run(list(entries), folder, rules, once)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _add_times(stats, outcome):
    for turn in outcome.turns:
        for seconds in turn:
            stats.update(seconds)


def _fail(config, test, work, entry, failure):
    """Note a failure for the JSON, in which it has no entry."""
    if not isinstance(failure, pytest.skip.Exception):
        why = str(failure).strip().partition("\n")[0] or type(failure).__name__
        config.stash[FAILURES].append({"test": test, "work": work, "by": entry.name, "side": entry.side, "why": why})
    raise failure


def _outcome(request, benchmark, key):
    """Run the race with the sides that are selected, unless that is done."""
    config = request.config
    if key not in config.stash[OUTCOMES]:
        keys = map(_key, request.session.items)
        keys = [other for other in keys if other[0] == key[0]] if benchmark.enabled else [key]
        races, entries = zip(*(config.stash[SIDES][other] for other in keys), strict=True)
        outcomes = _run(request.getfixturevalue("tmp_path_factory"), entries, _rules(config), races[0].once)
        config.stash[OUTCOMES].update(zip(keys, outcomes, strict=True))
    return config.stash[OUTCOMES].pop(key)


def _record(request, benchmark, key):
    """pytest-benchmark has no public way to take times that were measured in turns."""
    own, entry = request.config.stash[SIDES][key]
    benchmark._mode = "a race"
    outcome = _outcome(request, benchmark, key)
    if outcome.failure:
        _fail(request.config, request.node.name, own.work, entry, outcome.failure)
    if benchmark.disabled:
        return
    benchmark.group = own.work
    about = {"topic": own.topic, "by": entry.name, "side": entry.side, "lead": entry is own.entries[0]}
    benchmark.extra_info.update(about | entry.facts | outcome.facts)
    stats = benchmark._make_stats(1)
    _add_times(stats, outcome)
    if outcome.took < BRIEF and not own.once:
        request.config.stash[REPEATS].setdefault(own.work, []).append((entry, stats))
    if outcome.profile:
        benchmark._save_cprofile(outcome.profile)


@pytest.fixture(scope="session")
def second_heats(request, tmp_path_factory):
    yield
    rules = _rules(request.config)._replace(profile=None)
    for sides in request.config.stash[REPEATS].values():
        entries, records = zip(*sides, strict=True)
        for entry, stats, outcome in zip(entries, records, _run(tmp_path_factory, entries, rules), strict=True):
            if outcome.failure:
                stats.fixture.has_error = True
                _fail(request.config, stats.name, stats.group, entry, outcome.failure)
            _add_times(stats, outcome)
            for name in ("turns", "paces"):
                stats.extra_info[name] = stats.extra_info[name] + outcome.facts[name]


@pytest.hookimpl(tryfirst=True)
def pytest_sessionfinish(session):
    """A run that was interrupted saves what it has, with no second heats."""
    session.config.stash[REPEATS].clear()


@pytest.fixture
def take_part(request, benchmark, second_heats, work, by):
    """A function that fails if this side's result is wrong, and else records its times."""
    return partial(_record, request, benchmark, (work, by))


def pytest_benchmark_update_machine_info(config, machine_info):
    from tomogpu.backends.cpu.jit import LANES

    setup = config.stash[SETUP]
    processor = machine_info.get("cpu", {}).get("brand_raw") or machine_info["machine"]
    machine_info["tomogpu"] = {
        "format": FORMAT,
        "version": tg.__version__,
        "backend": setup.backend,
        "device": backends.select("cuda").describe().split(",")[0] if setup.gpu else processor,
        "processor": processor,
        "threads": thread_count(),
        "cores": gauges.cores(),
        "lanes": LANES,
        "size": setup.size,
        "timer": config._benchmarksession.options["timer"].target.__name__,
        "peers": {peer.NAME: peers.version_of(peer) for peer in peers.every()},
    }


def pytest_benchmark_update_json(config, output_json):
    output_json["failures"] = config.stash[FAILURES]


def pytest_report_header(config):
    setup = config.stash[SETUP]
    return (
        f"tomogpu {tg.__version__}, {setup.size} problems, {setup.backend}: {backends.select(setup.backend).describe()}"
    )
