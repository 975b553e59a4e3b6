"""The gaps and the bad pixels of photon counters."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile

import tomogpu as tg
from tests.support.cases import error, turn
from tests.support.files import run
from tests.support.instruments import ellipsoids, scan
from tomogpu import preprocess
from tomogpu.calibrate import line_integrals
from tomogpu.run import incoming

SOUND = scan(ellipsoids(4, 48, 40, rod=True), turn(60), (14, 48), 2e4, center=24.7)
GAPS = {
    "columns": np.s_[:, :, 30:32],
    "rows": np.s_[:, 5:9],
    "the first rows": np.s_[:, :2],
    "the last columns": np.s_[:, :, -4:],
    "both sides": np.s_[:, :, ::47],
    "pixels": np.s_[:, ::3, 7::11],
    "some frames": np.s_[::2, :, 12:14],
}


def counted(dtype, mark=None, where=None, stacks=()):
    frames = {"projections": SOUND.projections, "flats": np.repeat(SOUND.flats, 4, 0), "darks": np.zeros((2, 14, 48))}
    frames = {name: values.astype(dtype) for name, values in frames.items()}
    for name in stacks:
        frames[name][where] = mark
    return replace(SOUND, **frames)


def image(own, **options):
    """Return the volume, and the codes of the warnings."""
    events = []
    x = tg.reconstruct(own, on_event=events.append, **options)
    return x, {event.code for event in events if event.kind == "warning"}


@pytest.mark.filterwarnings("ignore:repaired")
@pytest.mark.parametrize(
    "stacks",
    [["projections"], pytest.param(["flats"], marks=pytest.mark.long), ["projections", "flats", "darks"]],
    ids=" ".join,
)
@pytest.mark.parametrize(
    ("dtype", "mark", "gap"),
    [
        ("u4", 2**32 - 1, "columns"),
        ("u4", 2**32 - 2, "rows"),
        ("u2", 2**16 - 1, "the first rows"),
        ("u2", 2**16 - 2, "columns"),
        ("u2", 2**16 - 1, "the last columns"),
        ("u2", 2**16 - 1, "both sides"),
        ("i4", -1, "rows"),
        ("i4", -2, "some frames"),
        ("f4", -1, "columns"),
        ("i8", 2**32 - 1, "pixels"),
        ("f8", 2**32 - 1, "some frames"),
    ],
)
def test_marks_are_missing_data(dtype, mark, gap, stacks):
    x, warned = image(counted(dtype, mark, GAPS[gap], stacks))
    assert warned <= {"pixels-repaired"}
    assert error(x, image(counted(dtype))[0]) < 0.15


@pytest.mark.filterwarnings("ignore:repaired")
@pytest.mark.parametrize(("dtype", "mark"), [("u4", 2**32 - 1), ("u2", 2**16 - 1), ("i4", -1)])
def test_a_cross_of_gaps_without_flats(dtype, mark, fast_backend):
    own = replace(counted(dtype), flats=None, darks=None)
    wanted, _ = image(own)
    own.projections[GAPS["rows"]] = own.projections[GAPS["columns"]] = mark
    x, warned = image(own, backend=fast_backend)
    assert warned == {"pixels-repaired"}
    assert error(x, wanted) < 0.15
    assert error(image(own, slices=slice(6, 8), center=24.7)[0], image(own, center=24.7)[0][6:8]) < 1e-5


@pytest.mark.filterwarnings("ignore:repaired")
@pytest.mark.parametrize("stacks", [["flats"], ["projections", "flats"]], ids=" ".join)
def test_marks_in_a_bright_scan_are_no_saturation(stacks):
    frames = {name: (3.1 * vars(counted("f4"))[name]).astype("u2") for name in ("projections", "flats")}
    for name in stacks:
        frames[name][GAPS["columns"]] = 2**16 - 1
    assert image(replace(SOUND, **frames))[1] == {"pixels-repaired"}


@pytest.mark.filterwarnings("ignore")
def test_saturation_is_no_mark():
    bright = (3.4 * SOUND.projections).clip(0, 2**16 - 1).astype("u2")
    assert "pixels-repaired" not in image(replace(SOUND, projections=bright, flats=None))[1]


@pytest.mark.filterwarnings("ignore:repaired")
def test_a_flagged_pixel_between_the_rows_that_are_probed(monkeypatch):
    monkeypatch.setattr(line_integrals, "_PROBED_ROWS", 4)
    assert "pixels-repaired" in image(counted("u2", 2**16 - 1, np.s_[:, 5, 20], ["projections"]))[1]


@pytest.mark.parametrize("first", [0, 1])
def test_a_few_clipped_hits_are_no_marks(first):
    own = counted("u2")
    own.projections[np.arange(first, 60, 5), 3, np.arange(12) + 20] = 2**16 - 1
    assert "pixels-repaired" not in image(own)[1]


@pytest.mark.parametrize("flags", [(), pytest.param(("--outliers",), marks=pytest.mark.long)])
def test_a_watch_knows_the_marks(flags, tmp_path, monkeypatch):
    monkeypatch.setattr(incoming, "_SETTLE", 0.02)
    own = counted("u4", 2**32 - 1, GAPS["columns"], ["projections", "flats"])
    own.projections[GAPS["rows"]] = 2**32 - 1
    (folder := tmp_path / "scan").mkdir()
    tifffile.imwrite(folder / "flat.tif", own.flats[0])
    for view, frame in enumerate(own.projections):
        tifffile.imwrite(folder / f"p{view}.tif", frame)
    done = run("watch", folder, "-o", tmp_path / "x.npy", "--angles", "0:360", "--frames", 60, "--center", 24.7, *flags)
    assert "marked by the detector" in done.stderr
    assert ("only a preview" in done.stdout) == bool(flags)
    assert error(np.load(tmp_path / "x.npy"), image(counted("u4"), center=24.7)[0]) < 0.15


def test_normalize_knows_the_marks():
    own = counted("u4", 2**32 - 1, GAPS["columns"], ["projections", "flats"])
    with pytest.warns(UserWarning, match="marked by the detector"):
        assert error(preprocess.normalize(own.projections, own.flats), SOUND.projections / 2e4) < 0.01
