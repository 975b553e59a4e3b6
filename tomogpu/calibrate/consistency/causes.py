"""The usual causes of a misfit. Each mends a sketch as well as it can, and says what it did."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tomogpu.calibrate.consistency.model import FINE, ROUGH, Misfit, Model
from tomogpu.calibrate.consistency.sketch import Sketch
from tomogpu.calibrate.consistency.verdict import Verdict, jumped, moved, off_center, stalled

# The steps of Gauss and Newton towards the views' shifts. They end at one of this size, in columns.
_STEPS = 6
_SETTLED = 0.03
# A jump is first looked for in so many places.
_PLACES = 12
# The factors on the angles that are tried: a wrong range, and a wrong unit.
_RANGES = np.geomspace(0.25, 4, 37)
_SHORTER = 0.8
_UNITS = np.array([np.pi / 180, 180 / np.pi])
# The tangents of the fan's angle at the object's rim that are tried.
_FANS = np.array([-0.6, -0.4, -0.25, -0.12, 0, 0.12, 0.25, 0.4, 0.6])
# The stage stood still if the views change by less than this share of what is usual, in the square.
_STILL = 0.15


def _slow(count: int) -> np.ndarray:
    """Return the slowest waves over so many views."""
    return np.cos(np.pi * np.outer(np.arange(min(10, count // 6)), np.arange(count) + 0.5) / count)


class Trial:
    """A sketch with its model."""

    def __init__(self, sketch: Sketch, order: int = FINE) -> None:
        self.sketch = sketch
        self.model = Model(sketch, order)

    @cached_property
    def misfit(self) -> Misfit:
        """As it stands."""
        return self.model.misfit(self.sketch.y)

    def slopes(self, y: np.ndarray) -> np.ndarray:
        """Return how the windows' readings change as the views are moved back by a column."""
        return self.model.seen(np.gradient(y, axis=1))

    def step(self, shifts: np.ndarray, ways: np.ndarray) -> tuple[np.ndarray, Misfit]:
        """Return better `shifts`, by a mix of some `ways` to move, ``(way, view)``; and their likely misfit."""
        y = self.sketch.shifted(shifts).y
        misfit = self.model.misfit(y, self.model.unexplained(ways[..., None] * self.slopes(y)))
        most = self.sketch.radius / 6
        return shifts - (misfit.factors @ ways).clip(-most, most), misfit

    def moved(self, ways: np.ndarray, steps: int = _STEPS) -> tuple[np.ndarray, Misfit]:
        """Return the best shifts of that kind, and their misfit."""
        shifts = np.zeros(len(self.sketch.y))
        for _ in range(steps):
            before = shifts
            shifts, misfit = self.step(shifts, ways)
            if np.abs(shifts - before).max() < _SETTLED:
                return shifts, misfit
        return shifts, self.model.misfit(self.sketch.shifted(shifts).y)

    def bent(self) -> Misfit:
        """Return the misfit under any small and slow change of the geometry. No single cause could leave much less."""
        y = self.sketch.y
        slow = _slow(len(y))[..., None]
        turning = np.gradient(y, axis=0)
        fanning = self.model.seen(turning * self.sketch.across)
        terms = np.r_[slow * self.slopes(y), slow * self.model.seen(turning), [fanning]]
        return self.model.misfit(y, self.model.unexplained(terms))

    @cached_property
    def centred(self) -> tuple[float, Misfit]:
        """How far the best centre lies from its own, and the misfit there."""
        shifts, misfit = self.moved(np.ones((1, len(self.sketch.y))))
        return float(shifts[0]), misfit


class Cause(NamedTuple):
    """A fault, with the `misfit` that is left without it."""

    misfit: Misfit
    blur: float
    """How far it moves the object's features, as RMS and in the detector's pixels."""
    freedom: int
    """How many numbers were fitted, or as much as that is worth."""
    verdict: Verdict


def _unlike_a_shift(sketch: Sketch, shifts: np.ndarray) -> float:
    """Return the size of what is left of some shifts, in pixels, once the object as a whole may lie elsewhere."""
    waves = np.c_[np.cos(sketch.angles), np.sin(sketch.angles)]
    return sketch.scale * float(np.sqrt(np.mean((shifts - waves @ np.linalg.lstsq(waves, shifts)[0]) ** 2)))


def _turning_blur(sketch: Sketch, errors: np.ndarray) -> float:
    """Return how far some errors of the angles move a feature that lies halfway out."""
    return float(errors.std()) * sketch.scale * min(sketch.radius, sketch.y.shape[1] / 2) / 2


def _moves(sketch: Sketch, course: np.ndarray) -> np.ndarray:
    """Return the ways to move along a `course`: of the axis, and of the sample on its stage. The centre is free too."""
    return np.array([np.ones(len(course)), course, course * np.cos(sketch.angles), course * np.sin(sketch.angles)])


def wrong_center(trial: Trial) -> Iterator[Cause]:
    """The axis lies elsewhere."""
    sketch = trial.sketch
    starts = replace(sketch, center=sketch.center + trial.centred[0]), by_centroids(sketch)
    tried = [(start.center, *Trial(start).centred) for start in starts]
    center, off, misfit = min(tried, key=lambda own: own[2].total)
    pixels = (center + off - sketch.center) * sketch.scale
    yield Cause(misfit, abs(pixels) / 3, 1, off_center(pixels))


def by_centroids(sketch: Sketch) -> Sketch:
    """Return it with the centre about which its centroids swing, if the whole object is seen."""
    y = sketch.y - np.minimum(sketch.y[:, :1], sketch.y[:, -1:])
    if sketch.radius > 0.75 * y.shape[1] or np.any(y.sum(axis=1) <= 0):
        return sketch
    waves = np.c_[np.ones(len(y)), np.cos(sketch.angles), np.sin(sketch.angles)]
    off = np.linalg.lstsq(waves, y @ sketch.across / y.sum(axis=1))[0][0]
    return replace(sketch, center=sketch.center + off) if 1 < abs(off) < sketch.radius / 3 else sketch


def _best(changed: Callable[[float], Sketch], values: np.ndarray, reach: float) -> tuple[float, Misfit]:
    """Return the best of some `values` by a rough model, refined within `reach` by the fine one; and its misfit."""

    def rough(value: float) -> float:
        sketch = changed(value)
        few = sketch.keeping(np.arange(0, len(sketch.y), len(sketch.y) // 97 + 1))
        return Trial(few, ROUGH).step(np.zeros(len(few.y)), np.ones((1, len(few.y))))[1].total

    best = float(values[np.argmin([rough(value) for value in values])])
    misfits = {value: Trial(changed(value)).centred[1] for value in (best - reach, best, best + reach)}
    for _ in range(3):
        near = sorted(misfits, key=lambda value: misfits[value].total)[:3]
        bend, slope, _ = np.polyfit(np.subtract(near, near[0]), [misfits[value].total for value in near], 2)
        step = np.clip(-slope / (2 * bend), -reach, reach) if bend > 0 else -np.sign(slope) * reach
        best = np.clip(near[0] + step, values.min() - reach, values.max() + reach)
        if min(abs(best - value) for value in misfits) < reach / 100:
            break
        misfits[best] = Trial(changed(best)).centred[1]
    return min(misfits.items(), key=lambda pair: pair[1].total)


def wrong_range(trial: Trial) -> Iterator[Cause]:
    """The stage turned further or less far than the angles say, or they are in another unit."""
    sketch = trial.sketch
    span = np.ptp(sketch.angles)
    factors = np.r_[_RANGES, _UNITS, np.pi * np.arange(1, 3) / (span or 1)]
    # An arc of a few degrees, or steps that leave no two views alike, would fit nearly anything.
    factors = factors[(factors * span > 0.5) & (factors * span < max(span, len(sketch.y) / 4) * 1.01)]
    stated = np.rad2deg(span) * (sketch.views.max() + 1 - sketch.views.min()) / np.ptp(sketch.views.mean(axis=1))

    def stretched(power: float) -> Sketch:
        return by_centroids(replace(sketch, angles=sketch.angles * np.exp(power)))

    # A shorter arc contradicts itself less whatever is wrong, and one below half a turn hardly at all.
    near, closed = factors > _SHORTER, factors * span > 0.97 * np.pi
    for freedom, some in ((2, factors[near & closed]), (3, factors[~near & closed]), (9, factors[~closed])):
        if len(some):
            power, misfit = _best(stretched, np.log(some), 0.03)
            if freedom < 9 and span * np.exp(power) < 0.975 * np.pi:  # it only leans towards the shorter ones
                continue
            arc = stated * np.exp(power)
            covered = f"about {arc:.0f}°" if freedom < 9 else "less than half a turn"
            text = f"the views fit far better if the scan covered {covered}, and not {stated:.0f}°"
            text += "; check --angles (angles=)" + ". If they are right, the sample has changed or moved" * bool(
                power < -0.1
            )
            blur = _turning_blur(sketch, sketch.angles * np.expm1(power))
            yield Cause(misfit, blur, freedom, Verdict("angles-misfit", "angles", text))


def wrong_fan(trial: Trial) -> Iterator[Cause]:
    """The rays fan out otherwise. A fan that is seen to open backwards is one that turned the other way."""
    sketch = trial.sketch
    rim = min(sketch.radius, np.abs(sketch.across).max())
    tangent, misfit = _best(lambda value: replace(sketch, bend=value / rim), _FANS, 0.06)
    stated = sketch.bend * rim
    blur = abs(tangent - stated) * rim * sketch.scale / 8
    pixels = rim * sketch.scale / max(abs(tangent), 1e-3)
    if stated and tangent * stated < 0 and abs(tangent / stated) > 0.5:
        text = "the views fit far better if the scan turned the other way; negate --angles (angles=), as in 0:-360"
        yield Cause(misfit, blur, 2, Verdict("angles-reversed", "angles", text))
    elif stated:
        text = (
            f"the views fit far better if the source is about {pixels:.2g} pixels from the detector, and not "
            f"{sketch.scale / sketch.bend:.2g}; check --source-detector (source_detector=) and --pixel-size"
        )
        yield Cause(misfit, blur, 2, Verdict("beam-misfit", "source_detector", text))
    else:
        text = (
            f"the beam is not parallel: the views fit far better if it fans out from a source about {pixels:.0f} "
            "pixels from the detector; pass --source-axis and --source-detector (source_axis=, source_detector=)"
        )
        yield Cause(misfit, blur, 2, Verdict("beam-misfit", "source_detector", text))


def stalled_stage(trial: Trial) -> Iterator[Cause]:
    """The stage stood still for a run of views. Then it caught up with the angles, or stayed behind them."""
    sketch = trial.sketch
    seen = trial.model.seen(sketch.y)
    changes = np.mean(np.diff(seen, axis=0) ** 2, axis=1)
    # Noise alone makes neighbours differ, and shows in the third differences as it does in the first.
    noise = np.median(np.mean(np.diff(seen, 3, axis=0) ** 2, axis=1)) / 10
    lag = int(np.clip(np.sqrt(30 * noise / max(np.median(changes) - noise, 1e-30)), 1, len(seen) // 24 + 1))
    changes = np.mean((seen[lag:] - seen[:-lag]) ** 2, axis=1)
    still = changes < 2 * noise + _STILL * (np.quantile(changes, 0.6) - 2 * noise)
    runs = np.flatnonzero(np.diff(still, prepend=False, append=False)).reshape(-1, 2)
    # A run of small changes is also where a feature turns round, so the stillest for its length is taken.
    for first, stop in sorted(runs, key=lambda run: changes[run[0] : run[1]].mean() / (run[1] - run[0]))[:2]:
        last = stop + lag - 1
        index = np.arange(len(seen))
        held = sketch.angles[index.clip(first, last)] - sketch.angles[first]
        for errors in (held * (index <= last), held):
            _, misfit = Trial(by_centroids(replace(sketch, angles=sketch.angles - errors))).centred
            verdict = stalled(sketch.views[first, 1] + 1, sketch.views[last, 1], errors[-1])
            yield Cause(misfit, _turning_blur(sketch, errors), 3, verdict)


def jump(trial: Trial) -> Iterator[Cause]:
    """The sample or the axis jumped between two views."""
    sketch = trial.sketch
    index = np.arange(len(sketch.y))
    start = np.full(len(index), trial.centred[0])
    places = np.linspace(0, len(index), _PLACES + 2).round().astype(int)
    while True:
        costs = [trial.step(start, _moves(sketch, index >= place))[1].total for place in places[1:-1]]
        low, place, high = places[np.argmin(costs) :][:3]
        if high - low <= 2:
            break
        places = np.unique(np.linspace(low, high, 7).round().astype(int))
    shifts, misfit = trial.moved(_moves(sketch, index >= place))
    yield Cause(misfit, _unlike_a_shift(sketch, shifts), 6, jumped(sketch.views[place, 0]))


def drift(trial: Trial) -> Iterator[Cause]:
    """They moved slowly."""
    time = np.linspace(-1, 1, len(trial.sketch.y))
    shifts, misfit = trial.moved(np.r_[_moves(trial.sketch, time), [time**2, time**3]])
    yield Cause(misfit, _unlike_a_shift(trial.sketch, shifts), 8, moved("the sample seems to drift during the scan"))


def shaking(trial: Trial) -> Iterator[Cause]:
    """Each view lies elsewhere."""
    count = len(trial.sketch.y)
    shifts = np.zeros(count)
    for _ in range(_STEPS):
        shifts, misfit = trial.step(shifts, _slow(count))
        slopes = trial.slopes(trial.sketch.shifted(shifts).y)
        sizes = (slopes**2).sum(axis=1)
        shifts -= (misfit.left * slopes).sum(axis=1) / (sizes + 0.05 * sizes.mean() + 1e-30)
    misfit = trial.model.misfit(trial.sketch.shifted(shifts).y)
    size = _unlike_a_shift(trial.sketch, shifts - shifts.mean())
    yield Cause(misfit, size, count, moved(f"the views seem to lie about {size:.1f} pixels off, each in its own way"))


Finder = Callable[[Trial], Iterator[Cause]]
ABRUPT: list[Finder] = [stalled_stage, jump]
"""Only these can make a break between two views."""
CAUSES: list[Finder] = [wrong_center, wrong_range, wrong_fan, *ABRUPT, drift, shaking]
