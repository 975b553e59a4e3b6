"""Writes what a release stores into a new folder: ``python write.py FOLDER``, with that release installed."""

import copy
import importlib
import os
import pickle
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np

import tomogpu as tg

TURN = np.arange(10) * np.pi / 5
POSE = {"source_axis": 40, "source_detector": 60, "pixel_size": 1.5}
BEAMS = {
    "parallel": tg.ParallelBeam(TURN / 2, 12, center=5.8),
    "fan": tg.FanBeam(TURN, 12, curved=True, **POSE),
    "cone": tg.ConeBeam(TURN, (6, 10), roll=0.02, **POSE),
}
SHAPES = [tg.simulate.Ellipsoid(0.05, (0.5, 0, 0), (4, 3, 30))]
LEVELS = {"levels": [0, 0.05], "iterations": 2}
METHODS = {"fbp": {}, "tsvd": {"rank": 20}} | {
    name: {"iterations": 3} for name in ("sirt", "sart", "art", "cgls", "tv")
}
METHODS |= {"landweber": {"iterations": 3}} | dict.fromkeys(("dart", "sdart", "tvmin_dart", "bart", "segment"), LEVELS)
VOLUMES = ("x.tif", "x.h5", "x.mrc", "x.zarr", "x.npy", "slices")
SETTINGS = {"slices": slice(1, 3), "size": 8, "filter": "hann", "pixel_size": 0.5, "unit": "mm", "hardening": [1, 0.1]}
UNFINISHED = {
    "slabs.npy": {"memory": "24kB", "filter": lambda f: 1 - f, "rings": True, "pad": 2},
    "cgls.tif": {"method": "cgls", "iterations": 6, "center": 7.5, "slices": slice(0, 2)},
    "dart.h5": {"method": "dart", "levels": 2, "iterations": 6, "center": 7.5, "slices": slice(0, 2)},
}
# What only the second release and later ones have.
LATER = {
    "integers.tif": {"memory": "5kB", "dtype": "uint16", "drop_views": [3], "binning": 2},
    "blocks.npy": {"method": "cgls", "iterations": 6, "center": 7.5, "memory": "120kB", "scratch": "."},
    "sure.npy": {
        "method": "segment",
        "levels": 2,
        "center": 7.5,
        "slices": slice(0, 2),
        "confidence": "confidence.tif",
    },
}
STAMP = (10**18, 10**18)


def results():
    for beam_name, beam in BEAMS.items():
        A, y = tg.Projector(beam, backend="cpu"), tg.simulate.project_exactly(SHAPES, beam)
        for name, options in METHODS.items():
            found = getattr(tg, name)(A, y, **options)
            yield f"{name} {beam_name}", getattr(found, "image", found)


def at_relative_path(frames):
    frames = copy.copy(frames)
    frames.path = Path(frames.path.name)
    if hasattr(frames, "_files"):
        frames._files = [frames.path]
    return frames


def private(*addresses):
    """Return a private module, from the first of these places that the installed release has."""
    root = Path(tg.__file__).parent
    name = next(name for name in addresses if (root / f"{name.replace('.', '/')}.py").exists())
    return importlib.import_module(f"tomogpu.{name}")


def scaled_by(factors):
    def step(y):
        parts = []
        for factor in factors:
            parts.append(y * factor)
        return sum(parts)

    return step


def interrupt(name, options):
    """Stop after the second slab or checkpoint."""
    journal = private("run.resume", "pipeline.journal")

    journal._SOONEST, journal._COST, journal._AGE = 0, 1e9, 0
    owner, hook = (journal.Checkpoint, "offer") if "method" in options else (journal.Journal, "mark")
    real, calls = getattr(owner, hook), []

    def stop(*given):
        calls.append(real(*given))
        if len(calls) == 2:
            raise KeyboardInterrupt

    setattr(owner, hook, stop)
    try:
        tg.reconstruct("scan.h5", out=name, **options)
    except KeyboardInterrupt:
        setattr(owner, hook, real)


def main(folder):
    folder.mkdir()
    shutil.copy(Path(tg.__file__).parents[1] / "tests/interface.txt", folder)
    os.chdir(folder)
    beam = tg.ParallelBeam(np.arange(24) * np.pi / 24, (8, 16))
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"] = np.round(5e4 * np.exp(-tg.simulate.project_exactly(SHAPES, beam))).astype(np.uint16)
        file["exchange/data_white"], file["exchange/theta"] = np.full((1, 8, 16), 5e4, "u2"), np.arange(24) * 7.5
    os.utime("scan.h5", ns=STAMP)
    for name in VOLUMES:
        tg.reconstruct("scan.h5", out=name, **SETTINGS)
    kept = dict(results())
    for name, options in (UNFINISHED | LATER).items():
        whole = tg.reconstruct("scan.h5", **options | {"memory": None})
        kept[name] = getattr(whole, "image", whole)
        Path(options.get("confidence", "none")).unlink(missing_ok=True)
        interrupt(name, options)
    tg.reconstruct("scan.h5", out="step.npy", steps=[scaled_by([1, 2])])
    np.savez_compressed("results.npz", **kept)

    labels = tg.reconstruct("scan.h5", "dart", "labels.npy", center=7.5, **LEVELS)
    volume = at_relative_path(tg.io.volumes.opened(Path("labels.npy"))[0])
    lazy = private("run.gathering", "run.execute", "pipeline.running").as_result(volume, labels.levels)
    lazy.image.path = volume.path
    scan = tg.load("scan.h5")
    frames = {"projections": at_relative_path(scan.projections), "flats": at_relative_path(scan.flats)}
    things = {
        "beams": [*BEAMS.values(), tg.VectorBeam(4, detector=(0, 0), column_step=(1, 0), direction=(0, 1))],
        "grid": tg.Grid((2, 3, 4), voxel_size=0.5, offset=(1, 0, 0)),
        "scans": [
            tg.Scan(**vars(scan) | frames),
            tg.Scan(**vars(scan) | {k: np.asarray(v) for k, v in frames.items()}),
        ],
        "segmentations": [labels, lazy],
        "projector": tg.Projector(BEAMS["parallel"], backend="cpu").restrict(np.eye(12) == 0).subset([1, 4]),
    }
    Path("things.pickle").write_bytes(pickle.dumps(things))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
