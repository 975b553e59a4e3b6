"""Static counts of the CUDA kernels' machine code. They need no GPU, and they are not speeds.

Run ``python -m experiments.machine_code [ARCHITECTURE]``. It needs the packages
``nvidia-cuda-cuobjdump`` and ``nvidia-cuda-nvdisasm``.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from tomogpu.backends.cuda import sources

ARCHITECTURES = (70, 75, 80, 90, 120)


class Usage(NamedTuple):
    registers: int
    spilled: int
    """Bytes of spills and of stack."""


def compile_for(file: str, architecture: int, flat: bool = False) -> tuple[bytes, dict[str, Usage]]:
    """Return a file's machine code, compiled by NVRTC as CuPy would, and what each kernel uses.

    `flat` leaves out the branch that only a curved detector takes.
    """
    from cuda.bindings import nvrtc

    def check(status, *results):
        assert not status, (status, log)
        return results[0] if results else None

    log, code = b"", sources.source(file)
    code = code.replace("if (bend != 0.0f)", "if (false)") if flat else code
    program = check(*nvrtc.nvrtcCreateProgram(code.encode(), file.encode(), 0, [], []))
    options = [*sources.OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    compiled = nvrtc.nvrtcCompileProgram(program, len(options), [option.encode() for option in options])
    log = b" " * check(*nvrtc.nvrtcGetProgramLogSize(program))
    check(*nvrtc.nvrtcGetProgramLog(program, log))
    check(*compiled)
    cubin = b" " * check(*nvrtc.nvrtcGetCUBINSize(program))
    check(*nvrtc.nvrtcGetCUBIN(program, cubin))
    pattern = r"properties for (\w+)\n.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers"
    found = re.findall(pattern, log.decode(), re.DOTALL)
    return cubin, {name: Usage(int(used), int(stack) + int(spills)) for name, stack, spills, used in found}


def disassemble(cubin: bytes) -> dict[str, list[tuple[int, str]]]:
    """Return each kernel's instructions with their addresses."""
    import nvidia

    tool = next(path for folder in nvidia.__path__ for path in Path(folder).rglob("cuobjdump*") if path.is_file())
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "kernels.cubin").write_bytes(cubin)
        environment = os.environ | {"NVDISASM_PATH": str(tool.parent)}
        text = subprocess.check_output([tool, "-sass", path], text=True, env=environment, stderr=subprocess.DEVNULL)
    return {
        part.split()[0]: [(int(at, 16), code) for at, code in re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?)\s*;", part)]
        for part in text.split("Function : ")[1:]
    }


def loops(code: list[tuple[int, str]]) -> dict[tuple[int, int], list[str]]:
    """Return the bodies of the loops that read global memory, by their first and last address."""
    jumps = ((re.search(r"\bBRA\b.*0x([0-9a-f]+)", text), at) for at, text in code)
    spans = [(int(jump[1], 16), at) for jump, at in jumps if jump and int(jump[1], 16) < at]
    bodies = {span: [text for at, text in code if span[0] <= at <= span[1]] for span in spans}
    return {span: body for span, body in bodies.items() if loads(body)}


def loads(body: list[str]) -> int:
    return sum(bool(re.search(r"\bLDG?\b", text)) for text in body)


# For each kernel: the voxel updates in one turn of a loop, and how often each loop within that one turns. An update is
# one ray in one plane or, going backwards, one voxel in one view. A voxel meets about 2 columns, and 2 rows of each;
# a square of four meets 3.5 columns. The loops of the cones' adjoints branch, so their length says little.
UPDATES = {
    "slice_forward": (4,),
    "stack_forward": (16,),
    "upright_forward": (8,),
    "general_forward": (2,),
    "slice_back_project": (1,),
    "stack_back_project": (32,),
    "fans_back_project": (32,),
    "coarse_back_project": (8,),
    "cone_back_project": (8,),
    "stack_adjoint": (32, 3.5),
    "masked_forward": (1, 2, 2),
    "masked_adjoint": (1, 2, 2),
}


def per_update(name: str, code: list[tuple[int, str]]) -> tuple[float, float]:
    """Return the instructions and the global loads of an update, from the largest inner loop and those around it."""
    bodies, (updates, *turns) = loops(code), UPDATES[name]

    def around(inner):
        return [span for span in bodies if span[0] <= inner[0] and inner[1] <= span[1]]

    innermost = [span for span in bodies if not any(span in around(other) for other in bodies if other != span)]
    nest = sorted(around(max(innermost, key=lambda span: len(bodies[span]))), key=lambda span: len(bodies[span]))
    counts = []
    for count in (len, loads):
        total = count(bodies[nest[0]])
        for times, inner, outer in zip(turns[::-1], nest, nest[1:], strict=False):
            total = times * total + count(bodies[outer]) - count(bodies[inner])
        counts.append(total / updates)
    return counts[0], counts[1]


def counted(architecture: int) -> dict[str, tuple[int, float, float]]:
    """Return each kernel's registers, and its instructions and loads for an update."""
    found = {}
    for file in sources.files():
        if any(sources.kernels()[name][0] == file for name in UPDATES):
            cubin, usage = compile_for(file, architecture, flat=True)
            for name, code in sorted(disassemble(cubin).items()):
                if name in UPDATES:
                    found[name] = usage[name].registers, *per_update(name, code)
    return found


def main(architecture: int) -> None:
    print(f"sm_{architecture}, per voxel update\n")
    print("| Kernel | Registers | Instructions | Global loads |\n|---|---|---|---|")
    for name, (registers, instructions, reads) in counted(architecture).items():
        print(f"| `{name}` | {registers} | {instructions:.1f} | {reads:.1f} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 80)
