"""Whole runs, from a scan's files to a volume's. They need 3 GB of disk, and Linux."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.fft
import tifffile

import tomogpu as tg
from benchmarks.conftest import in_turn, seconds
from benchmarks.problems import cone, half_turn

pytestmark = pytest.mark.filterwarnings("ignore")


def measured(beam):
    """Return 16-bit counts and flats of a head phantom, with noise, pixels whose gain drifts, and zingers."""
    random, (rows, columns) = np.random.default_rng(0), beam.detector_shape
    if isinstance(beam, tg.ParallelBeam):
        line = tg.ParallelBeam(beam.angles, columns)
        y = tg.simulate.project_exactly(tg.simulate.shepp_logan(tg.Projector(line).grid), line)[:, None]
    else:
        small = tg.Projector(cone(columns // 4, len(beam.angles)))
        y = small.forward(tg.simulate.phantom("block", small.grid)).repeat(4, 1).repeat(4, 2)
    open_beam = 20000 * random.uniform(0.9, 1.1, (rows, columns))
    lit, counts = open_beam * random.normal(1, 0.003, open_beam.shape), np.empty((len(y), rows, columns), np.uint16)
    for frame, view in zip(counts, y * (1.5 / y.max()), strict=True):
        frame[...] = (mean := lit * np.exp(-view)) + np.sqrt(mean) * random.standard_normal(lit.shape, np.float32)
        frame[random.integers(rows, size=3), random.integers(columns, size=3)] = 60000
    return counts, random.poisson(open_beam, (10, rows, columns)).astype(np.uint16)


def exchange(path, counts, flats, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=counts, **options)
        file["exchange/data_white"], file["exchange/data_dark"] = flats, np.zeros_like(flats)
        file["exchange/theta"] = np.rad2deg(half_turn(len(counts)))
    return path


def folder_of(path, counts, flats, **options):
    path.mkdir()
    for name, frames in (("view", counts), ("flat", flats)):
        for k, frame in enumerate(frames):
            tifffile.imwrite(path / f"{name}_{k:05}.tif", frame, **options)
    return path


@pytest.fixture(scope="module")
def synchrotron():
    return measured(tg.ParallelBeam(half_turn(1500), (64, 2048)))


@pytest.mark.parametrize(
    ("name", "flags", "stored"),
    [
        ("plain", [], {}),
        ("rings and outliers removed", ["--rings", "--outliers"], {}),
        ("from gzip in 600 MB", ["--memory", "600MB"], {"compression": "gzip", "chunks": (1, 64, 2048)}),
    ],
    ids=["plain", "corrected", "gzip"],
)
def test_a_synchrotron_scan(name, flags, stored, synchrotron, backend, tmp_path, report):
    scan, out = exchange(tmp_path / "scan.h5", *synchrotron, **stored), tmp_path / "volume.tif"
    command = [sys.executable, "-m", "tomogpu", "reconstruct", scan, "-o", out, "--backend", backend]
    image, units, runs = np.random.default_rng(0).random((4096, 4096), np.float32), [], []
    for _ in range(4):  # the first run may compile kernels
        units.append(seconds(partial(scipy.fft.rfft2, image, workers=2), 5))
        runs.append(seconds(partial(subprocess.run, [*command, "-q", *flags], check=True)))
        out.unlink()
    scan.unlink()
    report(
        f"1,500 × 64 × 2,048 counts, as a whole process, {name}: {min(runs):.1f} s, or "
        f"{min(runs) / 64 / min(units):.2f} transforms of {min(units):.3f} s for each slice"
    )


def test_a_laboratory_folder(backend, tmp_path, report):
    A = tg.Projector(beam := cone(512, 1000), backend=backend)
    counts, flats = measured(beam)
    folder, y = folder_of(tmp_path / "scan", counts, flats), -np.log(counts / flats.mean(axis=0, dtype=np.float32))
    pose = {name: getattr(beam, name) for name in ("angles", "pixel_size", "source_axis", "source_detector")}
    options = {"rings": True, "outliers": True, "backend": backend, "overwrite": True}
    run = partial(tg.reconstruct, folder, out=tmp_path / "volume.tif", **pose, **options)
    whole, alone = in_turn([run, partial(tg.fbp, A, y)], rounds=2)
    report(
        f"1,000 TIFF frames of 512² by FDK, rings and outliers removed: {whole:.1f} s, {whole / alone:.2f} times FDK "
        "of arrays in memory"
    )


def test_compressed_frames_are_read_once(backend, tmp_path, report, caplog):
    caplog.set_level("INFO", "tomogpu")
    beam = tg.ParallelBeam(half_turn(2000), (256, 128))
    folder = folder_of(tmp_path / "scan", *measured(beam), compression="zlib")

    def run(out):
        before = int(Path("/proc/self/io").read_text().split()[1])
        tg.reconstruct(folder, out=tmp_path / out, angles=beam.angles, rings=True, backend=backend, memory="7MB")
        return int(Path("/proc/self/io").read_text().split()[1]) - before

    run("first.npy")  # it reads the libraries too
    passes = run("second.npy") / sum(path.stat().st_size for path in folder.iterdir())
    assert "in slabs of 16 slices" in caplog.text
    report(f"2,000 compressed frames in 16 slabs, with rings removed and the centre found: read {passes:.2f} times")


@pytest.mark.parametrize(("name", "shape"), [("views", (3000, 64)), ("rows", (300, 640))])
def test_ten_times_the_scan(name, shape, backend, tmp_path, report):
    runs, options = [], {"rings": True, "outliers": True, "backend": backend, "memory": "400MB", "overwrite": True}
    for views, rows in ((300, 64), shape):
        counts = measured(tg.ParallelBeam(half_turn(views), (rows, 512)))
        scan = exchange(tmp_path / f"{views}-{rows}.h5", *counts, compression="gzip", chunks=(1, rows, 512))
        runs.append(partial(tg.reconstruct, scan, out=tmp_path / "volume.tif", **options))
    short, long = in_turn(runs)
    report(f"Ten times the {name} of 300 × 64 × 512 counts from gzip, corrected: {long / short:.1f} times the time")
