import json
import subprocess
import sys

import h5py
import numpy as np
import pytest
import tifffile
from skimage.io import imread

import tomogpu as tg
from tests.support.files import BEAM, exchange_file, run

NAMES = ["x.tif", "x.h5", "x.mrc", "x.ome.zarr", "x.npy", "slices"]


def opened(path):
    """Return the values, the voxel size in µm as (z, y, x), and the record, by each format's own library."""
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["volume"][...], file["volume"].attrs["element_size_um"], json.loads(file["record"][()])
    if path.suffix == ".zarr":
        import zarr

        group = zarr.open_group(path, mode="r")
        (image,) = group.attrs["multiscales"]
        assert [axis["unit"] for axis in image["axes"]] == ["millimeter"] * 3
        scale = image["datasets"][0]["coordinateTransformations"][0]["scale"]
        return group["0"][...], np.multiply(scale, 1000), json.loads((path / "tomogpu.json").read_text())
    if path.suffix in (".mrc", ".npy"):
        record = json.loads(path.with_name(path.name + ".json").read_text())
        if path.suffix == ".npy":
            return np.load(path), np.multiply(record["voxel_size"], 1000), record
        import mrcfile

        with mrcfile.open(path) as file:
            return file.data.copy(), np.divide(file.voxel_size.item()[::-1], 1e4), record
    files = sorted(path.glob("*.tif")) if path.is_dir() else [path]
    with tifffile.TiffFile(files[0]) as file:
        tags = file.imagej_metadata or file.shaped_metadata[0]
        assert tags["unit"] == "mm"
        sides = 1000 * np.array([tags["spacing"], *np.reciprocal(file.pages[0].resolution[::-1])])
    return (
        tifffile.imread(files),
        sides,
        json.loads((path / "tomogpu.json").read_text() if path.is_dir() else tags["Info"]),
    )


@pytest.mark.parametrize("name", [*NAMES, "big.tif"])
@pytest.mark.parametrize("options", [{}, {"method": "dart", "levels": [0, 3], "iterations": 1}])
@pytest.mark.filterwarnings("ignore:the labels do not explain")
def test_each_format_opens_in_its_own_library(name, options, tmp_path, monkeypatch):
    if name == "big.tif":
        monkeypatch.setattr("tomogpu.io.writers.tiff._CLASSIC_TIFF_BYTES", 0)
    scan, settings = (
        exchange_file(tmp_path / "scan.h5"),
        {"center": 21, "pixel_size": (0.02, 0.01), "unit": "mm", **options},
    )
    tg.reconstruct(scan, out=tmp_path / name, **settings | {"size": 8})
    with pytest.raises(FileExistsError):
        tg.reconstruct(scan, out=tmp_path / name, **settings)
    result = tg.reconstruct(scan, out=tmp_path / name, overwrite=True, **settings)
    values, sides, record = opened(tmp_path / name)
    assert np.array_equal(values, result.labels if options else result)
    assert sides == pytest.approx([20, 10, 10])
    assert (record["tomogpu"], record["geometry"]["center"]) == (tg.__version__, 21)
    assert record["geometry"]["angles"] == pytest.approx(BEAM.angles)
    assert not list(tmp_path.glob(".*"))


def test_the_scan_and_other_folders_are_never_replaced(tmp_path):
    scan = exchange_file(tmp_path / "scan.h5")
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/notes.txt").touch()
    assert "holds the scan itself" in run("reconstruct", scan, "-o", scan, "--overwrite").stderr
    (tmp_path / "frames").mkdir()
    for view in range(3):
        tifffile.imwrite(tmp_path / f"frames/p{view}.tif", np.ones((2, 5)))
    assert (
        "the scan itself"
        in run("reconstruct", tmp_path / "frames", "-o", tmp_path / "frames/p1.tif", "--overwrite").stderr
    )
    assert "holds other files" in run("reconstruct", scan, "-o", tmp_path / "mine", "--overwrite").stderr


FULL_DISK = """
import resource, sys, numpy as np, tomogpu as tg
from pathlib import Path
from tomogpu.io import volumes
import h5py, mrcfile, tifffile, zarr
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
for name in sys.argv[1:]:
    try:
        volumes.save(Path(name), np.random.rand(4, 64, 64).astype("f4"), tg.Grid((4, 64, 64)), "mm", {})
    except OSError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it limits the size of files, as POSIX can")
def test_a_full_disk_leaves_nothing(tmp_path):
    done = subprocess.run([sys.executable, "-Bc", FULL_DISK, *NAMES], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert [line.split(":")[0] for line in done.stdout.splitlines()] == [f"cannot write {name}" for name in NAMES]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("slices", "panels"), [("0:4", 4), ("1", 2)])
def test_preview(slices, panels, tmp_path):
    run("reconstruct", exchange_file(tmp_path / "scan.h5"), "-o", tmp_path / "x.tif", "--slices", slices, "--preview")
    assert imread(tmp_path / "x.png").shape[1] == 420 * panels
