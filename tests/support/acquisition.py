"""A small scan, and programs that take it: into an HDF5 file, or over pvAccess. Run one with ``python -m``."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import tomogpu as tg
from tests.support.ordinary import told
from tomogpu.simulate import Ellipsoid, project_exactly

DEGREES = np.arange(36) * 5.0
_SHAPES = [Ellipsoid(0.04, (2, 0), 11), Ellipsoid(0.05, (5, 4), 3)]
_PASSED = np.exp(-project_exactly(_SHAPES, tg.ParallelBeam(np.deg2rad(DEGREES), (4, 32))))
FLAT = np.random.default_rng(0).integers(8000, 9000, (4, 32)).astype("u2")
DARK = np.full((4, 32), 100, "u2")
FRAMES = np.round(DARK + (FLAT - DARK) * _PASSED).astype("u2")
CENTER = "--center", 15.5


def expected(views=slice(None)):
    beam = tg.ParallelBeam(np.deg2rad(DEGREES)[views], (4, 32))
    scan = tg.Scan(projections=FRAMES[views], flats=FLAT, darks=DARK, geometry=beam)
    return told(scan, algorithm="direct")[0]


def started(*words, **settings):
    """Return a program of this file, once it is ready. It goes on when it gets a line."""
    command = [sys.executable, "-m", "tests.support.acquisition", *map(str, words)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    process = subprocess.Popen(command, cwd=Path(__file__).parents[2], **pipes, **settings)
    process.said = process.stdout.readline()
    return process


def _pause(text="ready"):
    print(text, flush=True)
    input()


def write(path, kind, pause_at):
    """Write in SWMR mode. The kinds differ in which lists and datasets have their full size from the start."""
    import h5py

    with h5py.File(path, "w", libver="latest") as file:

        def growing(name, frame, dtype):
            return file.create_dataset(name, (0, *frame), dtype, maxshape=(None, *frame), chunks=(1, *frame))

        columns = {}
        if kind == "nexus":
            columns["entry/instrument/detector/data"] = np.array([DARK, FLAT, *FRAMES])
            columns["entry/instrument/detector/image_key"] = np.r_[2, 1, [0] * 36]
            columns["entry/sample/rotation_angle"] = np.r_[0, 0, DEGREES]
        else:
            file["exchange/data_white"], file["exchange/data_dark"] = FLAT[None], DARK[None]
            columns["exchange/data"] = FRAMES
        if kind == "growing angles":
            columns["exchange/theta"] = DEGREES
        elif kind != "nexus":
            file["exchange/theta"] = DEGREES
        datasets = {name: growing(name, values.shape[1:], values.dtype) for name, values in columns.items()}
        for name, dataset in datasets.items():
            dataset.attrs["units"] = "degrees"
            dataset.resize(len(columns[name]) * (kind == "full size"), 0)
        if kind != "plain":
            file.swmr_mode = True
        for k in range(len(next(iter(columns.values())))):
            if k == int(pause_at):
                file.flush()
                _pause()
            for name, dataset in datasets.items():
                dataset.resize(max(k + 1, len(dataset)), 0)
                dataset[k] = columns[name][k]
                dataset.flush()
            time.sleep(0.005)


def serve(skipped, pause_at):
    """Serve the channel ``camera`` on the loopback interface alone."""
    from p4p.nt import NTNDArray
    from p4p.server import Server
    from p4p.server.thread import SharedPV

    kind = NTNDArray()

    def value(frame, number, key):
        wrapped = kind.wrap(frame, attrib={"ImageKey": key})
        wrapped["uniqueId"] = number
        return wrapped

    channel = SharedPV(initial=value(FRAMES[7], 999, 0))
    with Server(providers=[{"camera": channel}], isolate=True) as server:
        _pause(json.dumps(server.conf()))
        for k, (frame, key) in enumerate([(DARK, 2), (FLAT, 1), *((frame, 0) for frame in FRAMES)], -2):
            if k == int(pause_at):
                time.sleep(0.3)
                _pause()
            if k != int(skipped):
                channel.post(value(frame, k + 10, key))
            time.sleep(0.005)
        _pause()


if __name__ == "__main__":
    {"write": write, "serve": serve}[sys.argv[1]](*sys.argv[2:])
