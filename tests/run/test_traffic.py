"""How often a scan is decoded, and what travels to a GPU and back."""

import os
import re

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile

import tomogpu as tg
from tests.support.cases import GEOMETRIES, error, turn
from tests.support.discs import exchange, frames
from tests.support.files import run, simulated
from tomogpu.io import chunks, hdf5, tiff
from tomogpu.run import scratch

COUNTS = np.round(9000 * np.exp(-simulated("stack", 40, 48, photons=1e4).projections)).astype(np.uint16)
SETTINGS = {"angles": "0:360", "flats": 9000, "rings": True, "outliers": True}


def compressed(path, **options):
    with h5py.File(exchange(path, data=None, data_white=None, data_dark=None, theta=None), "r+") as file:
        file.create_dataset("exchange/data", data=COUNTS, **options)
    return path


@pytest.fixture
def decoded(monkeypatch):
    """The number of frames that each read of a file took."""
    counts = []
    for kind in (tiff.TiffFrames, hdf5.LazyDataset):
        monkeypatch.setattr(kind, "_read", lambda *a, read=kind._read: counts.append(len(a[1])) or read(*a))
    return counts


@pytest.mark.parametrize(
    ("more", "passes"), [({"memory": "400kB"}, 1), ({}, 1), ({"memory": "400kB", "slices": slice(9, 40)}, 3)]
)
@pytest.mark.parametrize("form", ["tiff", "hdf5"])
def test_each_frame_is_decoded_once(form, more, passes, decoded, tmp_path):
    frames("scan/p{}.tif", COUNTS, tmp_path, compression="zlib")
    path = (
        tmp_path / "scan" if form == "tiff" else compressed(tmp_path / "a.h5", chunks=(3, 48, 48), compression="gzip")
    )
    before = set(tmp_path.iterdir())
    x = tg.reconstruct(path, out=tmp_path / "x.tif", **SETTINGS, **more)
    assert len(COUNTS) <= sum(decoded) <= passes * len(COUNTS) + 9 * (passes > 1)  # the faulty pixels are sought in 9
    assert set(tmp_path.iterdir()) - before == {tmp_path / "x.tif"}
    whole = tg.reconstruct(tg.Scan(projections=COUNTS, center_known=False), **SETTINGS)
    assert error(np.asarray(x), whole[more.get("slices", slice(None))]) < 1e-5


def test_the_scratch_folder(tmp_path, monkeypatch):
    (folder := tmp_path / "fast").mkdir()
    command = "reconstruct", compressed(tmp_path / "a.h5", compression="gzip"), "--angles", "0:360", "--overwrite"
    command += "-o", tmp_path / "x.npy", "--scratch"
    done = run(*command, folder)
    assert f"kept in {folder}" in done.stdout
    assert re.search(r"took [\d.]+ s: .*reading [\d.]+ s, preparing [\d.]+ s, solving [\d.]+ s, writing", done.stdout)
    assert not list(folder.iterdir())
    assert "which is no folder" in run(*command, tmp_path / "missing").stderr
    kept = np.load(tmp_path / "x.npy")
    monkeypatch.setattr(scratch, "_SHARE_OF_DISK", 0)
    assert "decodes them again" in run(*command, folder).stderr
    assert np.array_equal(np.load(tmp_path / "x.npy"), kept)


@pytest.mark.parametrize(
    "options",
    [{"compression": "gzip", "shuffle": True}, *(getattr(hdf5plugin, name)() for name in ("Blosc", "LZ4", "Zstd"))],
)
def test_our_own_decoding_of_chunks(options, tmp_path):
    with h5py.File(compressed(tmp_path / "a.h5", chunks=(3, 10, 20), **options)) as file:
        out = np.zeros((30, 22, 48), np.uint16)
        assert chunks.read_block(file["exchange/data"], slice(10, 40), slice(5, 27), out)
    assert np.array_equal(out, COUNTS[10:, 5:27])


def test_a_raw_frame_that_is_written_anew_is_parsed_anew(tmp_path):
    frames("p{}.tif", COUNTS, tmp_path)
    assert np.array_equal((stored := tg.load(tmp_path).projections)[:, 3:40:2], COUNTS[:, 3:40:2])
    tifffile.imwrite(tmp_path / "p1.tif", COUNTS[0], description="longer" * 50)
    assert np.array_equal(stored[1], COUNTS[0])


@pytest.mark.cuda
@pytest.mark.parametrize(
    ("name", "method", "more"),
    [
        ("stack", "fbp", {"memory": "3MB"}),
        ("stack", "dfi", {"rings": True}),
        ("cone", "fbp", {"rings": True, "outliers": True}),
    ],
)
def test_counts_go_up_once_and_the_volume_comes_down_once(name, method, more, device, tmp_path, monkeypatch):
    scan = simulated(name, 200, 48, photons=1e4)
    np.save(tmp_path / "a.npy", counts := np.round(9000 * np.exp(-scan.projections)).astype(np.uint16))
    scan = tg.Scan(
        projections=tg.load(tmp_path / "a.npy").projections, geometry=scan.geometry, flats=np.full((1, 48, 48), 9000)
    )
    x = np.asarray(tg.reconstruct(scan, method, tmp_path / "x.npy", backend="cuda", **more))
    assert 2 <= sum(device.log.uploads) / counts.size <= 2.2
    means = 4 * 52 * counts[0].size if "rings" in more else 0  # stripes are found in 48 groups of views and 4 ends
    examined = 2 * 4 * counts[:, 0].size if "rings" in more else 0  # noise may look like a stripe in a row or two
    assert x.nbytes <= sum(device.log.downloads) - means < 1.1 * x.nbytes + examined
    assert {"line_integrals", "mend"} <= {kernel for kernel, *_ in device.log.launches}
    assert error(x, tg.reconstruct(scan, method, **more)) < 1e-3


@pytest.mark.cuda
def test_the_next_slab_goes_up_while_the_last_one_computes(device, tmp_path):
    scan = tg.Scan(projections=COUNTS, geometry=GEOMETRIES["stack"](turn(40), 48), flats=np.full((1, 48, 48), 9000))
    tg.reconstruct(scan, out=tmp_path / "x.npy", backend="cuda", memory="600kB")
    log = device.log.queue
    (compute,) = {stream for kind, name, stream in log if "back_project" in name}
    (up,), (down,) = (
        {s for kind, name, s in log if kind == way and s != compute and name == "pinned"}
        for way in ("upload", "download")
    )
    assert len({compute, up, down}) == 3
    kinds = "".join(
        {("launch", compute): "k", ("upload", up): "u", ("wait", compute): "w"}.get((kind, s), "")
        for kind, name, s in log
        if kind != "launch" or "back_project" in name
    )
    slabs = kinds.count("k")
    assert slabs > 2
    assert kinds.count("ku") == slabs - 1  # no wait for the device lies between a back projection and the next upload


@pytest.mark.cuda
@pytest.mark.parametrize("share", [3, 0.7])
def test_fbp_of_a_host_array_moves_the_volume_once(share, device):
    A, y = tg.Projector((scan := simulated("cone", 24, 48)).geometry, backend="cuda"), scan.projections
    device.memory.capacity = device.memory.used + int(share * 4 * 48**3)
    device.log.downloads.clear()
    x = tg.fbp(A, y)
    assert sum(device.log.downloads) < 1.01 * x.nbytes
    assert error(x, tg.fbp(tg.Projector(scan.geometry), y)) < 1e-4
    y[5, 24, 3] = np.nan
    with pytest.raises(ValueError, match=r"\(5, 24, 3\)"):
        tg.fbp(A, y)


def test_deep_chunks_are_decoded_once_for_a_few_slices(decoded, tmp_path):
    tg.reconstruct(compressed(tmp_path / "a.h5", chunks=(20, 48, 48), compression="lzf"), slices=slice(8), **SETTINGS)
    assert sum(decoded) == len(COUNTS)


@pytest.mark.filterwarnings("ignore:views 33 had no beam")
@pytest.mark.parametrize("compression", ["zlib", None])
def test_a_damaged_frame_can_be_left_out(compression, tmp_path):
    frames("p{}.tif", COUNTS, tmp_path, compression=compression)
    choices = {"views": slice(0, 40, 2)}, {"drop_views": [33]}
    wanted = [tg.reconstruct(tmp_path, center=24, **SETTINGS, **choice) for choice in choices]
    os.truncate(tmp_path / "p33.tif", 500)
    for choice, x in zip(choices, wanted, strict=True):
        assert error(tg.reconstruct(tmp_path, center=24, **SETTINGS, **choice), x) < 1e-3
    with pytest.raises(ValueError, match=r"view 33: .*p33\.tif"):
        tg.reconstruct(tmp_path, drop_views=[3], **SETTINGS)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dtype", [bool, np.longdouble])
def test_rare_types_go_through_scratch(dtype, tmp_path):
    counts = np.where(COUNTS.min() + 200 < COUNTS, COUNTS, 0).astype(dtype)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("exchange/data", data=counts, compression="gzip")
        file["exchange/data_white"], file["exchange/data_dark"] = (np.full((2, 48, 48), n, dtype) for n in (9000, 0))
    x = tg.reconstruct(tmp_path / "a.h5", angles="0:360", center=24, scratch=tmp_path)
    scan = tg.Scan(projections=counts.astype(float), flats=np.full((1, 48, 48), float(dtype(9000))))
    assert np.allclose(x, tg.reconstruct(scan, angles="0:360", center=24), atol=1e-6)


@pytest.mark.cuda
def test_flats_may_lie_on_the_gpu():
    import cupy

    scan, flats = tg.Scan(projections=COUNTS), np.full((48, 48), 9000)
    assert np.array_equal(*(tg.reconstruct(scan, angles="0:360", flats=f) for f in (flats, cupy.asarray(flats))))
    assert np.array_equal(*(tg.preprocess.normalize(COUNTS, f) for f in (flats, cupy.asarray(flats))))
