"""Each row of the manual's table for ASTRA is run as it is written: beside ASTRA, or against exact chords."""

import re
from pathlib import Path

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import error, turn

astra = pytest.importorskip("astra")
PAGE = (Path(__file__).parents[1] / "docs/coming-from.md").read_text("utf-8")
TABLE = re.findall(r"^\| (.*`.*?) \| (.*) \|$", PAGE.partition("## ASTRA")[2].partition("###")[0], re.MULTILINE)
ROWS = {theirs.replace("`", ""): re.findall("`(.*?)`", ours) for theirs, ours in TABLE}
NAMES = {"tg": tg, "rows": 40, "columns": 44, "slices": 26, "n": 72, "m": 40, "a": 150, "b": 60, "pitch": 1.1}
NAMES |= {"width": 1.2, "height": 1.3, "angles": turn(45, start=0.1), "shift": 2.5, "rise": -3}
NAMES |= {"x0": -15, "x1": 29, "y0": -30, "y1": 10}
BALL = np.array([6, -5, 3])
CHECKS = {}


def checks(*rows):
    """Mark a function as the test of the rows that begin so."""

    def mark(function):
        CHECKS.update({row: function for row in ROWS if row.startswith(rows)})
        return function

    return mark


def ours(row, span=0, **more):
    (code,) = [spans[span] for name, spans in ROWS.items() if name == row or name.startswith(row + ",")]
    return eval(f"dict({code})" if re.match(r"\w+=", code) else code, NAMES | more)


def theirs(row):
    return eval(f"astra.{row}", NAMES | {"astra": astra})


def from_astra(geometry):
    exec(re.search("```python\n(.*?)```", PAGE, re.DOTALL)[1], names := {})
    return names["from_astra"](astra.geom_2vec(geometry) if "Vectors" not in geometry else geometry)


VOLUME, PARALLEL, CONE = (
    next(row for row in ROWS if row.endswith(end))
    for end in ("(rows, columns)", '"parallel", pitch, n, angles)', "m, n, angles, a, b)")
)
Y, X = np.indices((40, 44))
IMAGE = (np.exp(-((X - 27) ** 2 + (Y - 15) ** 2) / 40) + np.exp(-((X - 14) ** 2 + (Y - 24) ** 2) / 15)).astype("f4")


def projected(beam, volume=None):
    kind = "line_fanflat" if beam["type"].startswith("fan") else "linear"
    return astra.create_sino(IMAGE, astra.create_projector(kind, beam, volume or theirs(VOLUME)))[1]


def ball():
    """Return a volume in ASTRA's order: each coordinate grows with its index."""
    z, y, x = np.indices((26, 40, 44)) - np.array([12.5, 19.5, 21.5])[:, None, None, None]
    return np.clip(8.5 - np.sqrt((x - BALL[0]) ** 2 + (y - BALL[1]) ** 2 + (z - BALL[2]) ** 2), 0, 1)


def chords(geometry):
    """Return the ball's, ``(row, view, column)``, along ASTRA's documented vectors."""
    vectors = (geometry if "Vectors" in geometry else astra.geom_2vec(geometry))["Vectors"]
    first, middle, across, up = (vectors[None, :, None, 3 * k : 3 * k + 3] for k in range(4))
    pixels = middle + (np.arange(72) - 35.5)[:, None] * across + (np.arange(40) - 19.5)[:, None, None, None] * up
    rays = first + 0 * pixels if geometry["type"].startswith("parallel") else pixels - first
    apart = np.linalg.norm(np.cross(pixels - BALL, rays), axis=-1) / np.linalg.norm(rays, axis=-1)
    return 2 * np.sqrt((64 - apart**2).clip(0))


def in_3d(beam):
    return ours("create_projector", beam=beam, grid=ours("create_vol_geom(rows, columns, slices)"))


def in_2d():
    return ours("create_projector", beam=ours(PARALLEL), grid=ours(VOLUME))


def solved(name, iterations, start=0, **options):
    volume, beam = theirs(VOLUME), theirs(PARALLEL)
    made = {"ReconstructionMaskId": ("-vol", volume), "SinogramMaskId": ("-sino", beam)}
    options = {key: astra.data2d.create(*made[key], value) if key in made else value for key, value in options.items()}
    config = astra.astra_dict(name) | {"ProjectorId": astra.create_projector("linear", beam, volume), "option": options}
    config["ProjectionDataId"] = astra.data2d.create("-sino", beam, projected(beam))
    config["ReconstructionDataId"] = astra.data2d.create("-vol", volume, start)
    astra.algorithm.run(astra.algorithm.create(config), iterations)
    return astra.data2d.get(config["ReconstructionDataId"])


def by_us(row, **more):
    return ours(row, A=in_2d(), y=projected(theirs(PARALLEL)), **more)


@checks("create_vol_geom")
def volumes(row):
    grid = ours(row)
    assert grid.shape == astra.geom_size(theirs(row))
    if len(grid.shape) == 2:
        assert error(tg.Projector(ours(PARALLEL), grid)(IMAGE), projected(theirs(PARALLEL), theirs(row))) < 1e-3


@checks("create_proj_geom")
def beams(row):
    beam = theirs(row)
    if "DetectorCount" in beam:
        for own in ours(row), from_astra(beam):
            assert error(tg.Projector(own, ours(VOLUME))(IMAGE), projected(beam)) < 0.02
        return
    assert error(in_3d(ours(row))(ball()[:, ::-1]), chords(beam).swapaxes(0, 1)) < 0.06
    assert error(in_3d(from_astra(beam))(ball()), chords(beam).swapaxes(0, 1)) < 0.06


@checks("geom_postalignment")
def shifts(row):
    from dataclasses import replace

    base = CONE if "rise" in row else PARALLEL
    beam = eval(f"astra.{row}", NAMES | {"astra": astra, "geometry": theirs(base)})
    own = replace(ours(base), **ours(row))
    if base == CONE:
        assert error(in_3d(own)(ball()[:, ::-1]), chords(beam).swapaxes(0, 1)) < 0.06
    else:
        assert error(tg.Projector(own, ours(VOLUME))(IMAGE), projected(beam)) < 1e-3


@checks("Projections")
def axes(row):
    y = chords(theirs(CONE))
    assert y.shape == astra.geom_size(theirs(CONE))
    assert error(ours(row, y=y), in_3d(ours(CONE))(ball()[:, ::-1])) < 0.06


@checks("create_projector", "create_sino", "OpTomo")
def operators(row):
    W = astra.OpTomo(astra.create_projector("linear", theirs(PARALLEL), theirs(VOLUME)))
    A, y = in_2d(), projected(theirs(PARALLEL))
    assert error(ours("create_sino", A=A, x=IMAGE), y) < 1e-3
    assert error(ours("create_sino", 1, A=A, y=y), astra.create_backprojection(y, W.proj_id)[1]) < 1e-3
    own = ours("OpTomo", A=A)
    assert error(own.T @ (own @ IMAGE.ravel()), W.T @ (W @ IMAGE.ravel())) < 1e-3


@checks("FBP", "SIRT", "CGLS")
def methods(row):
    name = row.partition(",")[0]
    assert error(by_us(row, iterations=6), solved(name, 1 if name == "FBP" else 6)) < (0.08 if name == "FBP" else 2e-3)
    x = ours(row, A=in_3d(ours(CONE)), y=chords(theirs(CONE)).swapaxes(0, 1), iterations=40 if name == "SIRT" else 6)
    assert error(x[:, ::-1], ball()) < 0.25


@checks("MinConstraint")
def bounds(row):
    expected = solved("SIRT", 9, MinConstraint=0.0, MaxConstraint=0.4)
    assert error(by_us(row, iterations=9, low=0, high=0.4), expected) < 1e-3


@checks("SART,")
def sart(row):
    assert error(by_us(row, iterations=90), solved("SART", 90)) < 2e-3


@checks("SART_CUDA")
def sart_in_a_random_order(row):
    """Its default order is random there, which its CPU code takes as a list."""
    order = np.random.default_rng(0).permutation(45).tolist()
    expected = solved("SART", 180, ProjectionOrder="custom", ProjectionOrderList=order)
    assert error(by_us(row, iterations=180), expected) < 0.04


@checks("EM_CUDA")
def em(row):
    W = astra.OpTomo(astra.create_projector("linear", theirs(PARALLEL), theirs(VOLUME)))
    x, y = np.ones(IMAGE.size, np.float32), projected(theirs(PARALLEL)).ravel()
    for _ in range(5):
        x *= W.T @ (y / np.maximum(W @ x, 1e-12)) / (W.T @ np.ones_like(y))
    assert error(by_us(row, iterations=5).ravel(), x) < 1e-3


@checks("ReconstructionMaskId")
def mask(row):
    inside, start = np.hypot(X - 21, Y - 19) < 16, np.full(IMAGE.shape, 0.3, np.float32)
    expected = solved("SIRT", 9, start, ReconstructionMaskId=inside.astype("f4"))
    assert error(by_us(row, iterations=9, mask=inside, start=start), expected) < 1e-3


@checks("SinogramMaskId")
def sinogram_mask(row):
    rays = (np.random.default_rng(0).random((45, 72)) > 0.3).astype("f4")
    assert error(by_us(row, iterations=9, rays=rays), solved("SIRT", 9, SinogramMaskId=rays)) < 1e-3


@pytest.mark.parametrize("row", ROWS)
def test_a_row_of_the_table(row):
    CHECKS[row](row)


def test_a_window_in_3d():
    volume = astra.create_vol_geom(40, 44, 26, -19, 25, -24, 16, -11, 15)["option"]
    x, y, z = ((volume[f"WindowMin{axis}"] + volume[f"WindowMax{axis}"]) / 2 for axis in "XYZ")
    A = tg.Projector(from_astra(theirs(CONE)), tg.Grid((26, 40, 44), offset=(-z, -y, x)))
    assert error(A(np.roll(ball(), (-2, 4, -3), (0, 1, 2))), chords(theirs(CONE)).swapaxes(0, 1)) < 0.06
