"""What a short TV reconstruction tells `segment`: where the object lies, and which levels are worth a try."""

import math
from dataclasses import replace

import numpy as np

from tomogpu.backends import Array
from tomogpu.discrete.histogram import Histogram, sample_values
from tomogpu.discrete.pyramid import Box, Tier
from tomogpu.iterative.noise import sample_rows
from tomogpu.iterative.tv import Scales, TotalVariation, default_subsets

_PASSES = 30
# The powers of the histogram's counts. A low one lets a rare material stand beside a common one.
_POWERS = (1.0, 0.5, 0.2)
# One guess has a level this many times the densest that the image shows, as TV dims small inclusions.
_DENSER = 1.7
# Two guesses whose levels are within this share of the top one count as the same.
_ALIKE = 0.06
# A box holds what is above this share of the peak, with a margin by its width. It is used if it is this small.
_FAINT, _MARGIN, _SMALL = 0.04, 0.1, 0.4


def rough_image(tier: Tier, random: np.random.Generator) -> Array:
    """Return a TV reconstruction of a few passes."""
    system = replace(tier.system, x=tier.system.x.copy(), low=0.0)
    scales = Scales(system)
    solver = TotalVariation(
        system, tier.free, default_subsets(tier.projector, random), scales, 2 * scales.back_projected_noise
    )
    for _ in range(_PASSES):
        solver.step()
    return system.x


def bounding_box(tier: Tier, x: Array, shape: tuple[int, ...]) -> Box | None:
    """Return the part of a volume of this shape that holds the object of a rough image, if that part is small."""
    image, box = tier.system.A.backend.to_host(tier.system.A.backend.blur(x, 1.0)), [slice(0, shape[0])]
    for axis in (1, 2):
        filled = np.flatnonzero((image > _FAINT * image.max()).any(axis=(0, 3 - axis)))
        if not len(filled):
            return None
        margin, factor = 3 + int(_MARGIN * np.ptp(filled)), tier.factors[axis]
        box.append(slice(max(filled[0] - margin, 0) * factor, min((filled[-1] + 1 + margin) * factor, shape[axis])))
    return tuple(box) if math.prod(part.stop - part.start for part in box) < _SMALL * math.prod(shape) else None


def _least_attenuation(tier: Tier) -> float:
    """Return the mean attenuation along the emptiest rays. A short arc smears an image's values, but not this."""
    system, backend = tier.system, tier.system.A.backend
    lengths = system.A.row_sums() if tier.free is None else system.A.forward(tier.free.astype(np.float32))
    lengths, readings = sample_rows(backend, lengths), sample_rows(backend, system.y)
    long = (lengths > lengths.max() / 4) & (system.weights is None or sample_rows(backend, system.weights) > 0)
    return float(np.quantile(readings[long] / lengths[long], 0.02)) if long.any() else 0.0


def _without_slopes(x: np.ndarray) -> np.ndarray:
    """Move each voxel to the nearer of the least and the greatest value around it, which makes edges into steps."""
    import scipy.ndimage

    for _ in range(2):
        low, high = scipy.ndimage.minimum_filter(x, 3), scipy.ndimage.maximum_filter(x, 3)
        x = np.where(x - low < high - x, low, high)
    return x


def level_guesses(tier: Tier, x: Array, count: int) -> list[np.ndarray]:
    """Return some sets of levels for a rough image. The first is the likeliest."""
    backend, guesses = tier.system.A.backend, []
    if count > 2:
        x = backend.asarray(_without_slopes(backend.to_host(x)))
    values, emptiest = sample_values(backend, x, tier.free), _least_attenuation(tier)
    for power in _POWERS if count > 2 else _POWERS[:1]:
        histogram = Histogram(values, power)
        levels = histogram.levels(histogram.otsu(count))
        airy = np.r_[0, levels[1:]]
        if levels[0] < 0.15 * levels[1] or emptiest < 0.5 * levels[0]:
            guesses.append(airy)
        else:  # there is no air, or none that a ray meets alone
            guesses += [airy, levels]
    if count > 2:
        fewer = (histogram := Histogram(values, _POWERS[1])).levels(histogram.otsu(count - 1))
        guesses.append(np.r_[guesses[0][0], fewer[1:], _DENSER * fewer[-1]])
    return [
        levels
        for k, levels in enumerate(guesses)
        if all(np.abs(levels - other).max() > _ALIKE * levels[-1] for other in guesses[:k])
    ]
