"""What spares a first use the compiler's time must change no result."""

import errno
import gc
import os

import numba
import numpy as np
import pytest

from tomogpu.backends.cpu.compiling import Kernel
from tomogpu.backends.cpu.jit import inline
from tomogpu.backends.cpu.scratch import aligned, clear


def uncached(function):
    return Kernel(function, {})


@inline
def _scaled(value, factor):
    return value * factor


def test_a_part_is_compiled_once_for_all_constants_and_gets_no_machine_code():
    assert uncached(lambda x: _scaled(x, 2) + _scaled(x, 3))(1.5) == 7.5
    (compiled,) = _scaled.overloads.values()
    assert not any("_scaled" in function.name for function in compiled.library.get_defined_functions())


@pytest.mark.parametrize("numbers", [(1, 2.5, -3), (np.int32(7), 2**40, 0), (np.nan, 1.0, 2.0), (1.0, np.nan, 0.5)])
def test_min_and_max_are_python_s(numbers):
    found = uncached(lambda a, b, c: (min(a, b), max(a, b), min(a, b, c), max(a, b, c)))(*numbers)
    assert np.array_equal(found, [min(numbers[:2]), max(numbers[:2]), min(numbers), max(numbers)], equal_nan=True)


def test_scratch_arrays_are_aligned_zeros():
    make = uncached(lambda a, b: aligned(a, b, 3))
    for size in (1, 5, 5, 1000):
        array = make(2, size)
        assert array.shape == (2, size, 3)
        assert array.flags.c_contiguous
        assert array.ctypes.data % 64 == 0
        assert not array.any()
        array.fill(1)
    uncached(lambda whole: clear(whole[1]))(array)
    assert array[0].all()
    assert not array[1].any()


@pytest.mark.parametrize("collecting", [True, False])
def test_the_garbage_collector_is_left_as_it_was(collecting):
    (gc.enable if collecting else gc.disable)()
    try:
        with pytest.raises(Exception, match="No implementation"):
            uncached(lambda x: x + "text")(1)
        assert gc.isenabled() == collecting
    finally:
        gc.enable()


def _doubled(value):
    return 2 * value


def cached():
    kernel = uncached(_doubled)
    kernel.enable_caching()
    return kernel


@pytest.mark.parametrize(("files", "size"), [("*.nbc", 100), ("*.nbi", 30), ("*.nb?", 0)])
def test_a_damaged_cache_is_written_anew(files, size, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    cached()(1)
    for path in tmp_path.rglob(files):
        os.truncate(path, size)
    second, third = cached(), cached()
    assert (second(2), third(3)) == (4, 6)
    assert [kernel.stats.cache_hits.total() for kernel in (second, third)] == [0, 1]


def test_a_full_disk_costs_only_the_cache(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(os, "replace", refuse)
    assert cached()(4) == 8
    assert not list(tmp_path.rglob("*.nbc"))
