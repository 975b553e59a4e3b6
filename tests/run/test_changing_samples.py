"""A baseline, and time series."""

import tracemalloc

import h5py
import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter

import tomogpu as tg
from tests.support.cases import distance, error, turn
from tests.support.files import run
from tests.support.ordinary import told
from tomogpu.simulate import Ellipsoid, project_exactly, rasterize


def part(seed, shift=(0, 0, 0), degrees=0.0, size=96):
    """Return a random part's shapes, moved as a whole, and a pore within it."""
    random, angle = np.random.default_rng(seed), np.deg2rad(degrees)
    matrix = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
    shapes = [(1, (0, 0, 0), size * np.r_[random.uniform(0.3, 0.42, 2), 0.5], random.uniform(0, 3))]
    for k in range(14):
        place = size * random.uniform(0.12, 0.24) * np.array([np.cos(0.4 * k), np.sin(0.4 * k), 0])
        shapes.append(
            (random.choice([-0.5, 0.6, 1.5]), place, size * random.uniform(0.015, 0.05, 3), random.uniform(0, 3))
        )
    shapes.append((-1, size * np.r_[random.uniform(-0.03, 0.03, 2), 0], size * random.uniform(0.02, 0.04), 0))
    *body, pore = (Ellipsoid(2 * v / size, matrix @ at + shift, r, a + angle) for v, at, r, a in shapes)
    return body, pore


def scan_of(shapes, beam, photons=1e5):
    y = tg.simulate.poisson_noise(project_exactly(shapes, beam), photons, seed=0)
    return tg.Scan(projections=y, geometry=beam, logged=True)


FEW = tg.ParallelBeam(turn(24, np.pi), 96)
GRID = tg.Grid((96, 96))
SEEDS = pytest.mark.parametrize("seeds", [range(2), pytest.param(range(100, 130), marks=pytest.mark.long)], ids=str)


@SEEDS
def test_a_new_pore_is_found_from_few_views(seeds):
    ratios = []
    for seed in seeds:
        body, pore = part(seed)
        truth, scan = rasterize([*body, pore], GRID, samples=4), scan_of([*body, pore], FEW)
        x, warned = told(scan, "tv", baseline=rasterize(body, GRID, samples=4))
        assert not warned
        ratios.append(error(x, truth) / error(told(scan, "tv")[0], truth))
    print("of tv's error: median", np.median(ratios), "worst", max(ratios))
    assert max(ratios) < 0.4


@SEEDS
def test_a_baseline_that_lies_elsewhere_gives_no_false_pore(seeds):
    for seed in seeds:
        random = np.random.default_rng([seed, 1])
        body, pore = part(seed, (*random.uniform(-3, 3, 2), 0), random.uniform(-3, 3))
        x, warned = told(scan_of([*body, pore], FEW), "tv", baseline=rasterize(part(seed)[0], GRID, samples=4))
        assert not warned
        assert np.abs(gaussian_filter(x - rasterize([*body, pore], GRID, samples=4), 1)).max() * 48 < 0.25, seed


def test_a_volume_is_registered_along_its_axis_too(fast_backend):
    beam = tg.ConeBeam(turn(10), (44, 36), source_axis=120, source_detector=120)
    grid, (body, pore) = tg.Projector(beam).grid, part(0, (1, -1.5, 2), 2, 36)
    baseline = rasterize(part(0, size=36)[0], grid, samples=2)
    x = tg.reconstruct(scan_of([*body, pore], beam), baseline=baseline, iterations=10, backend=fast_backend)
    truth = rasterize([*body, pore], grid, samples=2)
    assert error(x, truth) < 0.25 * error(baseline, truth)


@pytest.mark.parametrize("other", ["part", "level", "mirror"])
def test_a_baseline_that_does_not_fit_is_named(other):
    own = rasterize(part(0)[0], GRID)
    baseline = {"part": rasterize(part(1)[0], GRID), "level": 1.1 * own, "mirror": own[::-1]}[other]
    assert "baseline-misfit" in told(scan_of(part(0)[0], FEW), "tv", baseline=baseline, iterations=1)[1]


def test_a_baseline_from_a_file_and_by_slabs(tmp_path):
    (body, pore), settings = part(0, size=40), {"iterations": 20, "bounds": (0, None)}
    before, after = (tg.ParallelBeam(turn(views, np.pi), (48, 40)) for views in (90, 12))
    baseline = tg.reconstruct(scan_of(body, before, 1e7), out=tmp_path / "before.tif", dtype="uint16")
    scan = scan_of([*body, pore], after)
    x = tg.reconstruct(scan, out=tmp_path / "x.npy", baseline=tmp_path / "before.tif", memory="4MB", **settings)
    hole = distance(tg.Projector(after).grid, pore.center) < 1
    assert np.asarray(x)[hole].mean() < 0.7 * 2 / 40
    assert error(x, rasterize([*body, pore], tg.Projector(after).grid, samples=2)) < 0.1
    for more, cause in [
        ({"baseline": baseline[:, 1:]}, "baseline has shape"),
        ({"baseline": tmp_path / "before.tif", "voxel_size": 0.9}, "baseline's voxels"),
        ({"baseline": baseline, "method": "mlem"}, "may be negative"),
        ({"baseline": tmp_path / "x.npy", "out": tmp_path / "x.npy", "overwrite": True}, "another input"),
    ]:
        with pytest.raises(ValueError, match=cause):
            tg.reconstruct(scan, **more)


def turning(times, views=24, detector=(3, 32)):
    """Return a scan of so many half turns, in each of which a pore is larger."""
    beam = tg.ParallelBeam(np.arange(times * views) * np.pi / views, detector, center=(detector[1] - 1) / 2 + 1)
    parts = (tg.Projector(beam).subset(slice(t * views, (t + 1) * views)).geometry for t in range(times))
    body = [Ellipsoid(0.04, (0, 0), (12, 10)), Ellipsoid(0.04, (-5, 3), 3)]
    y = [project_exactly([*body, Ellipsoid(-0.04, (4, -2), 1 + 3 * t / times)], own) for t, own in enumerate(parts)]
    return tg.Scan(projections=np.concatenate(y), geometry=beam, logged=True)


def test_each_volume_is_that_of_its_views(fast_backend):
    scan = turning(5)
    series = tg.reconstruct(scan, time_window=24, time_step=12, backend=fast_backend)
    assert series.shape == (9, 3, 32, 32)
    for time in 0, 3, 8:
        assert error(series[time], told(scan, views=slice(12 * time, 12 * time + 24))[0]) < 1e-4


def test_a_series_is_calibrated_once(tmp_path):
    scan = turning(5)
    np.save(tmp_path / "y.npy", scan.projections)
    words = "--angles", "0:900", "--time-window", 24, "--method", "sirt", "--iterations", 3, "--preview"
    done = run("reconstruct", tmp_path / "y.npy", "-o", tmp_path / "x.npy", *words)
    assert "5 x 3 x 32 x 32" in done.stdout
    assert "Warning" not in done.stderr
    assert error(np.load(tmp_path / "x.npy"), tg.reconstruct(scan, "sirt", iterations=3, time_window=24)) < 0.01


@pytest.mark.parametrize("name", ["x.zarr", "x.h5", "x.tif"])
def test_a_series_resumes_and_opens_with_its_time_axis(name, tmp_path):
    scan, path, made = turning(6, detector=(3, 72)), tmp_path / name, []

    def stop(event):
        made.extend([event.done] if event.name == "series" and event.done else [])
        assert event.name != "series" or event.share == pytest.approx(event.done / event.total, abs=1e-5)
        if made == [1, 2]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tg.reconstruct(scan, out=path, time_window=24, on_event=stop)
    made.append(0)
    series = tg.reconstruct(scan, out=path, time_window=24, resume=True, on_event=stop)
    assert made == [1, 2, 0, 1, 2, 3, 4]
    expected = tg.reconstruct(scan, time_window=24)
    assert np.array_equal(series, expected)
    assert np.array_equal(series[1:3, 2], expected[1:3, 2])
    if name == "x.zarr":
        import zarr

        group = zarr.open_group(path, mode="r")
        assert [axis["type"] for axis in group.attrs["multiscales"][0]["axes"]] == ["time", *["space"] * 3]
        assert np.array_equal(group["0"][:], expected)
        assert group["1"].shape == (6, 2, 36, 36)
    elif name == "x.h5":
        with h5py.File(path) as file:
            assert [axis.label for axis in file["volume"].dims] == list("tzyx")
            assert np.array_equal(file["volume"][:], expected)
    else:
        with tifffile.TiffFile(path) as file:
            assert file.series[0].axes == "TZYX"


def test_a_series_of_labels_of_images_and_what_is_refused(tmp_path):
    scan = turning(3)
    flat = tg.Scan(
        projections=scan.projections[:, 0], geometry=tg.ParallelBeam(scan.geometry.angles, 32, center=16.5), logged=True
    )
    labels = told(flat, "dart", levels=[0, 0.04, 0.08], iterations=2, time_window=24)[0]
    assert (labels.shape, labels.dtype) == ((3, 32, 32), np.uint8)
    assert np.all(np.diff((labels == 0).sum(axis=(1, 2))) > 0)
    for more, cause in [
        ({"time_window": 99}, "only 72"),
        ({"time_step": 9}, "--time-window"),
        ({"time_window": 24, "out": tmp_path / "x.mrc"}, "a time series needs"),
        ({"time_window": 24, "method": "dart", "levels": 3}, "their values"),
    ]:
        with pytest.raises(ValueError, match=cause):
            tg.reconstruct(scan, **more)


@pytest.mark.long
def test_a_hundred_volumes_keep_to_the_budget(tmp_path):
    scan = turning(100, detector=(32, 96))
    tg.reconstruct(turning(2), out=tmp_path / "warm.zarr", time_window=24)
    tracemalloc.start()
    series = tg.reconstruct(scan, out=tmp_path / "x.zarr", time_window=24, memory="20MB", rings=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print("bytes at the peak:", peak)
    assert peak < 20e6 < 4 * np.prod(series.shape) / 5
