import dataclasses
import pickle

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import GEOMETRIES, turn


@pytest.mark.parametrize("name", GEOMETRIES)
def test_frozen_comparable_and_picklable(name):
    beam = GEOMETRIES[name](turn(5), 8)
    for twin in (GEOMETRIES[name](turn(5), 8), pickle.loads(pickle.dumps(beam)), dataclasses.replace(beam)):
        assert twin == beam
        assert hash(twin) == hash(beam)
        assert not any(v.flags.writeable for v in vars(twin).values() if isinstance(v, np.ndarray))
    assert beam != GEOMETRIES[name](turn(5, start=0.1), 8)
    with pytest.raises(dataclasses.FrozenInstanceError):
        beam.detector_shape = (3,)


def test_angles_are_copied():
    angles = turn(4)
    beam = tg.ParallelBeam(angles, 8)
    angles[0] = 1
    assert beam.angles[0] == 0


def test_default_grid():
    beam = tg.ConeBeam(turn(4), (6, 10), source_axis=100, source_detector=400, pixel_size=(1, 2))
    assert tg.Projector(beam).grid == tg.Grid((6, 10, 10), voxel_size=(0.25, 0.5, 0.5))
    z, y, x = tg.Grid((1, 2, 3), voxel_size=2, offset=(5, 0, 1)).coordinates()
    assert (z.ravel().tolist(), y.ravel().tolist(), x.ravel().tolist()) == ([5], [1, -1], [-1, 1, 3])


@pytest.mark.parametrize("angles", [turn(180, 180), turn(8, 180), turn(3000, 360), np.arange(-60, 61, 3)])
def test_degrees_are_noticed(angles):
    with pytest.warns(UserWarning, match="degrees") as caught:
        tg.ParallelBeam(angles, 8)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "angles", [turn(90, start=np.deg2rad(16740)), turn(500, 10 * np.pi), np.arange(200) * np.deg2rad(111.246)]
)
def test_large_radians_are_not_taken_for_degrees(angles):
    assert np.array_equal(tg.ParallelBeam(angles, 8).angles, angles)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tg.ParallelBeam([0, np.nan], 8), "angles holds NaN or infinity, first at index 1"),
        (lambda: tg.ParallelBeam([], 8), "one or more"),
        (lambda: tg.ParallelBeam([0], 8.5), "must be an integer"),
        (lambda: tg.ParallelBeam([0], 10**6), "limit of 262144"),
        (lambda: tg.ParallelBeam([0], 8, pixel_size=0), "pixel_size must be above zero"),
        (lambda: tg.FanBeam([0], 8, source_axis=50, source_detector=20), "swapped"),
        (lambda: tg.FanBeam([0], 80, source_axis=9, source_detector=20, curved=True), "limit is 90°"),
        (lambda: tg.ConeBeam([0], 8, source_axis=50, source_detector=90), "rows, columns"),
        (lambda: tg.VectorBeam(8, detector=(0, 0), column_step=(1, 0)), "either source"),
        (lambda: tg.VectorBeam(8, detector=(0, 0), column_step=(1, 0), direction=(1, 0)), "in view 0"),
        (lambda: tg.VectorBeam(8, detector=(0, 0, 0), column_step=(1, 0), direction=(0, 1)), "detector must"),
        (lambda: tg.Grid(8), "shape must be"),
        (lambda: tg.Grid((8, 8), voxel_size=(1, 1, 1)), "one number or 2"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
