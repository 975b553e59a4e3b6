"""Compiling translated kernels with gcc, and keeping the results."""

import ctypes
import hashlib
import os
import platform
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

from tests.emulator.ptx import translate

HERE = Path(__file__).parent
CACHE = Path(tempfile.gettempdir()) / f"tomogpu-emulator-{os.getuid()}"
SANITIZE = "libasan" in os.environ.get("LD_PRELOAD", "")
"""In a process that has AddressSanitizer preloaded, the kernels are compiled with it."""

_FLAGS = ["-O1", "-w", "-shared", "-fPIC", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off", "-fno-math-errno"]
_FLAGS += ["-march=native"] * (platform.machine() == "x86_64") + ["-fsanitize=address"] * SANITIZE


class Library:
    """The kernels of one PTX module."""

    def __init__(self, ptx):
        self.module, self._runs = translate(ptx), Counter()
        text = self.module.source + (HERE / "runtime.h").read_text() + " ".join(_FLAGS)
        path = CACHE / f"{hashlib.sha256(text.encode()).hexdigest()[:32]}.so"
        if not path.exists():
            partial = path.with_suffix(f".{os.getpid()}")
            environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
            command = ["gcc", *_FLAGS, f"-I{HERE}", "-x", "c", "-", "-lm", "-o", partial]
            done = subprocess.run(command, input=self.module.source, text=True, capture_output=True, env=environment)
            if done.returncode:
                raise RuntimeError(f"gcc cannot compile a translated kernel:\n{done.stderr[:2000]}")
            partial.replace(path)
        # Kernels keep their block's state in globals, so the GIL stays held while one runs.
        self._code = ctypes.PyDLL(path)

    def copied(self, name, arguments):
        """Return the values of a launch's arguments, which last only as long as its call."""
        sizes = self.module.argument_sizes[name]
        return list(map(ctypes.string_at, (ctypes.c_uint64 * len(sizes)).from_address(arguments), sizes))

    def run(self, name, shape, values, count_sectors=False):
        """Run a kernel: forwards and backwards in turn. Return the most sectors that a warp's store touched."""
        self._runs[name] += 1
        numbers = (ctypes.c_uint32 * 11)(*shape, self.module.shared_bytes, self._runs[name] % 2)
        ctypes.c_uint32.in_dll(self._code, "counts_sectors").value = count_sectors
        if fault := getattr(self._code, f"launch_{name}")(numbers, (ctypes.c_char_p * len(values))(*values)):
            raise RuntimeError(f"{'misaligned address' if fault & 1 else 'conflicting writes'} in the kernel {name}")
        return ctypes.c_uint32.in_dll(self._code, "most_sectors").value
