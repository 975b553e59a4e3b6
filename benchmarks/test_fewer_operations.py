"""The algorithms that do fewer operations, beside our direct ones."""

from functools import partial

import numpy as np
import pytest

import tomogpu as tg
from benchmarks.conftest import in_turn
from benchmarks.problems import half_turn

SIZES = pytest.mark.parametrize(("size", "views"), [(1024, 800), (2048, 1500)])
SLICES = pytest.mark.parametrize("slices", [1, 16])
PASSES = 3


def head(size, views, slices):
    """Return a parallel beam, and the exact projections of a head in each of its rows."""
    line = tg.ParallelBeam(half_turn(views), size)
    y = tg.simulate.project_exactly(tg.simulate.shepp_logan(tg.Grid((size, size))), line)
    return tg.ParallelBeam(line.angles, (slices, size)), np.repeat(y[:, None], slices, axis=1)


def ratio(slow, fast):
    fast()
    theirs, ours = in_turn([slow, fast], rounds=2)
    return f"{ours:.3g} s, {theirs / ours:.1f} times as fast"


@SIZES
@SLICES
def test_cgls_with_the_fourier_model(size, views, slices, backend, report):
    beam, y = head(size, views, slices)
    joseph, fourier = (tg.Projector(beam, backend=backend, model=model) for model in ("joseph", "fourier"))
    shown = ratio(partial(tg.cgls, joseph, y, PASSES), partial(tg.cgls, fourier, y, PASSES))
    report(f"{PASSES} passes of CGLS, {slices} × {size}², {views} views, by the Fourier model: {shown} as by Joseph's")


@SIZES
@SLICES
def test_fbp_by_the_fastest_algorithm(size, views, slices, backend, report):
    beam, y = head(size, views, slices)
    A = tg.Projector(beam, backend=backend)
    shown = ratio(partial(tg.fbp, A, y), partial(tg.fbp, A, y, algorithm="auto"))
    report(f"FBP, {slices} × {size}², {views} views, by the algorithm auto: {shown} as direct")


def cone_and_head(size, views, degrees):
    """Return a projector for 32 slices so far off the midplane, and the exact projections of a head's skull there."""
    distance = 2 * size
    z = distance * np.tan(np.deg2rad(degrees))
    lowest, highest = min((z - 17) * 0.8, (z - 17) * 1.34) - 5, (z + 17) * 1.34 + 5
    pose = {"source_axis": distance, "source_detector": 1.5 * distance, "pixel_size": 1.5, "center_row": highest}
    beam = tg.ConeBeam(2 * half_turn(views), (int(highest - lowest), size), **pose)
    shapes = tg.simulate.shepp_logan(tg.Grid((size,) * 3, offset=(0.5 * z, 0, 0)))[:2]
    return beam, tg.Grid((32, size, size), offset=(z, 0, 0)), tg.simulate.project_exactly(shapes, beam)


@pytest.mark.parametrize(("size", "views", "degrees"), [(1024, 1600, 0), (1024, 1600, 10), (2048, 3200, 0)])
def test_fdk_by_tiles(size, views, degrees, backend, report):
    beam, grid, y = cone_and_head(size, views, degrees)
    A, images = tg.Projector(beam, grid, backend=backend), {}

    def by(algorithm):
        images[algorithm] = tg.fbp(A, y, algorithm=algorithm)

    shown = ratio(partial(by, "direct"), partial(by, "auto" if backend == "cpu" else "tiled"))
    seen = np.hypot(*np.indices((size, size)) - size / 2) < 0.48 * size
    tiled, direct = (image[:, seen] for image in images.values())
    apart = np.sqrt(np.square(tiled - direct).sum(dtype=float) / np.square(direct).sum(dtype=float))
    report(f"FDK, 32 × {size}², {views} views, {degrees}° off, by tiles: {shown} as direct, and {apart:.2%} from it")
