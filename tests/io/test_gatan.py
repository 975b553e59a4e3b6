"""DigitalMicrograph files, as Nion Swift's own code writes them."""

import numpy as np
import pytest

import tomogpu as tg
from tests.support.discs import DEGREES, Y, miss

nion = pytest.importorskip("nionswift_plugin.DM_IO.dm3_image_utils")
STACK = np.random.default_rng(0).integers(0, 100, (12, 5, 7))


def entry(data, axes=(), tags=None, name="series"):
    """`axes` are the origin, the step and the unit of each, the fastest first."""
    kind = {"uint8": 6, "int8": 9}.get(data.dtype.name)  # the writer does not tell these two apart
    image = nion.ndarray_to_imagedatadict(np.ascontiguousarray(data.view("i1") if kind else data))
    image["DataType"] = kind or image["DataType"]
    image["Calibrations"] = {"Dimension": [dict(zip(("Origin", "Scale", "Units"), axis, strict=True)) for axis in axes]}
    return {"ImageData": image, "ImageTags": tags or {}, "Name": name}


def write(path, *entries):
    thumbnail = entry(np.zeros((4, 4), "i4"), name="small")
    tree = {"Bounds": (0, 0, 4, 4), "ImageList": [thumbnail, *entries], "Thumbnails": [{"ImageIndex": 0}]}
    with path.open("wb") as file:
        nion.parse_dm3.dm_write_header(file, int(path.suffix[-1]), tree)
    return path


@pytest.mark.parametrize("name", ["a.dm3", "a.dm4"])
@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"])
def test_values_tilts_and_pixel_size(name, dtype, tmp_path):
    axes = (0.0, 0.5, "µm"), (0.0, 0.25, "µm"), (5.0, 10.0, "deg")
    scan = tg.load(write(tmp_path / name, entry(STACK.astype(dtype), axes)))
    np.testing.assert_array_equal(scan.projections[:], STACK.astype(dtype), strict=True)
    assert np.rad2deg(scan.geometry.angles) == pytest.approx(range(-50, 70, 10))
    assert (scan.geometry.pixel_size, scan.unit) == ((0.25, 0.5), "um")


def test_uneven_tilts_whose_tags_are_sorted_as_texts(tmp_path):
    listed = {str(k): k**1.5 for k in sorted(range(12), key=str)}
    tags = {"Meta Data": {"Dimension info": {"2": {"Data": listed, "Label": "Tilt angle (deg)"}}}}
    scan = tg.load(write(tmp_path / "a.dm4", entry(STACK.astype("f4"), tags=tags)))
    assert np.rad2deg(scan.geometry.angles) == pytest.approx(np.arange(12) ** 1.5)
    assert scan.unit is None


def test_a_folder_with_a_file_for_each_tilt(tmp_path, fast_backend):
    for k, (frame, tilt) in enumerate(zip(Y, DEGREES, strict=True)):
        tags = {"Microscope Info": {"Stage Position": {"Stage Alpha": float(tilt)}}}
        write(tmp_path / f"tilt_{k}.dm3", entry(frame, [(0.0, 2.0, "nm")] * 2, tags))
    assert miss(2 * tg.reconstruct(tmp_path, backend=fast_backend)) < 0.02


def test_one_of_several_images_in_another_order(tmp_path):
    stored = STACK.swapaxes(0, 1).astype("u2")
    path = write(tmp_path / "a.dm4", entry(stored, name="HAADF"), entry(0 * stored, name="BF"))
    assert np.array_equal(tg.load(path, dataset="HAADF", layout="row,view,column").projections, STACK)
    with pytest.raises(ValueError, match=r"--dataset.*HAADF"):
        tg.load(path)


def test_complex_numbers_are_refused(tmp_path):
    with pytest.raises(ValueError, match="complex"):
        tg.load(write(tmp_path / "a.dm3", entry(STACK.astype("c8"))))


@pytest.mark.parametrize("name", ["a.dm3", "a.dm4"])
def test_a_damaged_file_gives_frames_or_a_message(name, tmp_path):
    raw = write(path := tmp_path / name, entry(STACK[:3, :2].astype("u2"), [(0.0, 2.0, "deg")] * 3)).read_bytes()
    random = np.random.default_rng(0)
    refused = 0
    for k in range(200):
        damaged = bytearray(raw[: random.integers(len(raw))] if k % 4 == 0 else raw)
        for place in random.integers(len(damaged), size=2 * bool(k % 4)) if damaged else ():
            damaged[place] = random.integers(256)
        (path := tmp_path / f"{k}{name}").write_bytes(damaged)
        try:
            assert np.asarray(tg.load(path).projections).nbytes < len(raw)
        except ValueError as error:
            assert path.name in str(error)
            refused += 1
    assert refused > 100
