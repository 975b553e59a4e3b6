"""Static counts of the CUDA kernels' machine code. They need no GPU, and they are not speeds.

Run ``python -m benchmarks.machine_code [ARCHITECTURE]``.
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


def compile_for(file: str, architecture: int) -> tuple[bytes, dict[str, Usage]]:
    """Return a file's machine code, compiled by NVRTC as CuPy would, and what each kernel uses."""
    from cuda.bindings import nvrtc

    def check(status, *results):
        assert not status, (status, log)
        return results[0] if results else None

    log = b""
    program = check(*nvrtc.nvrtcCreateProgram(sources.source(file).encode(), file.encode(), 0, [], []))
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


def loops(code: list[tuple[int, str]]) -> list[list[str]]:
    """Return the bodies of the loops that read global memory and hold no such loop themselves."""
    jumps = ((re.search(r"\bBRA\b.*0x([0-9a-f]+)", text), at) for at, text in code)
    spans = [(int(jump[1], 16), at) for jump, at in jumps if jump and int(jump[1], 16) < at]
    bodies = {span: [text for at, text in code if span[0] <= at <= span[1]] for span in spans}
    bodies = {span: body for span, body in bodies.items() if loads(body)}
    return [
        body for (a, b), body in bodies.items() if not any((a, b) != (c, d) and a <= c and d <= b for c, d in bodies)
    ]


def loads(body: list[str]) -> int:
    return sum(bool(re.search(r"\bLDG?\b", text)) for text in body)


def by_rows(body: list[str]) -> dict[str, list[str]]:
    """Return the two ways through the cone adjoint's loop, which takes one of its two large blocks."""
    blocks = [[]]
    for text in body:
        blocks[-1].append(text)
        if re.search(r"\bBRA\b", text):
            blocks.append([])
    *shared, two, three = sorted(blocks, key=loads)
    common = [text for block in shared for text in block]
    return {", rows a voxel or more apart": common + two, ", closer rows": common + three}


# For each kernel: the voxel updates in one turn of its largest inner loop. An update is one ray in one
# plane or, going backwards, one voxel in one view. A gathering adjoint turns about twice per view, once
# for each detector column that touches the voxel, and the general one about six times.
UPDATES = {
    "slice_forward": 4,
    "stack_forward": 16,
    "upright_forward": 8,
    "general_forward": 2,
    "slice_back_project": 1,
    "stack_back_project": 8,
    "cone_back_project": 8,
    "slice_adjoint": 1 / 2,
    "stack_adjoint": 8 / 2,
    "upright_adjoint": 8 / 2,
    "general_adjoint": 1 / 6,
}


def main(architecture: int) -> None:
    print(f"sm_{architecture}, per voxel update\n")
    print("| Kernel | Registers | Instructions | Global loads |\n|---|---|---|---|")
    for file in sources.files():
        cubin, usage = compile_for(file, architecture)
        for name, code in sorted(disassemble(cubin).items()):
            if name in UPDATES:
                body = max(loops(code), key=len)
                for label, path in (by_rows(body) if name == "upright_adjoint" else {"": body}).items():
                    counts = f"{len(path) / UPDATES[name]:.1f} | {loads(path) / UPDATES[name]:.1f}"
                    print(f"| `{name}`{label} | {usage[name].registers} | {counts} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 80)
