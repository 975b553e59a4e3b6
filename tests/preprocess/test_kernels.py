"""The tuned corrections against their NumPy reference, and the public functions on GPU arrays."""

import numpy as np
import pytest

import tomogpu as tg
from tomogpu import backends, preprocess
from tomogpu.preprocess import reference
from tomogpu.preprocess.placement import kernels_of

SHAPES = [(5, 9, 70), (6, 1, 300), (4, 7, 3), (3, 2, 8), (1, 1, 1), (2, 8, 33)]


def spoiled(shape):
    random = np.random.default_rng(shape)
    y = (
        np.sin(np.arange(shape[2]) / 9)
        + 0.02 * random.standard_normal(shape)
        + 0.1 * random.standard_normal(shape[2]) ** 3
    )
    for _ in range(y.size // 150):
        view, row, column = random.integers(shape)
        y[view, row : row + random.integers(1, 4), column : column + random.integers(1, 4)] = random.choice([-9, 9])
    return y.astype(np.float32)


def compare(name, function, *arguments):
    backend = backends.select(name)
    assert kernels_of(backend) is not reference

    def moved(value, to):
        if isinstance(value, reference.Fields):
            return reference.Fields(*(moved(part, to) for part in value))
        return to(value.copy(), value.dtype) if isinstance(value, np.ndarray) else value

    own, plain = ([moved(value, to) for value in arguments] for to in (backend.asarray, np.asarray))
    found, wanted = backend.to_host(getattr(kernels_of(backend), function)(*own)), getattr(reference, function)(*plain)
    assert np.array_equal(np.isfinite(found), valid := np.isfinite(wanted))
    assert found[valid] == pytest.approx(wanted[valid], rel=1e-5, abs=1e-6)
    return own, plain


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "f4"])
@pytest.mark.parametrize("shape", SHAPES[:3], ids=str)
def test_line_integrals(shape, dtype, fast_backend):
    random = np.random.default_rng(0)
    counts = random.integers(
        np.iinfo(dtype.replace("f", "i")).min, np.iinfo(dtype.replace("f", "i")).max, shape
    ).astype(dtype)
    flats, dark = random.uniform(0, 200, (3, *shape[1:])).astype("f4"), random.uniform(0, 9, shape[1:]).astype("f4")
    flats[:, 0, 1], places = 0, np.linspace(0, 2, shape[0], dtype="f4")
    for fields in (
        (flats + np.float32(20) * (flats > 0), dark, places, places / 3, 1.0, True, (1, shape[2] - 1)),
        (flats[:1], None, None, None, 1.0, False, (0, shape[2]), float(np.float32(counts.max()))),
        (None, dark, None, None, 77.0, True, (0, shape[2])),
    ):
        compare(fast_backend, "line_integrals", counts, reference.Fields(*fields))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_each_correction(shape, fast_backend):
    y, random = spoiled(shape), np.random.default_rng(1)
    offsets = random.standard_normal(shape[1:], np.float32)
    views = np.arange(shape[0], dtype=np.int32)
    compare(fast_backend, "without_hits", y, views, 8.0, 15, 3, 1)
    compare(fast_backend, "without_hits", np.round(20 * y[:5]), views[:5:2], 1.1, 15, 1, 0)
    compare(fast_backend, "group_means", y, np.unique(np.int32([0, shape[0] // 3, shape[0]])))
    compare(fast_backend, "unrest", y, offsets)
    compare(fast_backend, "without_stripes", y, offsets, random.random(shape[1:]) < 0.3)
    compare(fast_backend, "binned", y, (min(shape[1], 2), min(shape[2], 3)))
    compare(fast_backend, "polynomial", y, np.array([1, 0.2, -0.1], np.float32))
    compare(fast_backend, "widened", y, np.array([0.9, 0.5, 0.1], np.float32))
    y[random.random(shape) < 0.3], y[0, 0], y[-1, -1, -1] = np.nan, np.nan, np.inf
    own, plain = compare(fast_backend, "mend", y, np.zeros(shape[:2], np.int32))
    assert own[1].tolist() == plain[1].tolist()


@pytest.mark.cuda
@pytest.mark.filterwarnings("ignore:repaired")
@pytest.mark.parametrize("axes", [np.s_[:], np.s_[:, 0]])
def test_gpu_arrays_stay_on_the_gpu(axes):
    import cupy

    y = spoiled((20, 9, 40))[axes]
    beam, counts = tg.ParallelBeam(np.arange(20) / 7, y.shape[1:]), (900 + 99 * y).astype(np.uint16)
    counts[3] = 0
    for function, values in (
        (lambda a: preprocess.normalize(a, a[:2], 10), counts),
        (preprocess.minus_log, counts),
        (preprocess.remove_outliers, y),
        (preprocess.remove_rings, y),
        (lambda a: preprocess.correct_hardening(a, [1, 0.1]), y),
        (lambda a: preprocess.bin_pixels(a, beam, 2)[0], y),
        (lambda a: preprocess.pad_columns(a, beam, 5)[0], y),
    ):
        result = function(given := cupy.asarray(values))
        assert isinstance(result, cupy.ndarray)
        assert result.get() == pytest.approx(function(values), rel=1e-4, abs=1e-5)
        assert np.array_equal(given.get(), values)
