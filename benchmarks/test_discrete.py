"""The speed of DART and of its masked updates."""

from functools import partial

import numpy as np
import pytest
import scipy.ndimage

import tomogpu as tg
from benchmarks import peers
from benchmarks.problems import SLICES

CONE = tg.ConeBeam(np.arange(30) * np.pi / 15, (128, 128), source_axis=300, source_detector=450, pixel_size=1.5)


@pytest.mark.parametrize(
    ("name", "beam"), [("512², 360 views", SLICES["parallel, 512², 360 views"]), ("cone, 128³, 30 views", CONE)]
)
def test_masked_iteration(name, beam, backend, compare):
    A = tg.Projector(beam, backend=backend)
    y, mask = (A.forward(tg.simulate.phantom("block", A.grid)), np.random.default_rng(0).random(A.volume_shape) < 0.05)
    masked, whole = partial(tg.sirt, A, y, 20, mask=mask), partial(tg.sirt, A, y, 20)
    compare(f"SIRT iteration, 5 % free, {name}", masked, "ours, all free", whole, 20, rounds=2)


def dart_on_astra(geometry, y, passes, sweeps, p, algorithm):
    """The same DART, with ASTRA's masked SART and its forward projection."""
    import astra

    size, random = y.shape[1], np.random.default_rng(0)
    beam, grid = peers.astra_geometry(geometry), astra.create_vol_geom(size, size)
    projector = astra.create_projector("cuda" if algorithm.endswith("CUDA") else "linear", beam, grid)
    data, image, mask = (astra.data2d.create("-sino", beam), *(astra.data2d.create("-vol", grid) for _ in range(2)))
    options = {"ReconstructionMaskId": mask, "ProjectionOrder": "random", "MinConstraint": 0, "MaxConstraint": 1}
    settings = {"ProjectorId": projector, "ProjectionDataId": data, "ReconstructionDataId": image, "option": options}
    run, project = astra.algorithm.create({"type": algorithm, **settings}), astra.OpTomo(projector).FP

    def sart(start, free, rest, sweeps):
        for handle, value in ((image, start), (mask, free), (data, rest)):
            astra.data2d.store(handle, value.astype(np.float32))
        astra.algorithm.run(run, sweeps * len(y))
        return astra.data2d.get(image)

    x = sart(np.zeros((size, size)), np.ones((size, size)), y, 10 * sweeps)
    taps = np.array([[1, 1, 1], [1, 8, 1], [1, 1, 1]]) / 16
    for done in range(1, passes + 1):
        labels = (x > 0.5).astype(np.uint8)
        free = scipy.ndimage.maximum_filter(labels, 3) != scipy.ndimage.minimum_filter(labels, 3)
        free |= random.random(x.shape, np.float32) > p
        fixed = (labels * ~free).astype(np.float32)
        x = fixed + free * sart(x * free, free, y - project(fixed), sweeps)
        x = np.where(free & (done < passes), scipy.ndimage.correlate(x, taps), x)
    return x > 0.5


def test_dart(backend, compare):
    A = tg.Projector(tg.ParallelBeam(np.arange(14) * np.pi / 14, 512), backend=backend)
    truth, results = tg.simulate.phantom("block", A.grid), {}
    y, algorithm = A.forward(truth), "SART_CUDA" if backend == "cuda" else "SART"
    compare(
        "DART, 512², 14 views, 200 passes of 3 sweeps",
        lambda: results.update(ours=tg.dart(A, y, [0, 1], 200).labels),
        "DART on ASTRA",
        lambda: results.update(theirs=dart_on_astra(A.geometry, y, 200, 3, 0.85, algorithm)),
        rounds=2,
    )
    assert max(tg.metrics.misclassified(labels, truth) for labels in results.values()) < 0.002
