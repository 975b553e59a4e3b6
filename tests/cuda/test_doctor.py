import subprocess
import sys

import pytest

from tests.support.files import run

pytestmark = pytest.mark.cuda


@pytest.mark.usefixtures("device")
def test_it_checks_every_kernel_but_does_not_time_an_emulator(tmp_path):
    script = "from tests import emulator; emulator.start(); from tomogpu.cli import main; main()"
    command = [sys.executable, "-c", script, "doctor", "--report", tmp_path / "report.txt"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, f"Wrote {command[-1]}\n"), done.stdout
    assert (tmp_path / "report.txt").read_text() == done.stdout
    assert "cuda: works (emulated device, sm_75" in done.stdout
    assert " ms" not in done.stdout
    assert "no check has reached: none" in done.stdout
    assert "exists; pass --overwrite" in run(*command[3:]).stderr


def test_it_reports_a_wrong_kernel_and_times_a_real_gpu(monkeypatch, tmp_path):
    from tomogpu.backends.cuda import backend, pairs
    from tomogpu.reports import doctor, published

    few = [check for check in doctor.checks() if check[1] in ("forward", "adjoint")]
    monkeypatch.setattr(doctor, "_TIMED", (4, 2))
    monkeypatch.setattr(doctor, "checks", lambda: few)
    monkeypatch.setattr(published, "CONES", ((8, 4, "one peer"), (2**14, 9, "another")))
    monkeypatch.setattr(published, "PARALLEL", (24, 3))
    monkeypatch.setattr(backend.CudaBackend, "describe", lambda _: "a card")
    monkeypatch.setattr(pairs.GeneralPair, "adjoint", lambda _, y, out: out.fill(0))
    assert run("doctor", "--report", tmp_path / "report.txt").exit_code == 1
    text = (tmp_path / "report.txt").read_text()
    assert "FAILED rolled cone" in text
    assert (text.count(" ms"), text.count("billion updates a second\n"), text.count("skipped")) == (len(few), 3, 1)
    assert "3 of the 24 rows take" in text
