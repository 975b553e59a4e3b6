"""One Dask worker, and two. Each has one thread."""

from functools import partial

import pytest

import tomogpu as tg
from benchmarks.files import Stored
from benchmarks.problems import usual
from benchmarks.race import Entrant, Entry, Race


def _on_workers(scan, count, folder):
    distributed = pytest.importorskip("distributed", reason="Dask is absent: pip install 'tomogpu[cluster]'")
    out = folder / "volume.tif"
    path = scan.written(folder)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    client = distributed.Client(n_workers=count, threads_per_worker=1, set_as_default=False, **local)
    settings = {"center": scan.problem.beam.center, "memory": "400MB", "backend": "cpu", "client": client}
    run = partial(tg.reconstruct, path, out=out, **settings)
    return Entrant(run, lambda _: scan.check(out), before=lambda: out.unlink(missing_ok=True), close=client.close)


def races(setup):
    for problem in setup.choose(default=[usual("stack", 512, 128)], gpu=[]):
        scan = Stored(problem)
        names = {1: "tomogpu, one worker", 2: "tomogpu, two workers"}
        entries = [Entry(name, partial(_on_workers, scan, count)) for count, name in names.items()]
        yield Race("Beyond the memory", f"On Dask workers of one thread: {scan}", entries)


def test_cluster(take_part):
    take_part()
