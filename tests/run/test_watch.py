"""`watch` on what acquisition programs really do: files in SWMR mode, pvAccess, untidy folders, and queues of scans."""

import json
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import h5py
import numpy as np
import pytest
import tifffile

import tomogpu as tg
from tests.support.acquisition import CENTER, DARK, DEGREES, FLAT, FRAMES, expected, started
from tests.support.cases import error
from tests.support.files import run
from tests.support.ordinary import told
from tomogpu.io import tiff
from tomogpu.run import arrivals, growing, incoming, stream, watch
from tomogpu.settings.recipe import Recipe

RANGE = "--angles", "0:180", "--frames", 36


@pytest.fixture(autouse=True)
def _hurried(monkeypatch):
    monkeypatch.setattr(incoming, "_SETTLE", 0.02)
    monkeypatch.setattr(growing, "_SETTLE", 0.05)
    monkeypatch.setattr(growing, "_CLOSED", 0.3)
    monkeypatch.setattr(watch, "_POLL", 0.01)
    monkeypatch.setattr(watch, "_GRACE", 1)
    monkeypatch.setattr(watch, "_BETWEEN_FLATS", 0.3)
    monkeypatch.setattr(arrivals, "_POLL", 0.02)
    monkeypatch.setattr(arrivals, "_QUIET", 0.1)


def watched(tmp_path, scan, *flags):
    """Return the volume, the codes of its record's warnings, and all that was said."""
    done = run("watch", scan, "-o", tmp_path / "x.npy", *CENTER, "--timeout", 30, *flags)
    assert done.exit_code == 0, done.stderr
    record = json.loads((tmp_path / "x.npy.json").read_text())
    return np.load(tmp_path / "x.npy"), record, done.stdout + done.stderr


def codes(record):
    return [warning["code"] for warning in record.get("warnings", [])]


def once(condition, action):
    def wait():
        deadline = time.monotonic() + 60
        while not condition() and time.monotonic() < deadline:
            time.sleep(0.01)
        action()

    threading.Thread(target=wait, daemon=True).start()


@pytest.mark.parametrize(
    ("kind", "flags"), [("planned", ()), ("full size", ()), ("growing angles", ("--frames", 36)), ("nexus", RANGE)]
)
def test_a_file_in_swmr_mode(kind, flags, tmp_path):
    with started("write", tmp_path / "s.h5", kind, 15) as writer:
        once((tmp_path / "x.png").exists, lambda: writer.stdin.write("\n"))
        x, record, said = watched(tmp_path, tmp_path / "s.h5", *flags)
    assert error(x, expected()) < 1e-5
    assert not codes(record)
    assert "in its place" not in said or kind == "growing angles"


def test_a_file_whose_length_nothing_tells(tmp_path):
    with started("write", tmp_path / "s.h5", "nexus", 15) as writer:
        threading.Timer(0.5, writer.stdin.write, ["\n"]).start()
        assert error(watched(tmp_path, tmp_path / "s.h5")[0], expected()) < 1e-5


@pytest.mark.parametrize(
    "kind",
    ["full size", *(pytest.param(kind, marks=pytest.mark.long) for kind in ("planned", "growing angles", "nexus"))],
)
def test_a_killed_writer_s_file_gives_its_frames_and_stays_as_it_is(kind, tmp_path):
    with started("write", path := tmp_path / "s.h5", kind, 35 + 2 * (kind == "nexus")) as writer:
        writer.kill()
    before = path.read_bytes()
    x, warned = told(path, center=15.5)
    assert "its writer was killed; it holds 35" in warned["file-unclosed"]
    assert error(x, expected(slice(35))) < 1e-5
    x, record, _ = watched(tmp_path, path, "--timeout", 0.5)
    assert error(x, expected(slice(35))) < 1e-5
    assert "frames-lost" in codes(record)
    assert path.read_bytes() == before


def test_a_writer_outside_swmr_mode_is_named(tmp_path):
    with started("write", tmp_path / "s.h5", "plain", 9) as writer:
        with pytest.raises(ValueError, match="another program is writing it"):
            tg.load(tmp_path / "s.h5")
        writer.kill()
    with pytest.raises(ValueError, match="h5clear"):
        tg.load(tmp_path / "s.h5")


@contextmanager
def camera(monkeypatch, skipped=99, killed_at=99):
    pytest.importorskip("p4p")
    with started("serve", skipped, killed_at) as server:
        for name, value in json.loads(server.said).items():
            monkeypatch.setenv(name, value)
        assert json.loads(server.said)["EPICS_PVA_ADDR_LIST"].startswith("127.0.0.1")
        heard, hear = [], stream.Stream._hear
        monkeypatch.setattr(
            stream.Stream, "_hear", lambda self, value: hear(self, value) or heard.append(self._is_fresh)
        )

        def take():
            server.stdin.write("\n")
            server.stdout.readline()
            if killed_at < 99:
                server.kill()

        once(lambda: any(heard), take)
        try:
            yield "pva://camera"
        finally:
            server.kill()


def test_a_camera_s_frames_outlast_a_run_that_fails(tmp_path, monkeypatch):
    with camera(monkeypatch) as channel:
        done = run("watch", channel, "-o", tmp_path / "x.npy", *RANGE, "--center", 99, "--timeout", 30)
    assert done.exit_code == 1
    (saved,) = tmp_path.glob("x-frames-*.h5")
    assert saved.name in done.stderr
    assert error(told(saved, angles="0:180", center=15.5)[0], expected()) < 1e-5


@pytest.mark.parametrize("lost", [[], [11], [0], [34, 35]], ids=["whole", "a frame", "after a flat", "a killed server"])
def test_a_camera_over_pvaccess(lost, tmp_path, monkeypatch):
    with camera(monkeypatch, **{"killed_at" if len(lost) > 1 else "skipped": (*lost, 99)[0]}) as channel:
        x, record, said = watched(tmp_path, channel, *RANGE, *(("--timeout", 3) if lost == [0] else ()))
    assert error(x, expected(np.delete(np.arange(36), lost))) < 1e-5
    assert record["found"].get("lost_views", []) == lost
    assert ("frames-lost" in codes(record)) == ("in its place" in said) == bool(lost)
    assert not list(tmp_path.glob(".tomogpu*"))


def _late_first_frame(put):
    for k in *range(1, 20), 0, *range(20, 36):
        put(f"p_{k:03}.tif", k)


def _alignment_first(put):
    for k in range(4):
        put(f"align_{k}.tif", 9 * k)
        put(f"test_{k}.tif", 9 * k)
    for k in range(36):
        put(f"p_{k + 1}.tif", k)


def _temporary_names(put):
    for batch in range(0, 36, 6):
        for k, path in [(k, put(f"tmp_{k}.tif", k)) for k in range(batch, batch + 6)]:
            path.rename(path.with_name(f"p_{k:03}.tif"))


HABITS = {
    "frame 0 late": (_late_first_frame, RANGE),
    "subfolders": (lambda put: [put(f"radios/p_{k:03}.tif", k) for k in range(36)], RANGE),
    "degrees": (lambda put: [put(f"p_{DEGREES[k]:06.2f}deg.tif", k) for k in range(36)], ("--frames", 36)),
    "degrees and a range": (lambda put: [put(f"p_{DEGREES[k]:06.2f}deg.tif", k) for k in range(36)], RANGE),
    "alignment first": (_alignment_first, RANGE),
    "temporary names": (_temporary_names, RANGE),
}


def folder_with_references(folder, apart=False):
    for name, frame in {"flat": FLAT, "dark": DARK}.items():
        (folder / name if apart else folder).mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(folder / (f"{name}/0.tif" if apart else f"{name}.tif"), frame)

    def put(name, view):
        (folder / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(folder / name, FRAMES[view])
        time.sleep(0.015)
        return folder / name

    return put


@pytest.mark.parametrize("habit", HABITS)
def test_what_acquisition_programs_do(habit, tmp_path):
    scanner, flags = HABITS[habit]
    put = folder_with_references(tmp_path / "scan", apart=habit == "subfolders")
    threading.Thread(target=scanner, args=[put], daemon=True).start()
    x, record, _ = watched(tmp_path, tmp_path / "scan", *flags)
    assert error(x, expected()) < 1e-5
    assert not codes(record)


@pytest.mark.parametrize("lost", [[20], [33, 34, 35]])
def test_a_lost_frame_or_an_abort_leaves_the_volume_of_what_came(lost, tmp_path):
    put, came = folder_with_references(tmp_path / "scan"), np.delete(np.arange(36), lost)
    for k in came:
        put(f"p_{k}.tif", k)
    x, record, said = watched(tmp_path, tmp_path / "scan", *RANGE, "--timeout", 0.3)
    assert error(x, expected(came)) < 1e-5
    assert (record["found"]["lost_views"], codes(record)[0]) == (lost, "frames-lost")
    assert f"numbered {lost[0]}" in said
    assert "drop_views" not in record["recipe"]


def exchange(path, scale=1):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = DARK + (FRAMES - DARK) // scale
        file["exchange/data_white"], file["exchange/data_dark"] = (DARK + (FLAT - DARK) // scale)[None], DARK[None]
        file["exchange/theta"] = DEGREES


def test_each_scan_is_done_once_and_a_bad_one_stops_none(tmp_path):
    (queue := tmp_path / "queue").mkdir()
    exchange(queue / "a.h5")
    (queue / "b.h5").write_text("no scan")
    exchange(queue / "d.tmp.h5")
    put = folder_with_references(queue / "temp.1")
    threading.Thread(target=lambda: [put(f"p_{k}.tif", k) or time.sleep(0.2 * (k == 9)) for k in range(36)]).start()
    words = "watch", queue, "--each", "-o", tmp_path / "out/*.npy", *CENTER, *RANGE, "--timeout", 1
    done = run(*words, "--events", tmp_path / "events")
    assert (done.exit_code, done.stdout.count(".npy: 4 x 32 x 32")) == (1, 2)
    assert "b.h5 has no volume" in done.stderr
    assert (tmp_path / "events").read_text().count('"name": "volume"') == 2
    for name in "a", "temp.1":
        assert error(np.load(tmp_path / f"out/{name}.npy"), expected()) < 1e-5

    exchange(queue / "b.h5")
    exchange(queue / "a.h5", 2)
    done = run(*words)
    assert (done.exit_code, done.stdout.count(".npy: 4"), "temp.1" in done.stdout) == (0, 2, False)
    assert 1e-5 < error(np.load(tmp_path / "out/a.npy"), expected()) < 0.01


def test_each_replaces_no_file_of_another_s(tmp_path):
    for name in "queue", "out":
        (tmp_path / name).mkdir()
    exchange(tmp_path / "queue/a.h5")
    (tmp_path / "out/a.tif").write_text("mine")
    for scale in 1, 2:
        exchange(tmp_path / "queue/a.h5", scale)
        assert "exists" in run("watch", tmp_path / "queue", "--each", "-o", tmp_path / "out", "--timeout", 0.2).stderr
    assert (tmp_path / "out/a.tif").read_text() == "mine"
    assert "another folder" in run("watch", tmp_path / "queue", "--each", "-o", tmp_path / "queue").stderr


@pytest.mark.long
def test_after_a_kill_no_scan_is_lost_or_done_twice(tmp_path):
    (queue := tmp_path / "queue").mkdir()
    for k in range(12):
        exchange(queue / f"s{k:02}.h5")
    words = "watch", queue, "--each", "-o", tmp_path / "out", *CENTER, "--timeout", 4
    command, times = [sys.executable, "-m", "tomogpu", *map(str, words)], {}
    for wanted, delay in (2, 0), (4, 0.05), (7, 0.2), (12, 60):
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            while len(list(tmp_path.glob("out/*.tif"))) < wanted and process.poll() is None:
                time.sleep(0.002)
            try:
                assert process.wait(delay) == 0
            except subprocess.TimeoutExpired:
                process.kill()
        for path in tmp_path.glob("out/*.tif"):
            assert times.setdefault(path.name, path.stat().st_mtime_ns) == path.stat().st_mtime_ns
    assert len(times) == len(list(tmp_path.glob("out/*.png"))) == 12
    assert all(error(tifffile.imread(tmp_path / "out" / name), expected()) < 1e-5 for name in times)
    assert not list(tmp_path.glob("out/*.unfinished"))


@pytest.mark.long
def test_memory_stays_flat_over_200_scans(tmp_path, monkeypatch):
    import psutil

    (queue := tmp_path / "queue").mkdir()
    for k in range(200):
        exchange(queue / f"s{k:03}.h5")
    sizes, mark = [], arrivals.Ledger.mark
    monkeypatch.setattr(
        arrivals.Ledger, "mark", lambda *a, **k: mark(*a, **k) or sizes.append(psutil.Process().memory_info().rss)
    )
    assert run("watch", queue, "--each", "-o", tmp_path / "out", *CENTER, "--timeout", 1, "-q").exit_code == 0
    print("bytes after 50 scans and after 200:", max(sizes[:100]), max(sizes))
    assert len(sizes) == 400
    assert max(sizes) - max(sizes[:100]) < 30e6


def test_a_flat_that_comes_during_the_scan_counts(tmp_path):
    put = folder_with_references(folder := tmp_path / "scan")
    (folder / "flat.tif").rename(folder / "flat_0.tif")
    for k in range(20):
        put(f"p_{k}.tif", k)

    def go_on():
        tifffile.imwrite(folder / "flat_1.tif", FLAT + 20)
        time.sleep(0.2)
        for k in range(20, 36):
            put(f"p_{k}.tif", k)

    once((tmp_path / "x.png").exists, go_on)
    x = watched(tmp_path, folder, *RANGE)[0]
    assert error(x, told(folder, angles="0:180", center=15.5)[0]) < 1e-5


def test_finished_scans_take_little_of_a_queues_time(tmp_path, monkeypatch):
    (queue := tmp_path / "queue").mkdir()
    exchange(queue / "s.h5")
    assert run("watch", queue, "--each", "-o", tmp_path / "out", *CENTER, "--timeout", 0.1, "-q").exit_code == 0
    looks, state = [], arrivals._state
    monkeypatch.setattr(arrivals, "_state", lambda path: looks.append(time.sleep(0.5)) or state(path))
    again = arrivals.Arrivals(queue, Recipe(out=tmp_path / "out" / "*.tif"), None, 1)
    assert not [scan for _ in range(5) for scan in again.ready()]
    assert len(looks) == 1


def test_the_finished_scan_parses_no_frame_again(tmp_path, monkeypatch):
    put = folder_with_references(folder := tmp_path / "scan")
    for k in range(36):
        put(f"p_{k}.tif", k)
    opened, original = [], tiff._opened
    monkeypatch.setattr(tiff, "_opened", lambda path: opened.append(path.name) or original(path))
    assert error(watched(tmp_path, folder, *RANGE)[0], expected()) < 1e-5
    assert opened.count("p_20.tif") == 1


@pytest.mark.parametrize("has_early_ones", [False, True])
def test_flats_that_follow_the_last_view(has_early_ones, tmp_path, monkeypatch):
    (folder := tmp_path / "scan").mkdir()
    for k, frame in enumerate(FRAMES):
        tifffile.imwrite(folder / f"p_{k}.tif", frame)
    if has_early_ones:
        tifffile.imwrite(folder / "flat_0.tif", FLAT + 200)
    late, linger = threading.Timer(0.5, tifffile.imwrite, [folder / "flat_1.tif", FLAT]), watch._linger
    monkeypatch.setattr(watch, "_linger", lambda *given: late.start() or linger(*given))
    x = watched(tmp_path, folder, *RANGE, *(("--linger", 20) if has_early_ones else ()))[0]
    late.join()
    assert error(x, told(folder, angles="0:180", center=15.5)[0]) < 1e-5


def test_flats_that_come_too_late_are_warned_of(tmp_path, monkeypatch):
    put, solve = folder_with_references(folder := tmp_path / "scan"), watch.solve
    for k in range(36):
        put(f"p_{k}.tif", k)
    monkeypatch.setattr(watch, "solve", lambda plan: (solve(plan), tifffile.imwrite(folder / "flat_9.tif", FLAT))[0])
    assert "pass --linger" in watched(tmp_path, folder, *RANGE)[2]


def test_a_frame_too_many_or_too_few_at_an_end(tmp_path):
    put = folder_with_references(folder := tmp_path / "scan")
    for k in range(37):
        put(f"p_{k}.tif", k % 36)
    x, record, _ = watched(tmp_path, folder, *RANGE)
    assert (error(x, expected()) < 1e-5, codes(record)) == (True, ["views-dropped"])
    for k in 0, 36:
        (folder / f"p_{k}.tif").unlink()
    assert "start at number 1, or else" in watched(tmp_path, folder, *RANGE, "--overwrite", "--timeout", 0.5)[2]


def test_the_first_views_of_a_wide_cone_give_a_picture(tmp_path):
    beam = tg.ConeBeam(np.deg2rad(np.arange(10) * 3), (16, 128), source_axis=300, source_detector=450)
    (folder := tmp_path / "scan").mkdir()
    for k, view in enumerate(tg.simulate.project_exactly([tg.simulate.Ellipsoid(0.02, (3, 0, 0), 25)], beam)):
        tifffile.imwrite(folder / f"p_{k}.tif", (1000 * np.exp(-view)).astype("u2"))
    pose = "--source-axis", 300, "--source-detector", 450, "--center", 63.5, "--flats", 1000
    record = watched(tmp_path, folder, "--angles", "0:360", "--frames", 120, *pose, "--timeout", 0.2)[1]
    assert "frames-lost" in codes(record)


def test_two_queued_scans_do_not_share_a_volume(tmp_path):
    (queue := tmp_path / "queue").mkdir()
    exchange(queue / "a.h5")
    exchange(queue / "a.hdf5")
    command = "watch", queue, "--each", "-o", tmp_path / "out", *CENTER, "--timeout", 0.1, "--overwrite"
    assert "a.hdf5 has no volume: its volume would replace that of a.h5" in run(*command).stderr
    assert "1 of the scans had a volume made before" in run(*command).stdout
