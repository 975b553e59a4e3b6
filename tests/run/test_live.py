import queue
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile

import tomogpu as tg
from tests.support.cases import GEOMETRIES, error, noise, turn
from tests.support.files import run, simulated
from tomogpu.analytic.bands import Band
from tomogpu.analytic.gridded import Gridded
from tomogpu.run import incoming, live_run, watch


@pytest.mark.parametrize("name", ["stack", "cone", "rolled cone", "helix", "curved fan"])
def test_views_in_any_order_from_any_thread(name, backend):
    A = tg.Projector(GEOMETRIES[name](turn(40), 12), backend=backend)
    y = np.abs(noise(A.projection_shape))
    live = tg.LiveReconstruction(A, "hann", backlog=6)

    def push(view):
        buffer = y[view].copy()
        live.push(view, buffer)
        buffer.fill(np.nan)
        return live.slices()[0]

    with ThreadPoolExecutor(3) as pool:
        assert np.isfinite(list(pool.map(push, np.random.default_rng(0).permutation(40)))).all()
    assert error(live.result(), tg.fbp(A, y, "hann")) < 1e-5
    assert error(live.result(tg.sirt, iterations=2), tg.sirt(A, y, 2)) < 1e-5


FASTER = {
    "stack": ("fourier", tg.ParallelBeam(np.linspace(0, 1, 41) ** 1.3 * 5, (6, 20), center=11.2)),
    "image": ("fourier", tg.ParallelBeam(turn(41), 20)),
    "cone": ("tiled", tg.ConeBeam(turn(41) / 60, (6, 20), source_axis=200, source_detector=300)),
}


@pytest.mark.parametrize("name", FASTER)
def test_a_faster_algorithm_sums_batches(name, backend):
    algorithm, beam = FASTER[name]
    A = tg.Projector(beam, backend=backend)
    y = np.abs(noise(A.projection_shape))
    live = tg.LiveReconstruction(A, "hann", algorithm=algorithm)
    for count, view in enumerate(np.random.default_rng(0).permutation(41)):
        live.push(view, y[view], timeout=60)
        if count == 4:
            assert live.slices()[0].any()
    assert error(live.result(), tg.fbp(A, y, "hann", algorithm=algorithm)) < 1e-5
    assert error(live.result(), tg.fbp(A, y, "hann")) > 1e-4


def test_views_are_gridded_before_the_last_has_come(monkeypatch):
    batches, original = queue.Queue(), Gridded.sum
    monkeypatch.setattr(Gridded, "sum", lambda *given, **named: (original(*given, **named), batches.put(len(given[1]))))
    live = tg.LiveReconstruction(tg.Projector(tg.ParallelBeam(turn(31), 16)), algorithm="fourier")
    for views in (range(11), range(11, 22), range(22, 31)):
        for view in views:
            live.push(view, np.zeros(16))
        assert batches.get(timeout=60) == len(views)


@pytest.mark.parametrize(
    ("flags", "is_live"),
    [(["--algorithm", "fourier"], True), ([], True), (["--rings"], False), (["--memory", "200KB"], False)],
)
def test_a_wide_scan_gets_a_coarse_picture_and_its_volume_in_slabs(flags, is_live, tmp_path, monkeypatch):
    monkeypatch.setattr(incoming, "_SETTLE", 0)
    monkeypatch.setattr(live_run, "_PICTURE", 12)
    monkeypatch.setattr(live_run, "_THINNEST", 1)
    pictures = []
    monkeypatch.setattr(live_run.preview, "draw", lambda path, planes, *rest: pictures.append(planes))
    (folder := tmp_path / "scan").mkdir()
    y = simulated("stack").projections
    for view, frame in enumerate(y[:-1]):
        tifffile.imwrite(folder / f"p{view}.tif", frame + 1e-6)

    def finish():
        while not pictures:
            time.sleep(0.01)
        tifffile.imwrite(folder / "p23.tif", y[-1] + 1e-6)

    threading.Thread(target=finish, daemon=True).start()
    flags = "--angles", "0:360", "--center", 15.5, "--no-log", *flags
    done = run("watch", folder, "-o", tmp_path / "x.npy", "--frames", 24, "--timeout", 60, *flags)
    assert ("in its place" not in done.stdout) == is_live
    run("reconstruct", folder, "-o", tmp_path / "y.npy", *flags)
    assert error(np.load(tmp_path / "x.npy"), volume := np.load(tmp_path / "y.npy")) < 1e-5
    top = pictures[0][0]
    assert top.shape == ((32, 32) if len(flags) == 5 else (11, 11))
    assert top.mean() == pytest.approx(volume[15:18].mean(), rel=0.1)


def test_previews_and_mistakes():
    scan = simulated("cone", 48)
    A, y = tg.Projector(scan.geometry), scan.projections
    live = tg.LiveReconstruction(A)
    assert not live.preview().any()
    for view in range(0, 48, 2):
        live.push(view, y[view])
    half = tg.fbp(A.subset(slice(0, 48, 2)), y[::2])
    assert error(live.preview(), half) < 1e-5
    assert error(np.array(live.slices((3, 4, 5))), [half[3], half[:, 4], half[:, :, 5]]) < 1e-5
    assert error(live.result(incomplete=True), half) < 1e-5
    for view, given, message in [
        (2, y[2], "pushed before"),
        (48, y[0], "below"),
        (1, y[1, 1], "shape"),
        (1, y[1] * np.nan, "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            live.push(view, given)
    with pytest.raises(ValueError, match="24 views are missing: 1, 3"):
        live.result()
    assert live.missing.tolist() == list(range(1, 48, 2))


def test_a_slow_consumer_pushes_back_and_loses_nothing(monkeypatch):
    scan, gate, add = simulated("stack", 8), threading.Event(), Band.add
    A, y = tg.Projector(scan.geometry), scan.projections
    whole = tg.fbp(A, y)
    monkeypatch.setattr(Band, "add", lambda *given: gate.wait() and add(*given))
    live = tg.LiveReconstruction(A, backlog=3, keep=False)
    try:
        for view in range(3):
            live.push(view, y[view], timeout=0)
        with pytest.raises(TimeoutError, match="push it again"):
            live.push(3, y[3], timeout=0.01)
    finally:
        gate.set()
    for view in range(3, 8):
        live.push(view, y[view])
    assert error(live.result(), whole) < 1e-5
    with pytest.raises(ValueError, match="keep=True"):
        live.result("sirt")

    monkeypatch.setattr(Band, "add", lambda *given: 1 / 0)
    live = tg.LiveReconstruction(A)
    live.push(0, y[0])
    with pytest.raises(RuntimeError, match="division by zero"):
        live.preview()


@pytest.mark.cuda
def test_gpu_views_give_a_gpu_volume():
    import cupy

    scan = simulated("cone", 6, 12)
    A = tg.Projector(scan.geometry, backend="cuda")
    live = tg.LiveReconstruction(A)
    for view, y in enumerate(cupy.asarray(scan.projections)):
        live.push(view, y)
    assert error(live.result().get(), tg.fbp(A, scan.projections)) < 1e-5
    assert isinstance(live.result("sirt", iterations=1), cupy.ndarray)


@pytest.mark.parametrize(("flags", "rewrite"), [(["--center", 15.5], False), (["--center", 15.5], True), ([], False)])
def test_watching_a_folder(flags, rewrite, tmp_path, monkeypatch):
    monkeypatch.setattr(incoming, "_SETTLE", 0.02)
    monkeypatch.setattr(incoming, "_SETTLE_BLANK", 0.02 if rewrite else 5)
    monkeypatch.setattr(watch, "_POLL", 0.01)
    (folder := tmp_path / "scan").mkdir()
    counts = np.round(9000 * np.exp(-simulated("stack").projections)).astype(np.uint16)
    tifffile.imwrite(folder / "flat.tif", np.full((32, 32), 9000, np.uint16))

    tifffile.imwrite(folder / "align_1.tif", counts[0])

    def scanner():
        for view, frame in enumerate(counts):
            tifffile.imwrite(path := tmp_path / "frame", frame * (view > 2 or not rewrite))
            data, target = path.read_bytes(), folder / f"p{view + 1}.tif"
            if view in (5, 23):  # cut short, or of its full size but half blank
                target.write_bytes(data[:-900] + bytes(900 * (view == 23 and not rewrite)))
                time.sleep(0.3)
            target.write_bytes(data)
            if view == 12:
                while not (tmp_path / "x.png").exists():
                    time.sleep(0.01)
                for blank in range(3 * rewrite):
                    tifffile.imwrite(folder / f"p{blank + 1}.tif", counts[blank])

    threading.Thread(target=scanner, daemon=True).start()
    angles = "--angles", "0:360"
    done = run("watch", folder, "-o", tmp_path / "x.npy", *angles, "--frames", 24, "--timeout", 30, *flags)
    assert done.exit_code == 0
    assert ("in its place" in done.stdout) == (rewrite or not flags)
    run("reconstruct", folder, "-o", tmp_path / "y.npy", *angles, *flags)
    assert error(np.load(tmp_path / "x.npy"), np.load(tmp_path / "y.npy")) < 1e-5


def test_watching_a_folder_of_fits_frames(tmp_path, monkeypatch):
    fits = pytest.importorskip("astropy.io.fits")
    monkeypatch.setattr(incoming, "_SETTLE", 0.02)
    monkeypatch.setattr(watch, "_POLL", 0.01)
    (folder := tmp_path / "scan").mkdir()
    random = np.random.default_rng(0)
    fits.writeto(folder / "flat.fits", flat := random.poisson(9000, (32, 32)).astype(np.uint16))
    tifffile.imwrite(folder / "flat.tif", flat)
    for view, frame in enumerate(random.poisson(9000 * np.exp(-simulated("stack", 8).projections))):
        fits.writeto(folder / f"p{view}.fits", frame.astype(np.uint16))
    late, flags = folder / "p5.fits", ("--angles", "0:360", "--center", 15.5)
    data, watching = late.read_bytes(), ("watch", folder, "-o", tmp_path / "x.npy", "--frames", 8, *flags)
    for unfinished in data[:4000], data[:4000].ljust(len(data), b"\0"):
        late.write_bytes(unfinished)
        assert "p5.fits is not a whole FITS file" in run(*watching, "--timeout", 0.3, "--overwrite").stderr
    threading.Timer(0.3, late.write_bytes, [data]).start()
    assert run(*watching, "--overwrite").exit_code == 0
    run("reconstruct", folder, "-o", tmp_path / "y.npy", *flags)
    assert error(np.load(tmp_path / "x.npy"), np.load(tmp_path / "y.npy")) < 1e-5


def test_a_frame_that_is_written_again_as_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(incoming, "_SETTLE", 0)
    monkeypatch.setattr(incoming, "_SETTLE_BLANK", 0)
    (folder := tmp_path / "scan").mkdir()
    for view, frame in enumerate(simulated("stack", 4).projections):
        tifffile.imwrite(folder / f"p{view}.tif", frame)
    data, push, cuts = (folder / "p2.tif").read_bytes(), live_run.LiveRun.push, [1]

    def cut_and_push(self, views, scan):
        if 2 in views and cuts and cuts.pop():
            (folder / "p2.tif").write_bytes(data[:-900])
            threading.Timer(0.2, (folder / "p2.tif").write_bytes, [data]).start()
        push(self, views, scan)

    monkeypatch.setattr(live_run.LiveRun, "push", cut_and_push)
    flags = "--angles", "0:360", "--center", 15.5, "--no-log"
    assert run("watch", folder, "-o", tmp_path / "x.npy", "--frames", 4, *flags).exit_code == 0
    assert not cuts
    run("reconstruct", folder, "-o", tmp_path / "y.npy", *flags)
    assert error(np.load(tmp_path / "x.npy"), np.load(tmp_path / "y.npy")) < 1e-5


def test_a_watch_that_gets_no_more_views_says_so(tmp_path):
    (tmp_path / "p0.tif").write_bytes(b"II*")
    done = run("watch", tmp_path, "-o", tmp_path / "x.npy", "--angles", "0:180", "--frames", 9, "--timeout", 0.1)
    assert "after 0 of 9; p0.tif is not a whole TIFF" in done.stderr
    assert "own frames" in run("watch", tmp_path, "-o", tmp_path / "p0.tif", "--angles", "0:9", "--frames", 9).stderr
    assert "--frames N" in run("watch", tmp_path, "--angles", "0:180").stderr


def test_a_blank_flat_is_left_out():
    scan = simulated("stack", 8)
    flats = np.full((4, 32, 32), 9000.0)
    flats[2] = 100
    with pytest.warns(UserWarning, match="of 4 flats, those numbered 2"):
        live = tg.LiveReconstruction(A := tg.Projector(scan.geometry), flats=flats, darks=100)
    for view, y in enumerate(scan.projections):
        live.push(view, 100 + 8900 * np.exp(-y))
    assert error(live.result(), tg.fbp(A, scan.projections)) < 1e-4
