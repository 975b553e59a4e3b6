"""A scan in Zarr, Dask or HDF5 arrays, and a volume into a caller's array."""

import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import distance, error, turn
from tomogpu.io.lent import LentVolume
from tomogpu.simulate import Ellipsoid, project_exactly

SHAPES = [Ellipsoid(0.03, (0, 0, 0), (13, 11, 30)), Ellipsoid(0.03, (4, 3, 2), 4)]
STACK = tg.ParallelBeam(turn(40, np.pi), (12, 32))
CONE = tg.ConeBeam(turn(40), (12, 32), source_axis=90, source_detector=90)


def scan_of(beam=STACK, wrap=lambda frames: frames):
    counts = np.round(100 + 9000 * np.exp(-project_exactly(SHAPES, beam))).astype("u2")
    flats = np.full((3, *beam.detector_shape), 9100, "u2")
    return tg.Scan(projections=wrap(counts), flats=wrap(flats), darks=wrap(flats[0] - 9000), geometry=beam)


@pytest.fixture(params=["zarr", "dask", "hdf5"])
def wrap(request, tmp_path):
    import dask.array
    import zarr

    with h5py.File(tmp_path / "scan.h5", "w") as file:
        yield {
            "zarr": lambda a: zarr.array(a, chunks=(7, 5, 32)[-a.ndim :]),
            "dask": lambda a: dask.array.from_array(a, (7, 5, 16)[-a.ndim :]),
            "hdf5": lambda a: file.create_dataset(str(len(file)), data=a, compression="gzip"),
        }[request.param]


@pytest.mark.parametrize(
    ("beam", "settings"),
    [
        (STACK, {"rings": True, "views": slice(1, None, 2), "center": "auto"}),
        (STACK, {"method": "sirt", "iterations": 2, "slices": slice(3, 8)}),
        (CONE, {"drop_views": [3], "memory": "300kB"}),
        (tg.ParallelBeam(turn(40, np.pi), 32), {}),
    ],
)
def test_a_lazy_scan_gives_the_volume_of_its_values(beam, settings, wrap):
    assert np.array_equal(tg.reconstruct(scan_of(beam, wrap), **settings), tg.reconstruct(scan_of(beam), **settings))


def test_a_lazy_scan_is_known_by_its_values(wrap, tmp_path):
    scan = scan_of(wrap=wrap)
    tg.reconstruct(scan, out=tmp_path / "x.npy")
    before = (tmp_path / "x.npy").stat().st_mtime_ns
    tg.reconstruct(scan_of(), out=tmp_path / "x.npy", resume=True)
    assert (tmp_path / "x.npy").stat().st_mtime_ns == before


def test_a_zarr_scan_is_not_overwritten(tmp_path):
    import zarr

    stored = zarr.create_array(tmp_path / "scan.zarr", data=scan_of().projections)
    with pytest.raises(ValueError, match="holds the scan itself"):
        tg.reconstruct(tg.Scan(projections=stored, geometry=STACK), out=tmp_path / "scan.zarr", overwrite=True)


@pytest.fixture(params=["array", "map", "zarr", "hdf5"])
def empty(request, tmp_path):
    import zarr

    with h5py.File(tmp_path / "out.h5", "w") as file:
        yield {
            "array": np.zeros,
            "map": lambda shape, dtype: np.lib.format.open_memmap(tmp_path / "out.npy", "w+", dtype, shape),
            "zarr": lambda shape, dtype: zarr.zeros(shape, dtype=dtype, chunks=(5, *shape[1:])),
            "hdf5": lambda shape, dtype: file.create_dataset("volume", shape, dtype),
        }[request.param]


@pytest.mark.parametrize(
    ("beam", "settings"),
    [
        (CONE, {"memory": "150kB"}),
        (STACK, {"dtype": "uint16"}),
        (STACK, {"center": "15:16:0.5"}),
        (tg.ParallelBeam(turn(40, np.pi), 32), {"method": "cgls"}),
    ],
)
def test_the_volume_goes_into_an_array(beam, settings, empty, tmp_path):
    expected = tg.reconstruct(scan_of(beam), out=tmp_path / "x.npy", **settings)
    out = empty(expected.shape, expected.dtype)
    assert tg.reconstruct(scan_of(beam), out=out, preview=tmp_path / "x.png", **settings) is out
    assert np.array_equal(out[...], np.asarray(expected))


def test_labels_go_into_an_array(empty):
    settings = {"method": "dart", "levels": [0, 0.03, 0.06], "iterations": 1}
    expected, out = tg.reconstruct(scan_of(), **settings), empty((12, 32, 32), "u1")
    found = tg.reconstruct(scan_of(), out=out, **settings)
    assert found.labels is out
    assert np.array_equal(out[...], expected.labels)
    assert np.array_equal(np.asarray(found.image), expected.image)


def test_an_array_of_the_backend_takes_the_volume(fast_backend):
    out = tg.Projector(STACK, backend=fast_backend).xp.zeros((12, 32, 32), np.float32)
    tg.reconstruct(scan_of(), out=out, backend=fast_backend)
    assert error(out.tolist(), tg.reconstruct(scan_of())) < 1e-4


def test_a_second_handle_of_the_scan_is_refused(tmp_path):
    y, beam = np.ones((32, 32, 32), "f4"), tg.ParallelBeam(turn(32), (32, 32))
    np.save(tmp_path / "y.npy", y)
    import zarr

    zarr.create_array(tmp_path / "y.zarr", data=y)
    with h5py.File(tmp_path / "y.h5", "w") as file:
        file["y"] = y
        for handle in (
            lambda: file["y"],
            lambda: np.load(tmp_path / "y.npy", "r+"),
            lambda: zarr.open(tmp_path / "y.zarr"),
        ):
            with pytest.raises(ValueError, match="holds the scan itself"):
                tg.reconstruct(tg.Scan(projections=handle(), geometry=beam, logged=True), out=handle())
    with pytest.raises(ValueError, match="holds the scan itself"):
        tg.reconstruct(tmp_path / "y.npy", out=np.load(tmp_path / "y.npy", "r+"), angles="0:360")


def test_tensors_serve_as_both():
    torch = pytest.importorskip("torch")
    scan = scan_of(wrap=lambda frames: torch.tensor(frames.astype("f4")))
    assert error(tg.reconstruct(scan, out=torch.zeros(12, 32, 32)), tg.reconstruct(scan_of())) < 1e-5


def test_a_store_gets_a_few_chunks_at_a_time():
    import zarr

    out, slices = zarr.zeros((300, 200, 300), chunks=(128, 128, 128), dtype="u1"), np.ones((9, 200, 300), "u1")
    tracemalloc.start()
    LentVolume(out).write(124, slices)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 128**3
    assert np.array_equal(np.flatnonzero(out[:].all(axis=(1, 2))), range(124, 133))


def test_an_array_that_cannot_take_the_volume_is_refused():
    scan = tg.Scan(projections=np.ones((32, 32, 32), "f4"), geometry=tg.ParallelBeam(turn(32), (32, 32)), logged=True)
    with pytest.raises(ValueError, match="holds the scan itself"):
        tg.reconstruct(scan, out=scan.projections[::-1])
    import dask.array

    for out, cause in [
        (np.zeros((12, 32, 31)), r"shape \(12, 32, 31\), but the volume has \(12, 32, 32\)"),
        (np.zeros((12, 32, 32), "u2"), "pass dtype="),
        (np.broadcast_to(0.0, (12, 32, 32)), "read-only"),
        (dask.array.zeros((12, 32, 32)), "stores the slices"),
        ([], "must be a path"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            tg.reconstruct(scan_of(), out=out)
    with pytest.raises(ValueError, match="towards a file"):
        tg.reconstruct(scan_of(), out=np.zeros((12, 32, 32)), resume=True)


def test_both_keep_to_the_budget(tmp_path):
    beam = tg.ParallelBeam(turn(128, np.pi), (768, 128))
    row = project_exactly([Ellipsoid(0.01, (5, 0), 40)], tg.ParallelBeam(beam.angles, 128))
    import zarr

    stored = zarr.array(np.repeat(row[:, None], 768, axis=1), chunks=(8, 32, 128))
    out = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", "f4", (768, 128, 128))
    tg.reconstruct(scan := tg.Scan(projections=stored, geometry=beam, logged=True), out=out, memory="32MB")
    tracemalloc.start()
    tg.reconstruct(scan, out=out, memory="32MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.05 * 32e6 < min(out.nbytes, stored.nbytes)
    assert out[::50, 64, 69] == pytest.approx(0.01, rel=0.02)


LARGE = """
import resource, numpy as np, zarr, tomogpu as tg
beam = tg.ParallelBeam(np.arange(1024) * np.pi / 1024, (256, 1024))
scan = tg.Scan(projections=zarr.open_array("scan.zarr", mode="r"), geometry=beam, logged=True)
tg.reconstruct(tg.Scan(projections=scan.projections[:, :4], logged=True), angles=beam.angles)
before = int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize()
tg.reconstruct(scan, out=np.lib.format.open_memmap("out.npy", "w+", "f4", (256, 1024, 1024)), memory="500MB")
print(1024 * int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0]) - before)
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak of memory from /proc")
def test_a_gigabyte_goes_from_zarr_into_a_memory_map_within_the_budget(tmp_path):
    angles = turn(1024, np.pi)
    y = project_exactly([Ellipsoid(1e-3, (30, 0), 400), Ellipsoid(1e-3, (99, 80), 50)], tg.ParallelBeam(angles, 1024))
    import zarr

    stored = zarr.create_array(tmp_path / "scan.zarr", shape=(1024, 256, 1024), chunks=(16, 64, 1024), dtype="f4")
    plain = np.lib.format.open_memmap(tmp_path / "scan.npy", "w+", "f4", stored.shape)
    for k in range(0, 1024, 16):
        stored[k : k + 16] = plain[k : k + 16] = y[k : k + 16, None] * np.linspace(0.5, 1, 256, dtype="f4")[:, None]
    del plain
    done = subprocess.run([sys.executable, "-c", LARGE], cwd=tmp_path, capture_output=True, text=True, check=True)
    print("bytes beyond those at the start:", done.stdout)
    assert int(done.stdout) < 500e6
    settings = {"angles": angles, "center": 511.5, "log": False, "memory": "500MB"}
    expected, found = (
        tg.reconstruct(tmp_path / "scan.npy", out=tmp_path / "x.npy", **settings),
        np.load(tmp_path / "out.npy", "r"),
    )
    assert all(np.array_equal(found[z], expected[z]) for z in range(256))


@pytest.mark.parametrize("beam", [STACK, CONE])
def test_a_whole_mask_serves_some_slices(beam):
    mask = distance(tg.Grid((12, 32, 32))) ** 2 < 220 + 9 * np.arange(12)[:, None, None]
    settings = {"method": "sirt", "iterations": 3, "mask": mask}
    whole, some = (
        tg.reconstruct(scan_of(beam), **settings),
        tg.reconstruct(scan_of(beam), slices=slice(4, 7), **settings),
    )
    assert np.array_equal(some != 0, mask[4:7])
    assert error(some, whole[4:7]) < 0.02
    flat = tg.reconstruct(scan_of(beam), slices=slice(4, 7), **settings | {"mask": mask[0]})
    assert np.array_equal(flat != 0, mask[[0] * 3])
    with pytest.raises(ValueError, match="mask has 11 slices, but the grid has 3, of 12 in all"):
        tg.reconstruct(scan_of(beam), slices=slice(4, 7), **settings | {"mask": mask[1:]})
