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
    y = tg.simulate.project_exactly(tg.simulate.shepp_logan(tg.Projector(line).grid), line)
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
