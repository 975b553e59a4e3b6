"""Flats that met the end of the detector's range. The views need not, so nothing else may show it."""

import numpy as np

from tomogpu.calibrate.calibration import Calibration, Findings
from tomogpu.calibrate.line_integrals import counts_of
from tomogpu.common.messages import warn
from tomogpu.iterative.noise import noise_level
from tomogpu.preprocess.marks import without_marks
from tomogpu.settings.recipe import Recipe

_ROWS = 32
# Flats are clipped if this share of the pixels holds their largest value, and so many times as many as hold any other.
_SHARE = 0.02
_HEAPED = 3


def _are_measured(flats: np.ndarray, views: np.ndarray, top: int, frames: int) -> bool:
    """Say whether the counts are a detector's. A drawing's flats may be level throughout."""
    free = (flats < top).all(axis=0)
    if free.any() and np.mean(flats[0][free] != flats[-1][free]) > 0.5:
        return True
    is_full_scale = 2 ** top.bit_length() - top <= 1 + top // 1000
    # A detector's marks lie far above any beam.
    is_outshone = frames > 1 and np.mean((views > 1.05 * top) & (views < 3 * top)) > 0.1
    noise = noise_level(views.reshape(-1, views.shape[-1]).astype(float), 0)
    return bool((is_full_scale or is_outshone) and noise > 0.001 * top)


def saturated_flats(calibration: Calibration, recipe: Recipe) -> Findings:
    """Warn if the flats' counts heap up at their largest value."""
    yield from ()
    reader = calibration.reader
    stored = reader.scan.flats
    if not (reader.log and reader.references.groups) or stored is None or stored.shape[-1] < 8:
        return
    rows = slice(None, None, -(-reader.rows // _ROWS))
    ends = reader.references.groups[0][0], reader.references.groups[-1][-1]
    flats = np.array([stored[int(frame), rows] if len(stored.shape) == 3 else stored[int(frame)] for frame in ends])
    flats = without_marks(flats.reshape(2, -1, flats.shape[-1]))
    values, counts = np.unique(flats[np.isfinite(flats)], return_counts=True)
    least = max(_SHARE * flats.size, _HEAPED * counts[:-1].max(initial=0))
    if not len(values) or values[-1] < 200 or counts[-1] < least:
        return
    top = int(values[-1])
    views = counts_of(reader.scan, calibration.used[:1], rows)
    # A pixel that reads the same in the view is a detector's mark, or air, which then reads 0 as it should.
    share = np.mean((flats == values[-1]).all(axis=0) & (views[0] != values[-1]))
    if share > _SHARE and _are_measured(flats, views, top, len(stored)):
        warn(
            "references-saturated",
            "flats",
            f"{counts[-1] / flats.size:.0%} of the flats' pixels are saturated at {top}, so the attenuations come out "
            "too low; pass --flats (flats=) that were exposed for less, and scaled",
        )
