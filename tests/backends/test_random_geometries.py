"""The tuned backends against the reference, on geometries drawn at random."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import tomogpu as tg
from tests.support.cases import noise

sizes = st.integers(1, 36)
sides = st.sampled_from([1.0, 1.0, 0.7, 1.6])


@st.composite
def setups(draw):
    kind = draw(st.sampled_from(["parallel", "fan", "curved", "cone", "helix", "rolled"]))
    flat = kind in ("parallel", "fan", "curved") and draw(st.booleans())
    axes = 2 if flat else 3
    shape = [draw(st.integers(1, 150) if flat else sizes) for _ in range(axes)]
    detector = [draw(st.integers(1, 150) if flat else sizes) for _ in range(axes - 1)]
    offset = [draw(st.sampled_from([0.0, 0.5, -2.3])) for _ in range(axes)]
    grid = tg.Grid(shape, voxel_size=[draw(sides) for _ in range(axes)], offset=offset)
    angles = [draw(st.integers(0, 7)) * np.pi / 4, draw(st.floats(0, 7)), draw(st.floats(0, 7))]
    pose = {"pixel_size": draw(st.floats(0.3, 3)), "center": detector[-1] / 2 + draw(st.floats(-4, 4))}
    if kind == "parallel":
        return tg.ParallelBeam(angles, detector, **pose), grid
    radius = (0.8 * np.hypot(shape[-1] + 2, shape[-2] + 2) + 4) * draw(st.sampled_from([1.02, 1.5, 6]))
    pose |= {"source_axis": radius, "source_detector": radius * draw(st.floats(1, 2))}
    if kind in ("fan", "curved"):
        narrow = (detector[-1] / 2 + 5) * pose["pixel_size"] < 1.2 * pose["source_detector"]
        return tg.FanBeam(angles, detector, curved=kind == "curved" and narrow, **pose), grid
    pose |= {
        "helix": {"pitch": draw(st.floats(-9, 9))},
        "rolled": {"roll": draw(st.floats(-2, 2)) * draw(st.sampled_from([1, 0.03]))},
    }.get(kind, {})
    return tg.ConeBeam(angles, detector, **pose), grid


def assert_close(found, expected):
    assert np.linalg.norm(found - expected) <= 1e-4 * max(np.linalg.norm(expected), 1)


@pytest.mark.filterwarnings("ignore:the detector is far off centre")
@settings(max_examples=60, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(setups())
def test_projections_and_fbp(fast_backend, setup):
    try:
        A, reference = (tg.Projector(*setup, backend=name) for name in (fast_backend, "numpy"))
    except ValueError as error:  # a wide curved detector may face away from a corner
        assert "reaches the source" in str(error)
        return
    x, y = noise(A.volume_shape), noise(A.projection_shape)
    assert_close(A.forward(x), reference.forward(x))
    assert_close(A.adjoint(y), reference.adjoint(y))
    if not getattr(A.geometry, "pitch", 0):
        assert_close(tg.fbp(A, y), tg.fbp(reference, y))
    mask = x > 1.2
    assert_close(tg.cgls(A, y, 1, mask=mask), tg.cgls(reference, y, 1, mask=mask))
