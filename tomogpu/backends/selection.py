"""Choosing a backend. Each is imported only when it is asked for."""

import functools
import os

from tomogpu.backends.base import Backend
from tomogpu.backends.cuda import startup
from tomogpu.common import checks
from tomogpu.common.messages import warn

NAMES = ("auto", "cuda", "cpu", "numpy")


def select(name: str) -> Backend:
    """Return the backend of this name. ``"auto"`` follows ``TOMOGPU_BACKEND``, or takes the fastest."""
    checks.choice("backend", name, NAMES)
    if name == "auto":
        name = checks.choice("TOMOGPU_BACKEND", os.environ.get("TOMOGPU_BACKEND") or "auto", NAMES)
    return _load(name)


@functools.cache
def _load(name: str) -> Backend:
    if name == "numpy":
        from tomogpu.backends.reference import NumpyBackend

        return NumpyBackend()
    if name == "cpu":
        from tomogpu.backends.cpu.backend import CpuBackend

        return CpuBackend()
    if name == "cuda":
        return startup.start()
    if startup.cupy_is_installed():
        try:
            return _load("cuda")
        except RuntimeError as error:
            warn("no-gpu", "backend", f"{error}. Running on the CPU; TOMOGPU_BACKEND=cpu silences this")
    return _load("cpu")
