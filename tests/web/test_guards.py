"""What the server refuses. All files here, those outside its folder too, are the tests' own."""

import json
import os
import shlex
import shutil
import subprocess
import sys

import h5py
import numpy as np
import psutil
import pytest
import tifffile

import tomogpu as tg
from tests.support.files import exchange_file, run
from tests.support.served import served

LARGEST_REQUEST = pytest.importorskip("tomogpu.web.guard").LARGEST_REQUEST

HOSTILE = "-<img src=x onerror=alert(1)>'\"; touch owned; $(touch owned) `touch owned`.h5"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    top = tmp_path_factory.mktemp("guards")
    (inside := top / "inside").mkdir()
    (outside := top / "inside-not").mkdir()
    for folder in inside, outside:
        tg.reconstruct(exchange_file(folder / "scan.h5"), out=folder / "slices", backend="cpu")
    shutil.copy(inside / "scan.h5", inside / HOSTILE)
    (outside / "angles.txt").write_text("a secret\n")
    (inside / "link.h5").symlink_to(outside / "scan.h5")
    (inside / "door").symlink_to(outside)
    (inside / "near.h5").symlink_to("scan.h5")
    (inside / "taken.npy.json").symlink_to(outside / "record.json")
    (inside / "taken.tif.unfinished").symlink_to(outside)
    (inside / "nosy.json").write_text(json.dumps({"angles": str(outside / "angles.txt")}))
    with h5py.File(inside / "external.h5", "w") as file:
        file["exchange"] = h5py.ExternalLink(str(outside / "scan.h5"), "exchange")
    with h5py.File(exchange_file(inside / "virtual.h5"), "r+") as file:
        layout = h5py.VirtualLayout((data := file.pop("exchange/data")).shape, data.dtype)
        layout[...] = h5py.VirtualSource(str(outside / "scan.h5"), "exchange/data", data.shape)
        file.create_virtual_dataset("exchange/data", layout)
    (outside / "raw").write_bytes(np.ones((60, 4, 40)).tobytes())
    with h5py.File(exchange_file(inside / "raw.h5"), "r+") as file:
        del file["exchange/data"]
        file.create_dataset("exchange/data", (60, 4, 40), float, external=[(str(outside / "raw"), 0, 76800)])
    (inside / "frames").mkdir()
    for k in range(9):
        tifffile.imwrite(outside / f"p_{k}.tif", np.ones((4, 8), np.uint16))
        (inside / f"frames/p_{k}.tif").symlink_to(outside / f"p_{k}.tif")
    (inside / "slices/slice_000001.tif").unlink()
    (inside / "slices/slice_000001.tif").symlink_to(outside / "slices/slice_000001.tif")
    for module in "numpy", "click":
        (inside / f"{module}.py").write_text("open('owned', 'w')")
    with served(inside) as server:
        server.outside = outside
        yield server


def test_it_listens_on_the_loopback_alone(server):
    sockets = psutil.Process(server.process.pid).net_connections()
    assert [tuple(own.laddr) for own in sockets if own.status == "LISTEN"] == [("127.0.0.1", server.port)]


def test_every_request_needs_the_token(server):
    page, script = f"/?token={server.token}", f"/assets/{server.token}/main.js"
    assert len(server.token) >= 32
    assert [server.request("GET", path).status for path in (page, script)] == [200, 200]
    assert "default-src 'self'" in server.request("GET", page).headers["content-security-policy"]
    for path in "/", "/?token=", page[:-1], "/?token=%C3%A9", "/assets/main.js", "/assets/x/main.js", "/favicon.ico":
        assert server.request("GET", path).status == 403, path
    for headers in {}, {"X_Token": server.token[::-1]}:
        assert server.request("POST", "/api/list", "{}", **headers).status == 403
    assert server.request("GET", f"/assets/{server.token}/../server.py").status == 404


def test_another_host_or_origin_is_refused(server):
    def status(**headers):
        return server.request("POST", "/api/list", "{}", X_Token=server.token, **headers).status

    own = f"localhost:{server.port}"
    assert status(Host=own, Origin=f"http://{own}") == 200
    for host in "other.invalid", f"other.invalid:{server.port}", f"{own}.other.invalid", "localhost:1":
        assert status(Host=host) == status(Host=host, Origin=f"http://{host}") == 403
        assert status(Origin=f"http://{host}") == 403
    assert status(Origin="null") == 403


def test_a_request_has_a_limit(server):
    for size, status in (LARGEST_REQUEST, 200), (LARGEST_REQUEST + 1, 413):
        for body in b"{}".ljust(size), iter([b"{}", b" " * (size - 2)]):  # the second states no length
            assert server.request("POST", "/api/list", body, X_Token=server.token).status == status


def test_nothing_outside_the_folder_is_read_or_written(server):
    far, before = "../inside-not/", sorted(server.outside.rglob("*"))
    scans = [far + "scan.h5", str(server.outside / "scan.h5"), "link.h5", "door/scan.h5", "frames"]
    scans += ["external.h5", "virtual.h5", "raw.h5"]
    flags = [{name: far + "scan.h5"} for name in ("flats", "darks", "recipe")]
    flags += [
        {"angles": "door/angles.txt"},
        {"flats": "fr*/p_*.tif"},
        {"flats": "external.h5"},
        {"recipe": "nosy.json"},
    ]
    flags += [{"method": "segment", "levels": "2", "prior": "link.h5"}]
    good = {"scan": "scan.h5", "output": "out.tif"}
    jobs = [good | {"scan": scan} for scan in scans] + [good | {"confidence": far + "sure.tif"}]
    jobs += [good | {"output": name} for name in (far + "out.tif", "door/out.tif", "taken.npy", "taken.tif")]
    requests = [
        *(("scan/frames", {"scan": scan, "flags": {}, "view": 0}) for scan in scans),
        *(("scan/slice", {"scan": "scan.h5", "flags": some}) for some in flags),
        *(("run/start", {"jobs": [job], "existing": "overwrite"}) for job in jobs),
        *(("run/start", {"jobs": [good], "flags": some}) for some in flags),
        *(("list", {"path": path}) for path in ("..", "door", far)),
        *(("volume/slice", {"path": path, "z": 1}) for path in (far + "slices", "door/slices", "slices")),
        *(("recipe/load", {"path": path}) for path in (far + "slices", "nosy.json")),
        ("recipe/save", {"path": "door/recipe.json", "flags": {}}),
        ("experiment/start", {"image": "frames/p_0.tif"}),
    ]
    for name, request in requests:
        answer = server.ask(name, **request)
        assert answer["status"] == 403 and "outside the folder" in answer["error"], (name, request, answer)
    assert sorted(server.outside.rglob("*")) == before
    listed = {entry["name"] for entry in server.ask("list")["entries"]}
    assert "near.h5" in listed and not {"link.h5", "door"} & listed
    assert server.ask("scan/frames", scan="near.h5", flags={}, view=0)["image"].shape == (4, 40)


@pytest.mark.long
def test_a_hostile_name_stays_a_name(server):
    job, flags = {"scan": HOSTILE, "output": "-" + HOSTILE[:-2] + "npy"}, {"unit": "--$(touch owned)'", "roll": "0"}
    shown, made = server.ask("scan/command", flags=flags, **job), server.folder / job["output"]
    server.ask("run/start", jobs=[job], flags=flags)
    assert server.finished()[-1]["state"] == "done"
    expected = np.load(made)
    python = [sys.executable, "-P"]
    for command in (
        ["bash", "-c", shlex.join([*python, "-m"]) + " " + shown["command"]],
        [*python, "-c", shown["python"]],
    ):
        for file in made, made.with_suffix(".npy.json"):
            file.unlink()
        subprocess.run(command, cwd=server.folder, check=True, capture_output=True)
        np.testing.assert_array_equal(np.load(made), expected)
    assert not (server.folder / "owned").exists()


def test_an_error_names_its_cause_and_the_server_goes_on(server):
    (server.folder / "broken.h5").write_text("no scan")
    for request, cause in [
        ({"scan": "broken.h5", "flags": {}}, "it is not HDF5"),
        ({"scan": "gone.h5", "flags": {}}, "No such file"),
        ({"scan": "scan.h5", "flags": {"center": "left"}}, "neither a column nor auto"),
        ({"scan": "scan.h5", "flags": {"scheduler": "x"}}, "no setting 'scheduler'"),
        ({"scan": "scan.h5", "flags": {"method": "segment"}}, "needs --levels"),
        ({}, "name is missing"),
    ]:
        assert cause in server.ask("scan/slice", **request)["error"]
    assert b"Expecting value" in server.request("POST", "/api/list", "[", X_Token=server.token).body
    assert "no volume that tomogpu wrote" in server.ask("volume/describe", path="scan.h5")["error"]
    assert server.ask("scan/slice", scan="scan.h5", flags={})["image"].shape == (40, 40)


def test_the_command_refuses_what_it_cannot_serve(server, tmp_path, monkeypatch):
    assert "is no folder" in run("ui", tmp_path / "gone").output
    assert "pass another --port" in run("ui", os.curdir, "--port", server.port).output
    monkeypatch.delitem(sys.modules, "tomogpu.web.server")
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    assert "pip install starlette uvicorn" in run("ui").output
