"""Compiling translated kernels with gcc, and keeping the results."""

import ctypes
import hashlib
import os
import platform
import subprocess
import tempfile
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
        self.module = translate(ptx)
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

    def run(self, name, shape, arguments):
        numbers = (ctypes.c_uint32 * 10)(*shape, self.module.shared_bytes)
        if getattr(self._code, f"launch_{name}")(numbers, ctypes.c_void_p(arguments)):
            raise RuntimeError(f"misaligned address in the kernel {name}")
