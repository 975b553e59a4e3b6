"""Each view's shift and the axis's angle: guessed from the moments, matched, and kept as far as they mend the scan."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tomogpu import backends
from tomogpu.backends import Backend
from tomogpu.calibrate import moments, motion
from tomogpu.calibrate.line_integrals import Reader
from tomogpu.calibrate.matching import Match, Matching
from tomogpu.geometry.beams import ParallelBeam, with_views, without_roll
from tomogpu.preprocess.center import find_center, unwrapped
from tomogpu.preprocess.detector import bin_factors, binned_geometry
from tomogpu.preprocess.placement import kernels_of
from tomogpu.preprocess.reference import binned
from tomogpu.preprocess.upright import moves_of, turning

# The finest copy has at most so many samples.
_SAMPLES = 2**25
# The axis of a tilt series is looked for within so many degrees.
_WIDEST = 50
# Shifts are kept if the misfit is so many times as large without them. Those of a steady scan gain less.
_GAIN = 1.15


class Alignment(NamedTuple):
    """What is found, in the detector's own pixels."""

    match: Match
    """Its shifts hold whatever the geometry's centre is off by. They are all 0 if none mend the scan."""
    whole: bool
    """Whether the views show all of the object's width. If not, slow drifts can hardly be told from its shape."""
    centered: bool
    """Whether anything showed where the axis is."""


def read_binned(reader: Reader, geometry: Any, used: np.ndarray, widest: int) -> tuple[np.ndarray, Any, np.ndarray]:
    """Return the `used` views in pixels large enough, their geometry, and the factors along rows and columns."""
    shape, factor = geometry.detector_shape, 1
    while max(shape) > widest * factor or len(used) * math.prod(-(-n // factor) for n in shape) > _SAMPLES:
        factor *= 2
    factors = bin_factors(shape, factor := min(factor, shape[-1]))
    parts = np.array_split(used, min(len(used) * math.prod(shape) // 2**22 + 1, len(used)))
    y = np.concatenate([binned(reader.read(part, slice(None)), factors) for part in parts])
    return y, binned_geometry(with_views(geometry, used), factor), np.array(factors)


class _Views:
    """The `used` views, binned, with a first alignment by their moments."""

    def __init__(self, reader: Reader, geometry: Any, used: np.ndarray, backend: Backend) -> None:
        widest = max(geometry.detector_shape)
        y, self.beam, self.factors = read_binned(reader, geometry, used, -(-widest // 2) if widest > 96 else widest)
        self.seen, self._backend = moments.borders_in_turn(y, self.beam), backend
        self._host = y = y - self.seen.air[:, None, None]
        self.data, self.shifts, self.roll = backend.asarray(y), np.zeros((len(y), 2)), getattr(self.beam, "roll", 0.0)
        self.keeps_masses = self.seen.beside and isinstance(self.beam, ParallelBeam) and not self.beam.tilt

    def _upright(self, roll: float, shifts: np.ndarray) -> np.ndarray:
        moves = self._backend.asarray(moves_of(self.beam, roll, shifts))
        return self._backend.to_host(kernels_of(self._backend).moved(self.data, moves, 0))

    def guess_roll(self) -> None:
        """Look for the axis at any angle within `_WIDEST` of the stated one, in a few views."""
        some = np.ascontiguousarray(self._host[:: -(-len(self._host) // 16)])
        cpu = kernels_of(backends.select("cpu"))
        rolls = self.roll + np.deg2rad(np.arange(-_WIDEST, _WIDEST + 1, 2))
        margin = 0 if self.seen.around else some.shape[1] // 5
        turned = (cpu.moved(some, moves_of(self.beam, roll, np.zeros((len(some), 2))), 0) for roll in rolls)
        costs = np.array([moments.unlikeness(y, slice(margin, some.shape[1] - margin)) for y in turned])
        if costs.min() >= 0.7 * costs[len(rolls) // 2]:
            return
        # To turn the views damps their noise, which alone can make them more alike.
        matching = self.matching()
        choices = self.roll, float(rolls[costs.argmin()])
        self.roll = min(choices, key=lambda roll: next(matching.misfits(self.by_moments(roll), roll)))

    def by_moments(self, roll: float) -> np.ndarray:
        """Return the shifts that the rows' masses and the centroids show."""
        turn = turning(self.beam, roll).T
        own = np.zeros_like(self.shifts)
        own[:, 0] = moments.heights(self._upright(roll, own))
        cut = own[:, 0] * (not self.seen.around)
        own[:, 1] = moments.sideways(self._upright(roll, own @ turn), self.beam, cut)
        return motion.in_place(own @ turn, self.beam, roll)

    def guess_shifts(self) -> None:
        """Set the sudden shifts that neighbours show; or those of the moments, where they hold and fit better."""
        chained = moments.by_neighbours(self._host, self.beam.angles)
        sudden = chained - motion.drift(chained, self.beam.angles)
        # Of an object that leaves the view, the centroid says nothing, but the rows' masses may.
        other = self.by_moments(self.roll) if self.seen.beside else np.c_[moments.heights(self._host), sudden[:, 1]]
        matching = self.matching()
        self.shifts = min(sudden, other, key=lambda shifts: next(matching.misfits(shifts, self.roll)))

    def centered(self, shifts: np.ndarray) -> np.ndarray | None:
        """Return the shifts plus the one at which opposite rays match; None if they match at none."""
        if vars(self.beam).get("tilt"):  # no ray has an opposite one
            return None
        y = self._upright(self.roll, shifts)
        try:
            found = find_center(y if len(self.beam.detector_shape) == 2 else y[:, 0], without_roll(self.beam))
        except ValueError:
            return None
        return shifts + np.array([0, found - self.beam.center])

    def move_center(self) -> None:
        """Take the shifts' mean into the centre, so that no part of the views is moved off the detector."""
        off = self.shifts[:, 1].mean()
        self.beam = replace(self.beam, center=self.beam.center + off)
        self.shifts = self.shifts - (0, off)
        self.seen = self.seen._replace(whole=moments.borders_in_turn(self._host, self.beam).whole)

    def matching(self) -> Matching:
        """Return the views, ready to be matched."""
        return Matching(self._backend, self.data, self.beam, self.seen)

    def settle_roll(self) -> float:
        """Move the roll to where each row's mass is the same in all views, and return its error."""
        rows, columns = self._host.shape[1:]
        reach, error = 1.5 / columns, math.inf
        for _ in range(4):
            margin = np.abs(self.shifts[:, 0]).max() + abs(math.sin(self.roll)) * columns / 2 + 1
            if (margin := 0 if self.seen.around else math.ceil(margin)) > rows / 2 - 6:
                break
            less, more = (
                moments.torques(self._upright(self.roll + r, self.shifts), self.beam.angles, margin)
                for r in (-reach, reach)
            )
            slopes = (more - less) / (2 * reach)
            if slopes.sum() <= 3 * slopes.std() * math.sqrt(len(slopes)):
                return math.inf
            step = -(less + more).sum() / 2 / slopes.sum()
            self.roll += float(np.clip(step, -4 * reach, 4 * reach))
            error = math.hypot(np.linalg.norm((less + more) / 2 + step * slopes) / slopes.sum(), step / 4)
            if abs(step) < error / 2:
                break
        return error


def roll_of_views(reader: Reader, geometry: Any, used: np.ndarray, backend: Backend) -> tuple[float, float]:
    """Return the roll that all views of a steady scan show together, near the geometry's, and its error."""
    if not (views := _Views(reader, geometry, used, backend)).keeps_masses:
        found = views.matching().improved(views.shifts, views.roll, True)
        return found.roll, found.roll_error
    error = views.settle_roll()
    return views.roll, error


def _simplest(matching: Matching, roll: float, choices: list[np.ndarray]) -> np.ndarray:
    """Return the last of ever simpler shifts that fits about as well as the first, at every size of pixel."""
    best = list(matching.misfits(choices[0], roll))
    for shifts in choices[:0:-1]:
        if all(own <= _GAIN * least for own, least in zip(matching.misfits(shifts, roll), best, strict=True)):
            return shifts
    return choices[0]


def align(
    reader: Reader, geometry: Any, used: np.ndarray, with_roll: bool, with_center: bool, backend: Backend
) -> Alignment:
    """Align the `used` views. `with_center`, the geometry's centre may be far off."""
    views = _Views(reader, geometry, used, backend)
    stated = views.beam.center
    with_roll = with_roll and hasattr(geometry, "roll") and views.data.shape[1] >= 16
    error = math.inf
    # On a short arc, a reconstruction takes up a roll almost wholly. The rows' masses still show it.
    if with_roll and views.keeps_masses:
        views.guess_roll()
        views.shifts = views.by_moments(views.roll)
        guessed = views.roll
        error = views.settle_roll()
        views.roll = views.roll if error < math.inf else guessed
    views.guess_shifts()
    if with_center and not views.seen.beside and (centered := views.centered(views.shifts)) is not None:
        views.shifts = centered
        views.move_center()
    matching = views.matching()
    turns = with_roll and error == math.inf and np.ptp(unwrapped(views.beam.angles)) > 2.6
    found = matching.improved(views.shifts, views.roll, turns)
    if turns and views.seen.whole and not views.seen.beside:  # a drift shows only under the bound that a roll forbids
        found = matching.improved(found.shifts, found.roll, False)._replace(roll_error=found.roll_error)

    shifts = motion.in_place(found.shifts, views.beam, found.roll)
    choices = [shifts]
    if not views.seen.whole:
        drift = motion.drift(shifts, views.beam.angles)
        sudden = shifts - drift
        if with_center and (recentered := views.centered(sudden)) is not None:
            sudden = recentered
        choices += [shifts - drift * (1, 0), sudden]
    steady = np.tile([0, stated - views.beam.center], (len(shifts), 1))
    shifts = _simplest(matching, found.roll, [*choices, steady])
    shows_center = views.seen.beside or views.centered(shifts) is not None
    shift_error = found.shift_error * float(views.factors[1])
    match = Match((shifts - steady) * views.factors, found.roll, shift_error, min(error, found.roll_error))
    return Alignment(match, views.seen.whole, shows_center)
