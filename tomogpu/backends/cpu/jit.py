"""How the CPU kernels are compiled and cached."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba.core.registry

from tomogpu.backends.cpu.compiling import Kernel, Part

FEATURES = frozenset(numba.core.registry.cpu_target.target_context.codegen().magic_tuple()[2].split(","))
"""What the processor that Numba compiles for can do, such as ``"+avx2"``."""
LANES = int(os.environ.get("TOMOGPU_LANES") or (16 if "+avx512f" in FEATURES else 8))
"""The width of a vector. LLVM splits it to fit the processor."""
if LANES not in (4, 8, 16):
    raise ValueError(f"TOMOGPU_LANES must be 4, 8 or 16, not {LANES}")

# No "nnan" or "ninf": sums must carry a NaN through, and bounds may be infinite. No "reassoc": LLVM would join
# the kernels' separate sums into one chain, in which every step waits for the last.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "nsz"}}

# Numba's cache notices edits to a function's own file only, so the cached name carries all of them.
_FOLDER = Path(__file__).parent
_SOURCES = b"".join(path.read_bytes() for path in [*sorted(_FOLDER.glob("*.py")), _FOLDER.parent / "merging.py"])
_STAMP = f"{hashlib.sha256(_SOURCES).hexdigest()[:10]}_{LANES}"


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` on first use, to run without the GIL, and keep the code on disk if possible."""
    function.__qualname__ += f"_{_STAMP}"
    compiled = Kernel(function, _OPTIONS | options)
    with suppress(RuntimeError):  # there is no writable place for the cache
        compiled.enable_caching()
    return compiled


def summing_kernel(function: Callable[..., Any]) -> Any:
    """Compile a `kernel` whose sums may be taken in any order."""
    return kernel(function, fastmath={"contract", "nsz", "reassoc"})


def inline(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel. It may not allocate, which spares it all reference counting."""
    return Part(function, _OPTIONS | {"forceinline": True, "_nrt": False})
