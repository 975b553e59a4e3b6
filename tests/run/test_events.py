"""What a program that follows a run is told."""

import ast
import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tomogpu as tg
from tests.support.files import exchange_file, run, simulated

ROOT = Path(__file__).parents[2]
STAGES = ["open", "calibrate", "prepare", "plan", "solve"]


def of_kind(events, kind, field):
    return [getattr(event, field) for event in events if event.kind == kind]


def lines_of(text):
    return [json.loads(line) for line in text.splitlines()]


@pytest.mark.parametrize(
    ("beam", "settings", "way"),
    [
        ("stack", {"memory": "150kB"}, "in slabs"),
        ("stack", {"method": "sirt", "iterations": 4}, ""),
        ("stack", {"method": "sirt", "iterations": 4, "memory": "600kB"}, "in slabs"),
        ("cone", {"method": "cgls", "iterations": 4, "memory": "900kB"}, "blocks"),
    ],
)
def test_every_strategy_tells_its_stages_its_share_and_its_end(beam, settings, way, fast_backend, tmp_path):
    heard = []
    out = tmp_path / "x.npy"
    tg.reconstruct(simulated(beam), out=out, backend=fast_backend, on_event=heard.append, **settings)
    assert way in " ".join(of_kind(heard, "note", "text"))
    assert of_kind(heard, "stage", "name") == STAGES
    shares = [share for share in of_kind(heard, "progress", "share") if share is not None]
    assert shares == sorted(shares) and (shares[0], shares[-1]) == (0, 1) and len(set(shares)) > 2
    assert of_kind(heard, "output", "path") == [str(out)]
    assert heard[-1] == tg.Event("end", status="done")


def test_a_follower_that_raises_stops_a_run_that_then_resumes(tmp_path, caplog):
    scan = simulated("stack")
    settings = {"method": "sirt", "iterations": 3, "memory": "600kB"}
    heard = []

    def stop(event):
        heard.append(event)
        if (event.share or 0) > 0.6:
            raise ValueError("enough")

    with pytest.raises(ValueError, match=r"^enough$"):
        tg.reconstruct(scan, out=tmp_path / "x.npy", on_event=stop, **settings)
    assert heard[-1] == tg.Event("end", status="stopped", text="enough") and not (tmp_path / "x.npy").exists()
    with caplog.at_level("INFO", "tomogpu"):
        found = tg.reconstruct(scan, out=tmp_path / "x.npy", resume=True, **settings)
    assert "resuming after" in caplog.text
    np.testing.assert_allclose(found, tg.reconstruct(scan, "sirt", iterations=3), atol=1e-6)


def test_every_run_of_a_loop_hears_its_warning_once(tmp_path, recwarn):
    scan = exchange_file(tmp_path / "scan.h5", lambda sets: sets["data"].__setitem__(7, 50))
    for _ in range(2):
        heard = []
        tg.reconstruct(scan, on_event=heard.append)
        assert [(e.code, e.setting) for e in heard if e.kind == "warning"] == [("views-dropped", "drop_views")]


def test_the_command_writes_the_same_events(tmp_path):
    scan = exchange_file(tmp_path / "scan.h5")
    heard = []
    tg.reconstruct(scan, out=tmp_path / "x.npy", preview=tmp_path / "x.png", on_event=heard.append)
    words = ["reconstruct", scan, "-o", tmp_path / "x.npy", "--preview", "--overwrite", "--events"]
    printed = run(*words, "-")
    assert "Wrote" in printed.stderr
    for _ in range(2):
        assert run(*words, tmp_path / "log").exit_code == 0
    for lines in map(lines_of, (printed.stdout, (tmp_path / "log").read_text())):
        assert [line for line in lines if line["kind"] != "note"] == [e.as_dict() for e in heard if e.kind != "note"]
    assert heard[0].as_dict() == {"version": 1, "kind": "stage", "name": "open"}
    assert of_kind(heard, "output", "name") == ["volume", "preview"]


def test_a_bad_setting_ends_the_events_too(tmp_path):
    refused = run("reconstruct", "scan.h5", "-o", tmp_path / "x.npy", "--bin", 0, "--events", "-")
    (end,) = lines_of(refused.stdout)
    assert refused.exit_code == 1 and end["status"] == "failed" and "binning" in end["text"]


def test_events_replace_no_other_file(tmp_path):
    scan = exchange_file(tmp_path / "scan.h5")
    before = scan.read_bytes()
    with pytest.raises(FileExistsError, match="holds no events"):
        tg.reconstruct(tg.load(scan), events=scan, overwrite=True)
    assert scan.read_bytes() == before
    with pytest.raises(ValueError, match="a file of their own"):
        tg.reconstruct(scan, out=tmp_path / "x.tif", events=tmp_path / "x.tif", overwrite=True)


def test_a_run_within_a_run_keeps_its_stages_to_itself():
    scan = simulated("parallel")
    heard = []

    def follow(event):
        heard.append(event)
        if event.kind == "stage":
            tg.reconstruct(scan)

    tg.reconstruct(scan, lambda A, y: tg.reconstruct(scan), on_event=follow)
    assert of_kind(heard, "stage", "name") == STAGES and of_kind(heard, "end", "status") == ["done"]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM that can be handled")
def test_sigterm_ends_the_events(tmp_path):
    scan = exchange_file(tmp_path / "scan.h5")
    words = f"-m tomogpu reconstruct {scan} -o {tmp_path / 'x.npy'} --method sirt --iterations 9999999 -q --events -"
    with subprocess.Popen([sys.executable, *words.split()], stdout=subprocess.PIPE, text=True) as process:
        next(line for line in process.stdout if json.loads(line).get("unit") == "pass")
        process.send_signal(signal.SIGTERM)
        assert json.loads(process.stdout.readlines()[-1])["status"] == "stopped"
    assert process.returncode == 143


def test_the_manual_lists_every_code_with_its_setting():
    table = (ROOT / "docs/events.md").read_text("utf-8").split("| Code |")[1]
    listed = {
        code: re.findall("`(.*?)`", settings)
        for codes, settings in re.findall(r"^\| (`.*?) \|(.*?)\|", table, re.M)
        for code in re.findall("`(.*?)`", codes)
    }
    nodes = [node for path in (ROOT / "tomogpu").rglob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    calls = [
        n for n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func) in ("warn", "messages.warn", "Verdict")
    ]
    calls = [call.args for call in calls if ast.unparse(call) != "warn(*verdict)"]
    assert {code.value for code, *_ in calls} == set(listed)
    for code, setting, _ in calls:
        if isinstance(setting, ast.Constant):
            assert setting.value in (listed[code.value] or [None]), code.value
