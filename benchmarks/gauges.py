"""What is measured beside a call's time: its memory, and how fast the machine is at that moment."""

import ctypes
import re
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil


def cores() -> int:
    """Return how many this process may use."""
    process = psutil.Process()
    return len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count()


def pace() -> float:
    """Return the seconds of a fixed job on all cores, in which none of tomogpu has a part."""
    import scipy.fft

    images = np.ones((8, 256, 256), np.float32)
    times = []
    for _ in range(20):
        start = time.perf_counter()
        scipy.fft.rfft2(images, workers=cores())
        times.append(time.perf_counter() - start)
    return min(times)


def steady_the_allocator() -> None:
    """Have glibc keep the memory of small arrays. Else it depends on earlier races whether each call maps it anew."""
    with suppress(OSError, AttributeError, TypeError):
        library = ctypes.CDLL(None)
        library.mallopt(-3, 2**25)  # M_MMAP_THRESHOLD, at the most that it would reach by itself
        library.mallopt(-1, 2**28)  # M_TRIM_THRESHOLD


def process_peak() -> int:
    """Return the most memory that this process has held, in bytes."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    if sys.platform == "linux":  # there, getrusage counts the parent's peak too
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


class Growth:
    """By how much the process has grown at most, since this was made. Only Linux can tell."""

    def __init__(self) -> None:
        self._start = None
        with suppress(OSError, AttributeError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)
            Path("/proc/self/clear_refs").write_text("5")
            self._start = process_peak()

    def peak(self) -> int | None:
        return None if self._start is None else process_peak() - self._start
