import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.cuda, pytest.mark.usefixtures("device")]


def sanitized(*arguments):
    from cuda.pathfinder import load_nvidia_dynamic_lib

    libraries = [
        subprocess.check_output(["gcc", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    # The sanitizer's dlopen ignores a library's own search path, by which NVRTC finds its other half.
    nvrtc = Path(load_nvidia_dynamic_lib("nvrtc").abs_path).parent
    preload = {"LD_PRELOAD": " ".join(libraries), "LD_LIBRARY_PATH": str(nvrtc)}
    return subprocess.run(
        [sys.executable, "-m", "tests.cuda.sanitized", *arguments],
        env=os.environ | preload | {"ASAN_OPTIONS": "detect_leaks=0"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )


@pytest.mark.long
def test_every_kernel_runs_clean():
    done = sanitized()
    assert done.returncode == 0, done.stderr[-3000:]
    assert done.stdout.strip() == "never launched: []"


def test_a_planted_overrun_is_caught():
    assert "heap-buffer-overflow" in sanitized("overrun").stderr
