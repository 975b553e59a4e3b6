import os
import signal

import numpy as np
import pytest
from distributed import Client, LocalCluster

import tomogpu as tg
from tests.support.cases import error
from tests.support.files import run, saved, simulated
from tomogpu.run import resume as journal


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(env={"TOMOGPU_BACKEND": "cpu"}, **settings) as cluster, Client(cluster) as client:
        yield client


def test_workers_make_the_same_volume(client, tmp_path, monkeypatch):
    path = saved(simulated("cone", photons=1e4), tmp_path / "scan.h5")
    monkeypatch.chdir(tmp_path)
    done = run("reconstruct", "scan.h5", "-o", "x.npy", "--rings", "--scheduler", client.scheduler.address)
    assert "in slabs of" in done.stdout
    assert error(np.load("x.npy"), tg.reconstruct(path, rings=True)) < 1e-5
    for scan in (simulated("stack"), path):
        assert (
            error(tg.reconstruct(scan, "sirt", client=client, iterations=3), tg.reconstruct(scan, "sirt", iterations=3))
            < 1e-5
        )
    with pytest.raises(ValueError, match="relaxation must be below 2"):
        tg.reconstruct(path, "sirt", "y.npy", client=client, relaxation=3)
    assert not list(tmp_path.glob("y.*"))

    # One worker dies once the first slab is on the disk.
    victims, mark = list(client.run(os.getpid).values())[:1], journal.Journal.mark

    def mark_and_kill(self, slices):
        mark(self, slices)
        while victims:
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(journal.Journal, "mark", mark_and_kill)
    path = saved(simulated("stack", 60, 64), tmp_path / "stack.h5")
    x = tg.reconstruct(path, "sirt", "z.zarr", client=client, memory="1MB", iterations=20)
    assert not victims
    assert error(x, tg.reconstruct(path, "sirt", iterations=20)) < 1e-4


def test_a_worker_s_warning_reaches_the_caller(client):
    scan = simulated("stack")
    scan.projections[...] -= 0.5
    heard = []
    with pytest.warns(UserWarning, match="negative"):
        tg.reconstruct(scan, "mlem", client=client, iterations=2, on_event=heard.append)
    assert [event.code for event in heard if event.kind == "warning"] == ["data-negative"]
    assert max(event.share or 0 for event in heard) == 1
