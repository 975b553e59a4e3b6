"""Labels from few views: DART, beside the same steps on ASTRA's SART, and `segment`."""

from functools import partial

import numpy as np
import scipy.ndimage

import tomogpu as tg
from benchmarks import peers
from benchmarks.peers import astra as astra_peer
from benchmarks.problems import usual
from benchmarks.race import Entrant, Entry, Race
from tomogpu.simulate import Ellipsoid, project_exactly

PASSES, SWEEPS, FIXED = 30, 3, 0.85
# The part's centre and half axes, and those of its holes, as shares of the grid's width.
_PART = (0.02, -0.01, 0), (0.4, 0.3, 0.35)
_HOLES = ((0.2, 0.05, 0.03), (0.08, 0.08, 0.08)), ((-0.12, -0.08, 0), (0.13, 0.06, 0.1))


def _part(problem):
    """Return the exact projections, and a check of labels."""
    axes = len(problem.grid.shape)
    places = problem.grid.coordinates()[::-1]
    shapes, truth = [], 0
    for value, shape in zip((1, -1, -1), (_PART, *_HOLES), strict=True):
        center, radii = problem.size * np.array(shape)[:, :axes]
        shapes.append(Ellipsoid(value, tuple(center), tuple(radii)))
        truth = truth + value * (sum(((at - c) / r) ** 2 for at, c, r in zip(places, center, radii, strict=True)) < 1)

    def check(labels):
        wrong = float(np.mean(labels != truth))
        assert wrong < 0.5 / problem.size, f"{wrong:.2%} of the labels are wrong"
        return wrong

    return project_exactly(shapes, problem.beam), check


def _ours(method, problem, backend, folder):
    y, check = _part(problem)
    A = tg.Projector(problem.beam, problem.grid, backend=backend)
    return Entrant(lambda: method(A, y).labels, check)


def _dart_on_astra(problem, y, gpu):
    import astra

    random = np.random.default_rng(0)
    beam, grid = astra_peer.plane_of(problem)
    projector = astra.create_projector("cuda" if gpu else "linear", beam, grid)
    data = astra.data2d.create("-sino", beam)
    image, mask = (astra.data2d.create("-vol", grid) for _ in range(2))
    options = {"ReconstructionMaskId": mask, "ProjectionOrder": "random", "MinConstraint": 0, "MaxConstraint": 1}
    settings = {"ProjectorId": projector, "ProjectionDataId": data, "ReconstructionDataId": image, "option": options}
    job = astra.algorithm.create({"type": "SART_CUDA" if gpu else "SART", **settings})
    project = astra.OpTomo(projector).FP

    def sart(start, free, rest, sweeps):
        for handle, value in ((image, start), (mask, free), (data, rest)):
            astra.data2d.store(handle, value.astype(np.float32))
        astra.algorithm.run(job, sweeps * len(y))
        return astra.data2d.get(image)

    x = sart(np.zeros(problem.grid.shape), np.ones(problem.grid.shape), y, 10 * SWEEPS)
    taps = np.array([[1, 1, 1], [1, 8, 1], [1, 1, 1]]) / 16
    for done in range(1, PASSES + 1):
        labels = (x > 0.5).astype(np.uint8)
        free = scipy.ndimage.maximum_filter(labels, 3) != scipy.ndimage.minimum_filter(labels, 3)
        free |= random.random(x.shape, np.float32) > FIXED
        fixed = (labels * ~free).astype(np.float32)
        x = fixed + free * sart(x * free, free, y - project(fixed), SWEEPS)
        x = np.where(free & (done < PASSES), scipy.ndimage.correlate(x, taps), x)
    astra.algorithm.delete(job)
    astra.data2d.delete([data, image, mask])
    return x > 0.5


def _theirs(problem, gpu, folder):
    peers.imported(astra_peer, partial(astra_peer.plane_of, problem))
    y, check = _part(problem)
    facts = {"setting": "our script of DART, on its masked SART", "version": peers.version_of(astra_peer)}
    return Entrant(partial(_dart_on_astra, problem, y, gpu), check, facts=facts)


def races(setup):
    dart = partial(tg.dart, levels=[0, 1], iterations=PASSES, inner_iterations=SWEEPS, fix_probability=FIXED)
    for size in setup.choose(tiny=[32], quick=[128], default=[384], gpu=[1024]):
        problem = usual("slice", size, views=14)
        entries = [Entry("tomogpu", partial(_ours, dart, problem, setup.backend))]
        if setup.size != "tiny":
            entries.append(Entry(astra_peer.NAME, partial(_theirs, problem, setup.gpu), "peer"))
        yield Race("Discrete methods", f"DART, {PASSES} passes: {problem}", entries)
    segmented = [usual("slice", 256, views=14), usual("cone", 64, views=14)]
    for problem in setup.choose(
        quick=[usual("slice", 96, views=14)], default=segmented, gpu=segmented[1:], large=[usual("cone", 128, views=14)]
    ):
        entry = Entry("tomogpu", partial(_ours, partial(tg.segment, levels=2), problem, setup.backend))
        yield Race("Discrete methods", f"segment, from the number of materials: {problem}", [entry])


def test_discrete(take_part):
    take_part()
