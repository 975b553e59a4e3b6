"""Runs every kernel on odd, tiny and edge-grazing cases, for `test_sanitizer` or, on a GPU, ``compute-sanitizer``."""

import itertools
import sys

import numpy as np

import tomogpu as tg
from tests import emulator
from tests.support.cases import noise, turn
from tomogpu.backends.base import Variation, Voxels
from tomogpu.backends.merging import Merging
from tomogpu.backends.spreading import NARROW, wide
from tomogpu.backends.sweeps import Sweeps
from tomogpu.geometry.beams import poses_of
from tomogpu.geometry.rays import in_indices
from tomogpu.operators.checked import binding_of


def beams(detector, pixel):
    angles, pose = np.r_[turn(8)[:4], 0.3], {"source_axis": 30, "source_detector": 30, "pixel_size": pixel}
    yield tg.ParallelBeam(angles, detector[1], pixel_size=pixel)
    yield tg.ParallelBeam(angles, detector, pixel_size=pixel)
    yield tg.FanBeam(angles, detector, curved=detector[1] * pixel < 30, center=-0.5, **pose)
    yield tg.ConeBeam(angles, detector, pitch=11, **pose)
    yield tg.ConeBeam(angles, detector, roll=0.7, center_row=-2, **pose)


def exercise(backend, A):
    """Call the backend's kernels alone: CuPy's own would only add compile time."""
    rays, pair = binding_of(A).matrix.sampling.rays, binding_of(A).matrix._pair
    x, y = backend.asarray(noise(rays.shape)), backend.asarray(noise(rays.poses.shape))
    pair.forward(x, y)
    pair.adjoint(y, x)
    voxels = backend.asarray(np.unique([0, x.size - 1]), np.int64)
    few = backend.smooth(x, voxels, np.ones((3, 3, 3)))
    masked = None
    if rays.kind != "general":
        from tomogpu.backends.cuda.pairs import MaskedPair

        masked = MaskedPair(pair, voxels, backend.dot)
        masked.forward(few, y)
        masked.adjoint(y, few)
        if y.shape[2] > 1:
            backend.back_project(y, rays.poses.to_detector(), rays.kind == "planar", x)
            backend.back_project(y, rays.poses.to_detector() * [[5], [1], [1]], rays.kind == "planar", x)
            backend.back_project(y, rays.poses.to_detector() + np.diag([0.3, 0, 0, 0])[:3], False, x)
            backend.splat(x, rays.poses.to_detector(), rays.kind == "planar", y)
    scales, subsets = backend.asarray(np.zeros(y.shape)), [np.array([0, 2, 4]), np.array([1, 3])]
    for part, unknowns in [(None, x), ((Voxels(voxels, x.shape, len(y)), masked), few)] * (rays.kind != "general"):
        sweeper = backend.tuned("sweeps").sweeper_for(pair, part, Sweeps(y, scales, subsets, 1, 1e-4, -1, 1))
        sweeper.load(unknowns)
        sweeper.sweep([0, 1])
        sweeper.store(unknowns)
    backend.unlike(backend.classify(x, np.float32([0, 1])), True, 1, 0.5)
    backend.combine(x, 0.5, backend.ratio(1.0, backend.dot(y, y)), x)
    backend.residual(y, y, y)
    backend.descend(x, x, x, 0.0, -1, 1)
    field, free = (backend.asarray(np.zeros((2 + (len(x) > 1), *x.shape))), backend.asarray(np.ones(x.shape), bool))
    backend.blur(x, 2.0)
    forces = tuple(backend.asarray(np.zeros(x.shape)) for _ in range(3))
    backend.tv_step(x, field, forces, Variation(np.ones(3), 1.0, True, np.ones(3), (1, 0.1, -1, 1)), free)()
    samples, steps = (backend.asarray(np.ones((9, len(x), 9)), np.complex64), np.array([[0, 1], [1, -1], [1, 0.0]] * 3))
    counts = np.full(9, 9)
    for kernel in NARROW, wide():
        grid = backend.grid_spokes(samples, steps, counts, (9 + 2 * kernel.reach, 17 + 2 * kernel.reach), kernel)
        backend.read_spokes(grid, steps, counts, 11, kernel)
    assert np.isfinite(x.get()).all()


def tile(backend, shape, planar):
    pose = {"source_axis": 90, "source_detector": 120}
    beam = (tg.FanBeam if planar else tg.ConeBeam)(np.linspace(0, 0.1, 30), (shape[0] if planar else 9, 21), **pose)
    matrices = in_indices(poses_of(beam), tg.Grid(shape)).to_pixels()
    groups = list(Merging(matrices, shape[1:], 0).groups(np.arange(30)))
    x, y = backend.asarray(noise(shape)), backend.asarray(noise(poses_of(beam).shape))
    backend.back_project_tiles(y, matrices, planar, x, groups)
    assert np.isfinite(x.get()).all()


def correct(backend, shape):
    from tomogpu.preprocess.reference import Fields

    kernels, y, offsets = backend.tuned("corrections"), backend.asarray(noise(shape)), backend.asarray(noise(shape[1:]))
    flats, places = backend.asarray(noise((2, *shape[1:]))), backend.asarray(np.linspace(0, 1, len(y)))
    counts = backend.asarray(np.ones(shape), np.uint8)
    lost = kernels.line_integrals(counts, Fields(flats, offsets, places, places, 1.0, True, (0, shape[2])))
    kernels.mend(lost, backend.asarray(np.zeros(shape[:2]), np.int32))
    kernels.without_stripes(
        y,
        kernels.group_means(y, backend.asarray(np.array([0, len(y)]), np.int32))[0],
        backend.asarray(noise(shape[1:]) > 0, bool),
    )
    kernels.moved(y, backend.asarray(3 * noise((len(y), 6))), 2)
    kernels.unrest(kernels.without_hits(y, backend.asarray(np.arange(len(y)), np.int32), 0.1, 15, 3, 1), offsets)
    kernels.widened(kernels.polynomial(kernels.binned(y, (min(shape[1], 2), min(shape[2], 3))), places), places)


def main():
    emulator.start()
    import cupy

    from tomogpu.backends.cuda import launch
    from tomogpu.backends.cuda.backend import CudaBackend

    cupy.cuda.set_allocator(None)  # a pool would hide where an array ends
    backend = CudaBackend()
    if sys.argv[1:] == ["overrun"]:
        x = backend.asarray(np.zeros(33))
        launch.launch_each("residual", 34, x, x, None, 34)
    shapes, detectors = [(1, 1, 1), (2, 3, 1), (9, 33, 17), (35, 5, 6)], [(1, 1), (9, 34), (67, 5)]
    for shape in shapes:
        correct(backend, shape)
        tile(backend, shape, planar=False)
        tile(backend, shape, planar=True)
    for shape, detector, pixel in itertools.product(shapes, detectors, (0.3, 1, 1.4)):
        for beam in beams(detector, pixel):
            grid = tg.Grid(shape[-1 - len(beam.detector_shape) :])
            A = tg.Projector(beam, grid, backend="numpy")
            binding_of(A).matrix.backend = backend
            exercise(backend, A)
    print("never launched:", launch.never_used())


if __name__ == "__main__":
    main()
