"""Scans on a disk, and runs of the command on them, each as a whole process."""

import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pytest
import tifffile

from benchmarks import checks, gauges
from benchmarks.problems import Problem
from benchmarks.race import Entrant, Entry
from benchmarks.truth import Truth

ROOT = Path(__file__).parents[1]
NOISY = checks.Limits(0.06, 0.02)


class Stored(NamedTuple):
    """A scan of 16-bit counts with noise, pixels whose gain has drifted, and stray hits."""

    problem: Problem
    form: str = "HDF5"
    """Or ``"gzip"`` for compressed HDF5, or ``"TIFF"`` for a folder of frames."""

    def __str__(self) -> str:
        shape = " × ".join(f"{size:,}" for size in (self.problem.views, *self.problem.beam.detector_shape))
        form = {"gzip": "HDF5 with gzip", "TIFF": "TIFF frames"}.get(self.form, self.form)
        return f"{'cone, ' if self.problem.kind == 'cone' else ''}{shape} counts in {form}"

    @property
    def flags(self) -> list[str]:
        """What the file does not tell of the geometry, but for the centre."""
        beam = self.problem.beam
        if self.problem.kind != "cone":
            return ["--angles", "0:180"] if self.form == "TIFF" else []
        lengths = {
            "source-axis": beam.source_axis,
            "source-detector": beam.source_detector,
            "pixel-size": beam.pixel_size,
        }
        return ["--angles", "0:360", *(f"--{name}={length}" for name, length in lengths.items())]

    def _counts(self) -> tuple[np.ndarray, Callable[[int], np.ndarray]]:
        """Return the flats, and what makes a view."""
        truth = Truth(self.problem)
        random = np.random.default_rng(0)
        open_beam = 20000 * random.uniform(0.9, 1.1, self.problem.beam.detector_shape)
        lit = (open_beam * random.normal(1, 0.003, open_beam.shape)).astype(np.float32)

        def frame(view: int) -> np.ndarray:
            own = np.random.default_rng([1, view])
            mean = lit * np.exp(-truth.view(view))
            counts = (mean + np.sqrt(mean) * own.standard_normal(mean.shape, np.float32)).astype(np.uint16)
            counts.flat[own.integers(counts.size, size=own.poisson(counts.size / 50000))] = 60000
            return counts

        return random.poisson(open_beam, (10, *open_beam.shape)).astype(np.uint16), frame

    def written(self, folder: Path) -> Path:
        """Return its path in a folder, where it is written unless it is there."""
        problem = self.problem
        path = folder / f"{problem.views}-{problem.slices}-{self.form}{'' if self.form == 'TIFF' else '.h5'}"
        if path.exists():
            return path
        flats, frame = self._counts()
        if (needed := 7 * problem.views * flats[0].size) > shutil.disk_usage(folder).free:
            pytest.skip(f"it needs {needed / 1e9:.0f} GB in {folder}; pass --basetemp")
        with ThreadPoolExecutor(gauges.cores()) as pool:
            if self.form == "TIFF":
                path.mkdir()
                for number, flat in enumerate(flats):
                    tifffile.imwrite(path / f"flat_{number:05}.tif", flat)
                list(pool.map(lambda k: tifffile.imwrite(path / f"view_{k:05}.tif", frame(k)), range(problem.views)))
                return path
            with h5py.File(path, "w") as file:
                packing = {"compression": "gzip", "chunks": flats[:1].shape} if self.form == "gzip" else {}
                data = file.create_dataset("exchange/data", (problem.views, *flats.shape[1:]), np.uint16, **packing)
                list(pool.map(lambda k: data.__setitem__(k, frame(k)), range(problem.views)))
                file["exchange/data_white"] = flats
                file["exchange/data_dark"] = np.zeros_like(flats)
                file["exchange/theta"] = np.rad2deg(problem.beam.angles)
        return path

    def check(self, volume: Path, limits: checks.Limits = NOISY) -> float:
        """Hold a TIFF file against the truth."""
        x = tifffile.memmap(volume, mode="r")
        return checks.volume(self.problem, Truth(self.problem), x, limits, blocks=max(self.problem.size // 32, 1))


class Command:
    """Starts ``tomogpu`` in a new process, from this checkout."""

    def __init__(self, *words: object, **variables: str) -> None:
        self._words = [sys.executable, "-m", "benchmarks.child", *map(str, words)]
        self._variables = variables
        self.process: subprocess.Popen | None = None
        self.peak: int | None = None

    def start(self, *more: str) -> None:
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen([*self._words, *more], cwd=ROOT, env=os.environ | self._variables, **pipes)

    def finish(self) -> None:
        if self.process and not self.process.stdout.closed:
            said, complaints = self.process.communicate()
            assert self.process.returncode == 0, complaints
            self.peak = int(said.split()[-1])

    def run(self, *more: str) -> None:
        self.start(*more)
        self.finish()

    def stop(self) -> None:
        if self.process and self.process.poll() is None:
            self.process.kill()
            self.process.communicate()


def file_to_file(
    scan: Stored,
    backend: str,
    name: str = "tomogpu",
    flags: Sequence[str] = (),
    limits: checks.Limits = NOISY,
    warm: Sequence[str] = (),
    **facts: object,
) -> Entry:
    """Return a run into a TIFF file. If it takes minutes, the flags `warm` make a small one to compile with."""

    def ready(folder: Path) -> Entrant:
        out = folder / "volume.tif"
        words = scan.written(folder), "-o", out, "--backend", backend, "-q", *scan.flags, *flags
        command = Command("reconstruct", *words)
        return Entrant(
            command.run,
            lambda _: scan.check(out, limits),
            before=lambda: out.unlink(missing_ok=True),
            warm=(lambda: command.run("--overwrite", *warm)) if warm else None,
            peak=lambda: command.peak,
            close=command.stop,
        )

    return Entry(name, ready, facts=facts)
