"""Small problems that reach every CUDA kernel, to be compared with the CPU."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypedDict

import numpy as np

from tomogpu import backends, preprocess
from tomogpu.analytic.dfi import dfi
from tomogpu.analytic.fbp import add_transposed_fbp, fbp
from tomogpu.backends import Array
from tomogpu.common.messages import without_warnings
from tomogpu.discrete.dart import dart
from tomogpu.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam, VectorBeam
from tomogpu.geometry.beams import poses_of
from tomogpu.iterative.cgls import cgls
from tomogpu.iterative.sart import sart
from tomogpu.iterative.sirt import sirt
from tomogpu.iterative.tv import tv
from tomogpu.operators.checked import binding_of
from tomogpu.operators.projector import Projector, derived
from tomogpu.preprocess.placement import views_of
from tomogpu.preprocess.upright import Upright

Step = Callable[[Projector, Array, Array], Array]
"""Takes a projector, a volume and its projections."""
_Correction = Callable[[Array, Geometry], Array]
"""Takes line integrals and their beam."""


class _Distances(TypedDict):
    source_axis: float
    source_detector: float


def beams(size: int, views: int) -> dict[str, Geometry]:
    """Return one beam for each family of kernels."""
    angles = np.arange(views) * 2 * np.pi / views
    pose: _Distances = {"source_axis": 3 * size, "source_detector": 4 * size}
    wide: _Distances = {"source_axis": size, "source_detector": 2 * size}
    return {
        "slice": FanBeam(angles, 2 * size, curved=True, **pose),
        "stack": ParallelBeam(angles, (size, size)),
        "fans": FanBeam(angles, (size, size), **pose),
        "wide fans": FanBeam(angles, (size, size), **wide),
        "cone": ConeBeam(angles, (size, size), **pose),
        "wide cone": ConeBeam(angles, (size, size), **wide),
        "rolled cone": ConeBeam(angles, (size, size), roll=0.02, **pose),
    }


def _gradient_of_fbp(A: Projector, x: Array, y: Array) -> np.ndarray:
    binding = binding_of(A)
    out = A.xp.zeros(binding.matrix.y_shape, np.float32)
    add_transposed_fbp(A, binding.volume("x", x), out, "ram-lak", 1.0)
    return binding.backend.to_host(out)


def _blurred(A: Projector, x: Array, y: Array) -> np.ndarray:
    backend = binding_of(A).backend
    return backend.to_host(backend.blur(binding_of(A).volume("x", x), 1.0))


def _tiled(A: Projector, x: Array, y: Array) -> Array:
    """So few views can be merged only if they lie close together."""
    beam: Any = A.geometry
    with without_warnings():
        return fbp(derived(A, replace(beam, angles=beam.angles / 60)), y, algorithm="tiled")


def _about_y(A: Projector, x: Array, y: Array) -> Array:
    poses = poses_of(A.geometry)
    vectors = {"source": poses.source, "detector": poses.middle}
    vectors |= {"column_step": poses.column_step, "row_step": poses.row_step}
    swapped = {name: values[:, [0, 2, 1]] for name, values in vectors.items()}
    return fbp(derived(A, VectorBeam(A.geometry.detector_shape, **swapped)), y)


STEPS: dict[str, Step] = {
    "forward": lambda A, x, y: A.forward(x),
    "adjoint": lambda A, x, y: A.adjoint(y),
    "fbp": lambda A, x, y: fbp(A, y),
    "sirt, 1 pass": lambda A, x, y: sirt(A, y, 1),
    "sart, 1 pass": lambda A, x, y: sart(A, y, 1, subsets=4),
    "tv, 1 pass": lambda A, x, y: tv(A, y, 1, subsets=3),
    "masked cgls, 2 passes": lambda A, x, y: cgls(A, y, 2, mask=x > 0.95),
    "masked sart, 1 pass": lambda A, x, y: sart(A, y, 1, subsets=4, mask=x > 0.95),
}
_STACK_ONLY: dict[str, Step] = {
    "dfi": lambda A, x, y: dfi(A, y),
    "Fourier forward": lambda A, x, y: derived(A, model="fourier").forward(x),
    "Fourier adjoint": lambda A, x, y: derived(A, model="fourier").adjoint(y),
    "dart, 2 passes": lambda A, x, y: dart(A, y, [0, 1], 2, solver="sirt", inner_iterations=1, x0=x).image,
    "gradient of fbp": _gradient_of_fbp,
    "blur": _blurred,
}


def _upright(y: Array, beam: Any) -> Array:
    step = Upright(replace(beam, roll=0.05), np.full((len(y), 2), 0.7))
    return step.apply(views_of("y", y).backend, y, slice(0, y.shape[1]), np.arange(len(y)))


_CORRECTIONS: dict[str, _Correction] = {
    "flats and logarithm": lambda y, beam: preprocess.minus_log(preprocess.normalize(y + 2, 99, 1)),
    "outliers": lambda y, beam: preprocess.remove_outliers(y**4),
    "rings": lambda y, beam: preprocess.remove_rings(y),
    "hardening": lambda y, beam: preprocess.correct_hardening(y, [1, 0.1]),
    "binning": lambda y, beam: preprocess.bin_pixels(y, beam, 2)[0],
    "roll and shifts": _upright,
    "padding": lambda y, beam: preprocess.pad_columns(y, beam, 3)[0],
}


def problem(beam: Geometry, backend: str) -> tuple[Projector, np.ndarray, np.ndarray]:
    """Return a projector, with a volume and projections of noise."""
    A = Projector(beam, backend=backend)
    random = np.random.default_rng(0)
    x, y = (random.random(shape, np.float32) for shape in (A.volume_shape, A.projection_shape))
    return A, x, y * np.float32(A.volume_shape[-1] * A.grid.voxel_size[-1])


def _corrected(correction: _Correction, A: Projector, x: Array, y: Array) -> np.ndarray:
    backend = backends.select(A.backend)
    return backend.to_host(correction(backend.asarray(y), A.geometry))


def checks() -> Iterator[tuple[str, str, Step]]:
    """Yield the name of a beam, and the name of a step and that step."""
    for kind in beams(4, 1):
        own = STEPS | _STACK_ONLY | {name: partial(_corrected, each) for name, each in _CORRECTIONS.items()}
        yield from ((kind, *step) for step in (own if kind == "stack" else STEPS).items())
    yield from ((kind, "tiled fbp", _tiled) for kind in ("fans", "cone"))
    yield "cone", "fbp about y", _about_y
