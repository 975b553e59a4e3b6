"""SIRT and TV with their arrays in blocks, beside the same in memory.

Run ``python -m benchmarks.blocks [small | large | workers] [FOLDER]``. The large run needs 40 GB in that folder.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import tomogpu as tg

_RUN = """
import json, logging, sys, time, tomogpu as tg
marks = []
def mark(self, state):
    marks.append(time.perf_counter())
tg.run.resume.Checkpoint.offer = mark
start = time.perf_counter()
tg.reconstruct(sys.argv[1], sys.argv[4], sys.argv[2], overwrite=True, **json.loads(sys.argv[3]))
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)
print(json.dumps([time.perf_counter() - start, (marks[-1] - marks[0]) / (len(marks) - 1), peak / 1e3 * 1.024]))
"""


def scan(folder, size, views):
    """Write the scan of a ball, and return it with its settings."""
    beam = tg.ConeBeam([0.0], (size, size), source_axis=4 * size, source_detector=8 * size, pixel_size=2)
    view = tg.simulate.project_exactly([tg.simulate.Ellipsoid(1 / size, (0, 0, 0), 0.4 * size)], beam)
    np.save(path := folder / f"scan{size}.npy", np.broadcast_to(view, (views, size, size)))
    pose = {"source_axis": 4 * size, "source_detector": 8 * size, "pixel_size": 2, "center": (size - 1) / 2}
    return path, pose | {"angles": "0:360", "log": False, "roll": 0}


def measured(path, settings, method="sirt"):
    """Return a new process's seconds in all and for one pass, and its peak in MB, mapped files included."""
    command = [sys.executable, "-c", _RUN, path, path.with_name("x.npy"), json.dumps(settings), method]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def small(folder):
    path, settings = scan(folder, 384, 60)
    for method in ("sirt", "tv"):
        whole, blocks = (
            measured(path, settings | {"iterations": 6} | more, method) for more in ({}, {"memory": "150MB"})
        )
        run, each, _ = np.divide(blocks, whole)
        print(f"{method}, 384³, 6 passes. In memory: {whole[0]:.1f} s, {whole[1]:.2f} s a pass, {whole[2]:.0f} MB")
        print(f"With 150MB: {run:.2f} times as long, a pass {each:.2f}; {blocks[2]:.0f} MB")


def large(folder, views=60):
    (_, little, _), (_, seconds, peak) = (
        measured(path, settings | more)
        for (path, settings), more in (
            (scan(folder, 256, views), {"iterations": 10}),
            (scan(folder, 1024, views), {"iterations": 3, "memory": "2GB"}),
        )
    )
    print(f"1024³ with 2GB: {seconds:.0f} s a pass, {seconds / 64 / little:.2f} times 256³'s per update; {peak:.0f} MB")


def workers(folder):
    from distributed import Client

    (path, settings), seconds = scan(folder, 256, 180), []
    for count in (1, 2):
        with Client(n_workers=count, threads_per_worker=1, dashboard_address=None, memory_limit="8GB") as client:
            marks, sent = [], []

            def mark(*_, marks=marks, sent=sent, client=client):
                marks.append(time.perf_counter())
                sent.append(sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values()))

            # One worker would take the problem whole, so both get a budget that needs blocks.
            offer, tg.run.resume.Checkpoint.offer = tg.run.resume.Checkpoint.offer, mark
            tg.reconstruct(
                path, "sirt", folder / "x.npy", iterations=5, client=client, overwrite=True, memory="300MB", **settings
            )
            tg.run.resume.Checkpoint.offer = offer
        seconds.append(np.median(np.diff(marks)))
        sets = np.diff(sent).max() / path.stat().st_size
        print(f"{count} at 256³, 180 views: {seconds[-1]:.2f} s a pass, which sends {sets:.2f} projection sets")
    print(f"Two workers are {seconds[0] / seconds[1]:.2f} times as fast as one")


if __name__ == "__main__":
    for experiment in (small, workers, large):
        if sys.argv[1:2] in ([], [experiment.__name__]):
            with tempfile.TemporaryDirectory(dir=(sys.argv[2:] or [None])[0]) as name:
                experiment(Path(name))
