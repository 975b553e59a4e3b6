"""Fitting a response to the paths through a labelling."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tomogpu.physics import tuning
from tomogpu.physics.response import DARKEST, USUAL_SOFTNESS, Response

# The limits of the width, times the largest reading, and of the haze and the glare.
_WIDEST = 40.0
_HAZIEST = 0.3, 0.12
# No detector reads more than this. Such data are in some other unit, in which a haze means nothing.
_DEEPEST = 15.0


class Rays(NamedTuple):
    """Some rays, on the host."""

    y: np.ndarray
    weights: np.ndarray
    """Inverse variances."""
    spread: np.ndarray


def _slopes(response: Response, paths: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return the readings' derivatives by the values of `_packed`."""
    soft = np.maximum(response.thin * response.softness @ paths, 0)
    root = np.sqrt(1 + 2 * response.width * soft)
    by_thin = paths * (1 - np.outer(response.softness, 1 - 1 / root))
    by_softness = response.thin[:, None] * paths * (1 / root - 1)
    by_width = -2 * soft**2 / (root * (1 + root) ** 2)
    dark = np.exp(np.minimum(response.direct(np, list(paths)), DARKEST))
    slopes = np.vstack([by_thin, by_softness, by_width, 0 * soft, -spread * dark, (spread - 1) * dark])
    slopes /= 1 + response.veil(spread) * dark
    slopes[-3] = 1
    return slopes


def _packed(response: Response) -> np.ndarray:
    return np.r_[response.thin, response.softness, response.width, response.offset, response.haze, response.glare]


def _unpacked(values: np.ndarray) -> Response:
    thin, softness = values[:-4].reshape(2, -1)
    return Response(thin, thin.copy(), softness, *values[-4:].tolist())


def _likeness(means: np.ndarray) -> np.ndarray:
    """Return the quadratic form that keeps the softness of materials alike, the more the closer their levels are."""
    excess = np.expm1(np.abs(np.diff(np.log(means)))).clip(0.3, 100)
    steps = np.diff(np.eye(len(means)), axis=0) / (tuning.LIKENESS * excess[:, None] ** 2)
    return steps.T @ steps


def _bounded_step(normal: np.ndarray, pull: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Solve for a step. Each value that would cross a bound is held there, and the others are solved for again."""
    step = np.zeros(len(pull))
    free = high > low
    size = np.sqrt(np.diag(normal)) + 1e-300
    while free.any():
        scaled = (normal / size / size[:, None])[free][:, free] + 1e-9 * np.eye(free.sum())
        step[free] = np.linalg.solve(scaled, ((pull - normal @ (step * ~free)) / size)[free]) / size[free]
        beyond = free & ((step < low) | (step > high))
        if not beyond.any():
            break
        # The one that is met first
        reach = np.where(step < low, low, high) / np.where(beyond, step, 1)
        first = np.flatnonzero(beyond)[reach[beyond].argmin()]
        step[first] = np.clip(step[first], low[first], high[first])
        free[first] = False
    return step


class Fit:
    """Robust least squares on some rays. `paths` is ``(material, ray)``.

    A `known` level may be that of a thin layer, the mean along the rays, or any between them.
    While `searching`, the haze and the glare stay as they are: on a short arc, they would trade against the shape.
    Else a curve must also stand out from what the labels leave unexplained.
    """

    def __init__(self, rays: Rays, paths: np.ndarray, known: np.ndarray | None = None, searching: bool = False) -> None:
        self._searching = searching
        self._rays = rays
        self._paths = paths
        self._known = known
        self._top = float(np.abs(rays.y).max()) or 1.0

    def _left(self, response: Response) -> np.ndarray:
        return self._rays.y - response.readings(np, list(self._paths), self._rays.spread)

    def _squares(self, response: Response) -> np.ndarray:
        return self._rays.weights * self._left(response) ** 2

    def _limits(self, start: Response, curved: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest of the packed values. Unless `curved`, only the levels move."""
        ones = np.ones(len(start.thin))
        least = start.thin / 4 if self._known is None else self._known
        most = start.thin * 4 if self._known is None or curved else self._known
        low = np.r_[least, 0 * ones, 0, 0, 0, 0]
        high = np.r_[most, ones, 0, 0, 0, 0]
        if curved:
            low[-3] = -self._top
            high[-4:-2] = _WIDEST / self._top, self._top
            high[-2:] = _HAZIEST if self._top < _DEEPEST else 0
            if self._searching:
                low[-2:] = high[-2:] = start.haze, start.glare
        return low, high

    def _improved(self, start: Response, steps: int, curved: bool) -> Response:
        """Take steps of Gauss and Newton, each shortened until it helps."""
        rays = self._rays
        ones = np.ones(len(start.thin))
        low, high = self._limits(start, curved)
        values = _packed(start).clip(low, high)
        variance = max(float(self._squares(start).mean()), 1)
        scale = tuning.ROBUST**2 * variance
        usual = np.r_[start.thin, USUAL_SOFTNESS * ones, 0, 0, 0, 0]
        shape = tuning.WIDTH_SPREAD / self._top, np.inf, tuning.HAZE_SPREAD, tuning.HAZE_SPREAD
        firmness = variance * np.diag(np.r_[start.thin, ones * tuning.SOFTNESS_SPREAD, shape] ** -2)
        firmness[len(ones) : -4, len(ones) : -4] += variance * _likeness(start.mean)

        def cost(values: np.ndarray) -> float:
            misfit = 2 * scale * np.sqrt(1 + self._squares(_unpacked(values)) / scale).sum()
            return misfit + (values - usual) @ firmness @ (values - usual)

        lowest = cost(values)
        for _ in range(steps):
            response = _unpacked(values)
            left = self._left(response)
            slopes = _slopes(response, self._paths, rays.spread)
            weighted = slopes * (rays.weights / np.sqrt(1 + rays.weights * left**2 / scale))
            normal = weighted @ slopes.T + firmness
            step = _bounded_step(normal, weighted @ left - firmness @ (values - usual), low - values, high - values)
            before = lowest
            for share in (1, 0.4, 0.1, 0.02):
                if (own := cost(values + share * step)) < lowest:
                    values = values + share * step
                    lowest = own
                    break
            if before - lowest < variance:
                break
        return self._with_means(_unpacked(values))

    def _with_means(self, response: Response) -> Response:
        soft = np.maximum(response.thin * response.softness @ self._paths, 0)
        lost = 1 - 2 / (1 + np.sqrt(1 + 2 * response.width * soft))
        say = self._paths**2 * self._rays.weights
        mean = response.thin * (1 - response.softness * (say @ lost) / np.maximum(say.sum(axis=1), 1e-300))
        excess = 1 if self._known is None else np.maximum(mean / self._known, 1)
        return replace(response, thin=response.thin / excess, mean=mean / excess)

    def __call__(self, start: Response, steps: int = 3) -> Response:
        """Return a response that departs from a single energy's only as far as the effect stands out from the noise.

        Labels that are still wrong can feign a little hardening, haze or offset.
        """
        line = self._improved(Response.plain(start.mean), 1, curved=False)
        curve = self._improved(start, steps, curved=True)
        left = self._squares(curve).mean()
        gain = max(self._squares(line).mean() - left, 0)
        trust = gain**2 / (gain**2 + (tuning.EVIDENT * (1 if self._searching else max(left, 1))) ** 2 or 1)
        return self._with_means(_unpacked(_packed(line) + trust * (_packed(curve) - _packed(line))))
