"""The manual's function that takes ASTRA's vectors."""

import re
from pathlib import Path

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import error

PAGE, ANGLES = (Path(__file__).parents[2] / "docs/coming-from.md").read_text("utf-8"), np.linspace(0.1, 5, 9)


def from_astra(geometry):
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], names := {})
    return names["from_astra"](geometry)


@pytest.mark.parametrize(
    ("kind", "more", "model"), [("parallel", (), "linear"), ("fanflat", (90, 40), "strip_fanflat")]
)
def test_an_image_has_astra_s_projections(kind, more, model):
    astra = pytest.importorskip("astra")
    beam, grid = astra.create_proj_geom(kind, 1.2, 64, ANGLES, *more), tg.Grid((40, 48))
    x = tg.simulate.rasterize([tg.simulate.Ellipsoid(1, (7, 5), (12, 8), 0.4)], grid, samples=3)
    expected = astra.create_sino(x, astra.create_projector(model, beam, astra.create_vol_geom(40, 48)))[1]
    assert error(tg.Projector(from_astra(astra.geom_2vec(beam)), grid)(x), expected) < 0.02


@pytest.mark.parametrize(("kind", "more"), [("parallel3d", ()), ("cone", (90, 40))])
def test_a_volume_has_the_chords_along_astra_s_vectors(kind, more):
    astra = pytest.importorskip("astra")
    beam, middle = astra.geom_2vec(astra.create_proj_geom(kind, 1.2, 1.3, 36, 44, ANGLES, *more)), np.array([5, -4, 6])
    x = np.linalg.norm(np.moveaxis(np.indices((32,) * 3)[::-1], 0, 3) - 15.5 - middle, axis=3) < 9
    first, detector, across, down = beam["Vectors"].reshape(-1, 1, 1, 4, 3).transpose(3, 0, 1, 2, 4)
    pixels = detector + across * (np.arange(44) - 21.5)[:, None] + down * (np.arange(36) - 17.5)[:, None, None]
    ray = pixels - first if more else first
    apart = np.linalg.norm(np.cross(pixels - middle, ray), axis=3) / np.linalg.norm(ray, axis=3)
    assert error(tg.Projector(from_astra(beam), tg.Grid(x.shape))(x), 2 * np.sqrt((81 - apart**2).clip(0))) < 0.06
