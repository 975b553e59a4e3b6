"""The benchmark suite's own rules and its report. Nothing here asserts a time."""

import importlib
import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import tomogpu as tg
from benchmarks import race
from benchmarks.problems import Setup, usual
from benchmarks.report.__main__ import BEGIN, END, main
from benchmarks.tasks import Task, ours
from benchmarks.truth import Truth

ROOT = Path(__file__).parent.parent


def test_sides_are_warmed_and_take_turns_and_a_wrong_one_has_no_time(tmp_path, monkeypatch):
    monkeypatch.setattr(race, "_TURN", 0)
    calls = []

    def side(name):
        def check(result):
            assert result != "x"
            return 0.0

        return race.Entry(name, lambda folder: race.Entrant(lambda: calls.append(name) or name, check))

    entries = [side("a"), side("x"), race.Entry("absent", lambda folder: pytest.skip("absent")), side("b")]
    rules = race.Rules(timer=itertools.count().__next__, turns=3, seconds=0)
    a, wrong, absent, b = race.run(entries, tmp_path, rules)
    assert "".join(calls) == "axb" + "axb" + "ab" + "ab"
    assert a.turns == b.turns == [[1]] * 3
    assert (type(wrong.failure), wrong.turns) == (AssertionError, [])
    assert isinstance(absent.failure, pytest.skip.Exception)


@pytest.mark.parametrize("kind", ["forward", "adjoint", "fbp"])
@pytest.mark.parametrize("problem", [usual("fan", 64), usual("stack", 64, 3), usual("cone", 64)], ids=str)
def test_the_truth_tells_right_from_wrong(kind, problem):
    task, truth = Task(kind, problem, "cpu"), Truth(problem)
    result = task.method(tg.Projector(problem.beam), task.given(truth))
    assert task.check(truth, result) < 0.03
    for wrong in 1.04 * result, result[::-1], result * float("nan"):
        with pytest.raises(AssertionError):
            task.check(truth, wrong)


def test_a_fault_of_a_percent_fails_an_iterative_method(tmp_path):
    def faulty(A, y):
        return tg.sirt(A, y, 10) * (1.01 if A.backend == "cpu" else 1)

    task = Task("sirt", usual("slice", 64), "cpu", 10)
    right, wrong = race.run([ours(task), ours(task, method=faulty)], tmp_path, race.Rules(timed=False))
    assert right.failure is None
    assert "off the NumPy reference" in str(wrong.failure)


@pytest.mark.parametrize("backend", ["cpu", "cuda"])
@pytest.mark.parametrize("size", ["quick", "default", "large"])
def test_every_size_has_its_races(size, backend):
    modules = (importlib.import_module(f"benchmarks.{path.stem}") for path in ROOT.glob("benchmarks/test_*.py"))
    races = [own for module in modules for own in module.races(Setup(backend, size, 80 * 10**9))]
    names = [(race.slug(own.work), entry.label) for own in races for entry in own.entries]
    assert len(set(names)) == len(names) > 20
    assert all(own.entries[0].side == "ours" for own in races)
    published = " ".join(entry.facts.get("published", "") for own in races for entry in own.entries)
    wanted = {("cuda", "default"): ["TIGRE", "tomocupy"], ("cuda", "large"): ["LEAP", "tomocupy"]}
    assert all(name in published for name in wanted.get((backend, size), []))


def saved(path, times, pace=1.0, device="<b>a card</b>"):
    """Write a run. Each of `times` is a work, a side, and the seconds of its turns."""
    entries = []
    for work, by, turns in times:
        facts = {"topic": "Projections", "by": by, "side": "ours" if by == "tomogpu" else "peer", "error": 0.0}
        facts |= {"lead": by == "tomogpu", "turns": turns, "paces": [pace], "version": "1", "setting": "as it is"}
        facts |= {"updates": 10**9, "size": 64, "samples": 2, "series": "cone", "step": "forward"}
        entries.append({"name": f"{work}-{by}", "group": work, "stats": {"min": min(turns)}, "extra_info": facts})
    setup = {"format": 1, "version": "1", "backend": "cuda", "device": device, "processor": "a processor"}
    setup |= {"threads": 2, "lanes": 8, "size": "quick", "peers": {"ASTRA": "1", "RTK": None}}
    path.write_text(json.dumps({"machine_info": {"tomogpu": setup}, "datetime": path.stem, "benchmarks": entries}))
    return str(path)


def test_only_what_got_slower_beyond_its_noise_is_named(tmp_path, capsys):
    before = saved(tmp_path / "1.json", [(work, "tomogpu", [1, 1.01]) for work in ("slowed", "steady", "noisy")])
    now = [("slowed", "tomogpu", [1.2, 1.21]), ("steady", "tomogpu", [1.08, 1.09]), ("noisy", "tomogpu", [1.3, 1.9])]
    page = "-o", str(tmp_path / "page.html"), "--fail"
    assert main([saved(tmp_path / "2.json", now), before, *page]) == 1
    named = [line.split()[-1] for line in capsys.readouterr().out.splitlines() if "as long:" in line]
    assert named == ["slowed-tomogpu"]
    assert main([before, saved(tmp_path / "3.json", now, pace=1.2), *page]) == 0
    assert main([before, saved(tmp_path / "4.json", now, device="another"), *page]) == 0


def test_the_page_and_the_manual_say_who_won(tmp_path):
    times = [("A: $x$", "tomogpu", [1]), ("A: $x$", "ASTRA", [4]), ("B: <i>", "tomogpu", [2]), ("B: <i>", "ASTRA", [1])]
    (manual := tmp_path / "manual.md").write_text(f"first\n{BEGIN}\nstale\n{END}\nlast\n")
    main([saved(tmp_path / "1.json", times), "-o", str(tmp_path / "page.html"), "--manual", str(manual)])
    page = (tmp_path / "page.html").read_text("utf-8")
    for text in "tomogpu won 1 of 2", "tomogpu, 4.00 ×", "ASTRA, 2.00 ×", "RTK (not installed)", "LEAP", "A: $x$":
        assert text in page
    assert "<b>" not in page and "<i>" not in page
    text = manual.read_text("utf-8")
    assert "| A: $x$ | 1.00 s | ASTRA | 4.00 s | 4.00 |" in text
    assert text.startswith("first") and text.endswith("last\n") and "stale" not in text
    with pytest.raises(SystemExit, match="no saved run"):
        main([str(manual)])


def test_a_failure_is_named_and_no_earlier_win_hides_it(tmp_path, capsys):
    won = saved(tmp_path / "1.json", [("A", "tomogpu", [1]), ("A", "ASTRA", [4])])
    record = json.loads(Path(saved(failed := tmp_path / "2.json", [("A", "ASTRA", [4])])).read_text())
    failure = {"test": "A-tomogpu", "work": "A", "by": "tomogpu", "side": "ours", "why": "it is off"}
    failed.write_text(json.dumps(record | {"failures": [failure]}))
    assert main([won, str(failed), "-o", str(tmp_path / "page.html"), "--fail"]) == 1
    said = capsys.readouterr().out
    assert "tomogpu in A: it is off" in said and "won" not in said


@pytest.mark.long
def test_the_flags_of_pytest_benchmark(tmp_path):
    def run(*flags):
        chosen = "--quick", "-k", "fbp_parallel_256 and (ours or scikit)", f"--benchmark-storage={tmp_path}"
        environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
        command = [sys.executable, "-m", "pytest", "benchmarks", *chosen, *flags]
        done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    assert "2 passed" in run("--benchmark-disable")
    run("--benchmark-save=first", "--benchmark-min-rounds=4", "--benchmark-max-time=0")
    (record,) = (json.loads(path.read_text()) for path in tmp_path.rglob("*.json"))
    assert {"version", "backend", "device", "threads", "lanes"} <= set(record["machine_info"]["tomogpu"])
    assert [entry["extra_info"]["side"] for entry in record["benchmarks"]] == ["ours", "peer"]
    assert len({entry["group"] for entry in record["benchmarks"]}) == 1
    assert all(len(entry["extra_info"]["turns"]) in (4, 8) for entry in record["benchmarks"])
    said = run("--benchmark-compare", "--benchmark-cprofile=tottime")
    assert "(0001_first)" in said and "cProfile" in said
