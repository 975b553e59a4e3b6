"""FITS: written by hand from the standard, and by astropy where it is compressed."""

import pickle
import sys

import numpy as np
import pytest

import tomogpu as tg
from tests.support.discs import DARK, DEGREES, FLAT, Y, counts, frames, miss
from tests.support.files import run

fits = pytest.importorskip("astropy.io.fits")
VIEWS = counts()


def by_hand(path, stored, **cards):
    sizes = {f"NAXIS{k}": size for k, size in enumerate(stored.shape[::-1], 1)}
    bits = 8 * stored.itemsize * (-1 if stored.dtype.kind == "f" else 1)
    cards = {"SIMPLE": "T", "BITPIX": bits, "NAXIS": stored.ndim} | sizes | cards
    header = "".join(f"{key:8}= {value:>20}".ljust(80) for key, value in cards.items()) + "END"
    data = stored.astype(stored.dtype.newbyteorder(">")).tobytes()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes((header + " " * (-len(header) % 2880)).encode() + data + bytes(-len(data) % 2880))
    return path


def unsigned(path, frame):
    return by_hand(path, (frame.astype(int) - 32768).astype("i2"), BZERO=32768)


@pytest.fixture
def folder(tmp_path):
    for k, frame in enumerate(2 * VIEWS):
        unsigned(tmp_path / "scan" / "tomo" / f"p_{k}.fits", frame)
    unsigned(tmp_path / "scan" / "open_beam" / "a_0.fits", 2 * FLAT)
    unsigned(tmp_path / "scan" / "dark" / "a_0.FIT", 2 * DARK)
    return tmp_path / "scan"


def test_a_folder_with_references_and_a_result_in_it(folder, fast_backend):
    frames("tomo/result.tif", [np.zeros((200, 5, 5), "f4")], folder)
    assert np.array_equal(pickle.loads(pickle.dumps(tg.load(folder).projections)), 2 * VIEWS)
    assert miss(tg.reconstruct(folder, angles="0:180", backend=fast_backend)) < 0.02


def test_angles_in_the_headers(tmp_path):
    for k in range(5):
        by_hand(tmp_path / f"p{k}.fits", FLAT.astype("f4"), ROT_ANG=f"{k * 1.5} / in degrees", THETA=7)
    assert np.rad2deg(tg.load(tmp_path).geometry.angles) == pytest.approx(1.5 * np.arange(5))


def test_a_folder_that_holds_copies_as_tiff_files(tmp_path):
    for name, series in {"p": VIEWS[:6], "flat": [FLAT]}.items():
        frames(name + "{}.tif", series, tmp_path)
        for k, frame in enumerate(series):
            unsigned(tmp_path / f"{name}{k}.fits", frame)
    scan = tg.load(tmp_path)
    assert (len(scan.projections), len(scan.flats)) == (6, 1)


def test_references_that_are_named(folder, tmp_path):
    (folder / "open_beam").rename(tmp_path / "elsewhere")
    assert miss(tg.reconstruct(folder, angles="0:180", flats=tmp_path / "elsewhere")) < 0.02


@pytest.mark.parametrize("damage", [lambda raw: raw[:3000], lambda raw: b"no image", lambda raw: raw[:100]])
def test_a_damaged_frame_is_named_and_can_be_dropped(folder, damage):
    (path := folder / "tomo" / "p_41.fits").write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=r"p_41\.fits"):
        tg.reconstruct(folder, angles="0:180")
    assert miss(tg.reconstruct(folder, angles="0:180", drop_views=[41])) < 0.06


@pytest.mark.parametrize(
    ("stored", "cards", "expected"),
    [
        (np.array([-(2**31), 0, 2**31 - 1], "i4"), {"BZERO": 2**31}, np.array([0, 2**31, 2**32 - 1], "u4")),
        (np.array([0, 128, 255], "u1"), {"BZERO": -128}, np.array([-128, 0, 127], "i1")),
        (np.array([-5, 0, 7], "i2"), {}, np.array([-5, 0, 7], "i2")),
        (np.array([-5, 0, 7], "i2"), {"BZERO": 10, "BSCALE": 0.5, "BLANK": 0}, np.array([7.5, np.nan, 13.5], "f4")),
        (np.array([-5, 0.25, 7], "f8"), {}, np.array([-5, 0.25, 7], "f8")),
    ],
)
def test_the_values_of_a_cube(stored, cards, expected, tmp_path):
    read = tg.load(by_hand(tmp_path / "a.fits", np.tile(stored, (1, 4, 2, 1)), **cards)).projections
    np.testing.assert_array_equal(read[:], np.tile(expected, (4, 2, 1)), strict=True)


STACKS = {
    "extensions.fits": lambda: [fits.PrimaryHDU(VIEWS[0]), *(fits.ImageHDU(frame) for frame in VIEWS[1:])],
    "numbered.fits": lambda: [fits.PrimaryHDU(), *(fits.ImageHDU(v, name=f"VIEW_{k}") for k, v in enumerate(VIEWS))],
    "cube.fits.gz": lambda: [fits.PrimaryHDU(VIEWS)],
    "tiles.fits.fz": lambda: [fits.PrimaryHDU(), fits.CompImageHDU(VIEWS)],
}


@pytest.mark.parametrize("name", STACKS)
def test_stacks_with_their_references_and_angles(name, tmp_path):
    more = {"FLAT": FLAT, "DARK": DARK, "ANGLES": DEGREES}
    fits.HDUList(STACKS[name]() + [fits.ImageHDU(data, name=key) for key, data in more.items()]).writeto(
        tmp_path / name
    )
    scan = tg.load(tmp_path)
    np.testing.assert_array_equal(scan.projections[5:70:9, 2:5], VIEWS[5:70:9, 2:5], strict=True)
    assert np.array_equal([scan.flats[0], scan.darks[0]], [FLAT, DARK])
    assert np.rad2deg(scan.geometry.angles) == pytest.approx(DEGREES)


def test_one_image_is_a_sinogram_and_one_of_several_is_named(tmp_path):
    fits.HDUList([fits.PrimaryHDU(Y[:, 3]), fits.ImageHDU(Y[:, 4], name="OTHER")]).writeto(path := tmp_path / "a.fits")
    assert np.array_equal(tg.load(path, dataset="other").projections, Y[:, 4])
    with pytest.raises(ValueError, match=r"--dataset.*PRIMARY"):
        tg.load(path)


def test_the_error_names_the_extra(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "astropy.io", None)
    assert "pip install 'tomogpu[fits]'" in run("info", folder).stderr
