"""A tube's response, fitted to a coarse copy of the scan, and the step that undoes it."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from tomogpu.backends import Array
from tomogpu.calibrate import agreement
from tomogpu.common.messages import without_warnings
from tomogpu.geometry.beams import ConeBeam, default_grid
from tomogpu.iterative.noise import noise_level
from tomogpu.iterative.order import Subsets
from tomogpu.iterative.system import Problem
from tomogpu.iterative.tv import default_subsets
from tomogpu.operators.projector import Projector
from tomogpu.physics import tuning
from tomogpu.physics.estimate import Estimate
from tomogpu.physics.materials import Materials
from tomogpu.physics.readings import Readings, photon_weights
from tomogpu.physics.response import DARKEST, Response, summed
from tomogpu.preprocess.straightening import Straightening
from tomogpu.run.coarse import Coarse, Enlarged
from tomogpu.run.preparation import Preparation

# The coarse copy is at most this wide, and has about so many voxels at most.
_WIDTH = 320
_VOXELS = 96**3
# The fit takes at least so many views, if there are: of an image, and of a volume.
_VIEWS = 90
_VOLUME_VIEWS = 36


def host_backend(so_far: Preparation) -> str:
    """Return the backend for a fit. Its thousands of small steps would each wait for a GPU."""
    return "numpy" if so_far.backend == "numpy" else "cpu"


def readings_of(A: Projector, y: np.ndarray) -> Readings:
    """Return the readings of some line integrals, with the weights that their noise shows."""
    with without_warnings():  # this grid is not the user's
        system = Problem(A, y, compact=False).system
    return Readings(replace(system, weights=photon_weights(system)))


def _disagreement_left(A: Projector, y: np.ndarray, estimate: Estimate) -> float:
    readings = readings_of(A, y)
    response = estimate.response
    direct, share = response.cleared(np, readings.system.y, readings.spread)
    thin, slope = response.unhardened(np, direct, readings.along(response.softness, response, readings.paths(estimate)))
    return agreement.disagreement_left(A, readings.system.y, thin, slope * share)


def fitted(A: Projector, y: np.ndarray, views: int, most: int = 4) -> tuple[Estimate, float]:
    """Return the materials and the response that some of the views show, and their misfit."""
    chosen = Subsets(A, max(len(y) // views, 1)).views[0]
    some = A.subset(chosen)
    readings = readings_of(some, y[chosen])
    estimate = Materials(readings, None, default_subsets(some, 0), None).counted(most)
    misfit = readings.misfit(estimate, None)
    # Labels that lack a material feign a response. The worse they fit, the more the views themselves must show it.
    limit = agreement.REFUTED if misfit < tuning.TRUSTED else agreement.CONFIRMED
    if estimate.response.bends and _disagreement_left(A, y, estimate) > limit:
        estimate = replace(estimate, response=Response.plain(estimate.response.mean))
    return estimate, misfit


def metals(estimate: Estimate) -> list[int]:
    """Return the response's materials that are far denser than a lighter one."""
    mean = estimate.response.mean
    return np.flatnonzero(mean > tuning.METAL * mean[0]).tolist()


class TubeFit:
    """What the model makes of a scan, as the steps so far give it. Its field is `widening` detectors wide."""

    def __init__(self, so_far: Preparation, widening: float = 1.0) -> None:
        rows, columns = so_far.shapes[-1]
        field = widening * columns
        factor = max(math.ceil(field / _WIDTH), math.ceil((rows * field**2 / _VOXELS) ** (1 / 3)))
        factor = max(factor, math.ceil(field / math.sqrt(_VOXELS / math.ceil(rows / factor))))
        self._coarse = coarse = Coarse(so_far, math.ceil(max(rows, columns) / factor))
        beam = coarse.A.geometry
        grid = default_grid(beam)
        side = math.ceil(widening * grid.shape[-1])
        grid = replace(grid, shape=(*grid.shape[:-2], side, side))
        if isinstance(beam, ConeBeam):  # the outer rows see beyond the usual grid's ends
            reach = grid.shape[-1] * grid.voxel_size[-1] / 2 / beam.source_axis
            grid = replace(grid, shape=(grid.shape[0] + 2 * math.ceil(grid.shape[0] * reach / 2), *grid.shape[1:]))
        self._A = Projector(beam, grid, backend=host_backend(so_far))
        self._readings = readings_of(self._A, coarse.y)

    @cached_property
    def _fitted(self) -> tuple[Estimate, float]:
        return fitted(self._A, self._coarse.y, _VOLUME_VIEWS if len(self._readings.system.x) > 8 else _VIEWS)

    @property
    def estimate(self) -> Estimate:
        """The materials and the response."""
        return self._fitted[0]

    @property
    def misfit(self) -> float:
        """In units of the noise."""
        return self._fitted[1]

    def starves(self, views: np.ndarray) -> bool:
        """Say whether the darkest rays have so few photons that their noise draws streaks. `views` are not binned."""
        # The root of a count is as noisy in every ray.
        in_air = noise_level(2 * np.exp(-views / 2).reshape(-1, views.shape[-1]), 0)
        return in_air * math.exp(min(self._coarse.y.max(), DARKEST) / 2) > tuning.STARVED_PHOTONS**-0.5

    def _map(self, values: Array) -> Enlarged:
        return self._coarse.enlarged(self._readings.backend.to_host(values))

    def clearing(self, haze: float, glare: float = 0.0, offset: float = 0.0) -> Straightening:
        """Return the step that removes a veil, and leaves the hardening."""
        response = replace(Response.plain(np.ones(1)), haze=haze, glare=glare, offset=offset)
        return Straightening(response, self._map(self._readings.spread))

    def straightening(self, starved: bool) -> Straightening:
        """Return the step that undoes all of the response. If `starved`, such rays lose their weight too."""
        readings, response = self._readings, self.estimate.response
        step = Straightening(response, self._map(readings.spread))
        if self.estimate.lumped:
            return step
        backend = readings.backend
        paths = readings.paths(self.estimate)
        softness = readings.along(response.softness, response, paths)
        step = replace(step, softness=self._map(softness))
        if not (dense := metals(self.estimate)):
            return step
        in_metal = sum(paths[k] for k in dense) / min(readings.system.A.voxel_size[1:])
        trace = backend.xp.minimum(backend.blur(in_metal, (0, 1, 2)), 1)
        step = replace(step, trace=self._map(trace))
        if not starved:
            return step
        # A ray's variance is compared with that of the longest path through the lightest material alone.
        longest = [np.array([float(paths[0].max())]), *np.zeros((len(paths) - 1, 1))]
        reading = response.direct(np, longest)
        usual = float(np.exp(reading[0]) / response.unhardened(np, reading, response.softness[0])[1][0] ** 2)
        return replace(step, expected=self._map(summed(response.thin, paths)), starved=tuning.STARVED * usual)
