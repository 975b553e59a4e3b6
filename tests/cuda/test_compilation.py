import shutil
import subprocess

import pytest

from experiments.machine_code import ARCHITECTURES, compile_for
from tomogpu.backends.cuda import sources

pytestmark = pytest.mark.cuda


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_nvrtc_compiles_every_kernel_without_spills(architecture):
    from cuda.bindings import nvrtc

    if architecture not in nvrtc.nvrtcGetSupportedArchs()[1]:
        pytest.skip(f"this NVRTC does not compile for sm_{architecture}")
    usage = {}
    for file in sources.files():
        usage |= compile_for(file, architecture)[1]
    assert usage.keys() == sources.kernels().keys()
    assert {name: use for name, use in usage.items() if use.spilled} == {}


@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")
@pytest.mark.parametrize("file", sources.files())
@pytest.mark.long
def test_each_file_compiles_alone_with_nvcc(file, tmp_path):
    command = ["nvcc", "-std=c++17", "--ptx", "-o", tmp_path / "out.ptx", sources.FOLDER / file]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
