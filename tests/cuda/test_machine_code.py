"""Counts of instructions. They need NVIDIA's disassembler: see `experiments.machine_code`."""

import importlib.metadata

import pytest

from experiments import machine_code

_HAS_TOOL = any(importlib.metadata.distributions(name="nvidia-cuda-cuobjdump"))
pytestmark = [pytest.mark.long, pytest.mark.skipif(not _HAS_TOOL, reason="it needs nvidia-cuda-cuobjdump")]


def test_the_inner_loops_are_short():
    counts = machine_code.counted(80)
    for name, most in {"cone_back_project": 18, "stack_back_project": 7}.items():
        assert counts[name][1] <= most


def test_a_thin_slab_has_loops_with_fewer_loads():
    code = machine_code.disassemble(machine_code.compile_for("backproject.cu", 80)[0])["cone_back_project"]
    loads = sorted(map(machine_code.loads, machine_code.loops(code).values()))
    assert [count - loads[0] for count in loads] == [2 * (depth - 2) for depth in (2, 5, 6, 8)]
