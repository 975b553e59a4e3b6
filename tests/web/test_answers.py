"""What the pages are told, against `reconstruct` and the methods themselves."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from PIL import Image

import tomogpu as tg
from tests.support.files import exchange_file, saved, simulated
from tests.support.served import served
from tomogpu.common import events

ENDLESS = {"method": "sirt", "iterations": "100000000"}
PLAN = {"beam": "fan", "size": 32, "views": 12, "arc": 360, "iterations": 5}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("answers")
    exchange_file(folder / "scan.h5")
    saved(simulated("cone"), folder / "cone.h5")
    with served(folder) as server:
        yield server


@pytest.mark.parametrize(
    ("scan", "flags", "settings"),
    [
        ("scan.h5", {}, {}),
        (
            "scan.h5",
            {"center": "20.5", "rings": "on", "method": "dfi"},
            {"center": 20.5, "rings": True, "method": "dfi"},
        ),
        (
            "scan.h5",
            {"binning": "2", "center": "22", "views": "0:60:2"},
            {"binning": 2, "center": 22, "views": slice(0, 60, 2)},
        ),
        ("cone.h5", {"roll": "-1", "center": "15"}, {"roll": np.deg2rad(-1), "center": 15}),
    ],
)
def test_a_slice_is_that_of_the_volume(server, scan, flags, settings, recwarn):
    volume = tg.reconstruct(server.folder / scan, **settings)
    answer = server.ask("scan/slice", scan=scan, flags=flags, z=1)
    np.testing.assert_allclose(answer["image"], volume[1], atol=1e-4 * volume.max())
    assert (
        answer["slices"] == len(volume) and ["note", "the data are intensities, and are logged"] in answer["messages"]
    )


def test_warnings_are_collected_and_not_issued():
    with events.collected() as heard:
        tg.ParallelBeam(np.arange(180), 8)
    assert [(event.kind, event.code) for event in heard] == [("warning", "angles-look-like-degrees")]


def test_a_newer_request_ends_older_ones(server):
    with ThreadPoolExecutor(4) as pool:
        endless = [pool.submit(server.ask, "scan/slice", scan="scan.h5", flags=ENDLESS) for _ in range(4)]
        while not all(task.done() for task in endless):
            server.ask("scan/slice", scan="scan.h5", flags={})
    assert all(task.result()["stale"] for task in endless)


def test_a_recipe_comes_back_as_it_was_saved(server):
    flags = {"method": "tv", "bounds": "0:", "roll": "0.5", "views": "0:50:2", "drop_views": "3,17:20", "rings": "on"}
    flags |= {"log": "off", "hardening": "1,0.1", "angles": "0..180", "center": "auto", "strength": "0.25"}
    assert "error" not in server.ask("recipe/save", path="mine.json", flags=flags)
    assert server.ask("recipe/load", path="mine.json")["flags"] == flags
    assert server.ask("recipe/save", path="mine.json", flags={})["exists"]
    np.savetxt(server.folder / "angles.txt", np.arange(60) * 3)
    server.ask("recipe/save", path="mine.json", flags={"angles": "angles.txt", "size": "30"}, overwrite=True)
    assert server.ask("recipe/load", path="mine.json")["flags"] == {
        "method": "fbp",
        "size": "30",
        "recipe": "mine.json",
    }
    assert tg.reconstruct(server.folder / "scan.h5", recipe=server.folder / "mine.json").shape == (4, 30, 30)
    (server.folder / "notes.json").write_text(json.dumps({"sample": 7}))
    assert "is no recipe" in server.ask("recipe/save", path="notes.json", flags={}, overwrite=True)["error"]


@pytest.mark.parametrize("name", ["a.tif", "a.h5", "a.mrc", "a.zarr", "a.npy", "a"])
def test_every_kind_of_volume_gives_its_planes(server, name):
    volume = np.asarray(tg.reconstruct(server.folder / "scan.h5", out=server.folder / name, dtype="uint16"))
    assert server.ask("volume/describe", path=name)["scale"]["slope"] > 0
    np.testing.assert_array_equal(server.ask("volume/slice", path=name, z=3)["image"], volume[3])
    lines = server.ask("volume/lines", path=name, y=17, x=25, slices=[2])
    np.testing.assert_array_equal([lines["rows"][0], lines["columns"][0]], [volume[2, 17], volume[2, :, 25]])


@pytest.mark.long
def test_runs_wait_and_can_be_cancelled_and_resumed(server):
    flags, jobs = {"method": "sirt", "iterations": "100000"}, [{"scan": "scan.h5", "output": f"{k}.npy"} for k in "xy"]
    assert "same output" in server.ask("run/start", jobs=jobs[:1] * 2)["error"]
    assert "holds the scan" in server.ask("run/start", jobs=[{"scan": "scan.h5", "output": "scan.h5"}])["error"]
    server.ask("run/start", jobs=jobs, flags=flags)
    runs = server.until("run/status", lambda _: any(server.folder.glob("x.npy.unfinished/checkpoint*")))["runs"]
    assert [run["state"] for run in runs] == ["running", "waiting"] and runs[0]["left"] > 0 < runs[0]["share"] < 1
    for number in 1, 0:
        server.ask("run/cancel", run=number)
    assert [run["state"] for run in server.finished()] == ["cancelled"] * 2 and not (server.folder / "x.npy").exists()
    server.ask("run/resume", run=0)
    expected = tg.reconstruct(server.folder / "scan.h5", "sirt", iterations=100000)
    assert server.finished()[0]["command"].endswith("--resume")
    np.testing.assert_array_equal(np.load(server.folder / "x.npy"), expected)
    server.ask("run/start", jobs=jobs[:1])
    assert "x.npy exists" in server.finished()[-1]["lines"][-1]


def raced(server, **plan):
    start = server.ask("experiment/start", **PLAN | plan)
    tracks = server.until("experiment/status", lambda now: all(m["state"] != "running" for m in now["methods"]))
    return start, {track["name"]: track for track in tracks["methods"]}


def test_an_experiment_follows_each_method(server):
    start, tracks = raced(server, phantom="block", photons=1e4, methods=["fbp", "dfi", "sirt", "art, binary weights"])
    beam = tg.FanBeam(np.arange(12) * np.pi / 6, 32, source_axis=128, source_detector=256, pixel_size=2)
    images = [tg.sirt(tg.Projector(beam), start["sinogram"], k) for k in range(1, 6)]
    np.testing.assert_allclose(tracks["sirt"]["image"], images[-1], atol=1e-5)
    for name in "rmse", "ssim":
        expected = [getattr(tg.metrics, name)(x, start["truth"]) for x in images]
        np.testing.assert_allclose(tracks["sirt"][name], expected, rtol=1e-4)
    assert [len(track["seconds"]) for track in tracks.values()] == [1, 0, 5, 5]
    assert "parallel rays" in tracks["dfi"]["error"]


def test_an_experiment_takes_a_picture_and_can_be_stopped(server):
    Image.fromarray(np.kron(np.eye(3, dtype=np.uint8) * 200, np.ones((9, 14), np.uint8))).save(server.folder / "a.png")
    start, tracks = raced(server, image="a.png", methods=["dart"])
    assert set(np.unique(start["truth"])) == {0, 1} and tracks["dart"]["rmse"][-1] < 0.15
    server.ask("experiment/start", **PLAN | {"phantom": "blob", "size": 256, "iterations": 1000, "methods": ["art"]})
    server.ask("experiment/stop")
    server.until("experiment/status", lambda now: now["methods"][0]["state"] == "stopped")
    assert (
        "between 16 and 512" in server.ask("experiment/start", **PLAN | {"size": 9999}, phantom="", methods=[])["error"]
    )
