"""Whether an array's axes lie in another order: then its views are no views, but another cut is a sinogram."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tomogpu.calibrate.calibration import Calibration, Finding, Findings
from tomogpu.calibrate.consistency.causes import Trial, by_centroids
from tomogpu.calibrate.consistency.model import on_one_thread
from tomogpu.calibrate.consistency.sketch import in_sequence, sketch_of
from tomogpu.calibrate.line_integrals import Reader
from tomogpu.calibrate.shadow import shadow_of, usual_reading
from tomogpu.common.messages import warn
from tomogpu.geometry.beams import ParallelBeam, TurningBeam
from tomogpu.settings.recipe import Recipe

_LEAST = 24
# A column of all frames is read if the scan has no more values than this.
_SMALL = 2**25
# In a sinogram, the views' sums differ by less than this share of what their pixels do.
_KEPT = 0.35
# An object explains all but this share of what moves in it, in the square. With wrong axes, that share is left.
_EXPLAINED = 0.02
_UNEXPLAINED = 0.1


def _unexplained(y: np.ndarray, arc: float) -> float:
    """Return the share of what moves in ``(view, column)`` that no object explains; 1 if it is clearly no sinogram."""
    if min(y.shape) < _LEAST:
        return 1.0
    views, columns = y.shape
    beam = ParallelBeam(np.arange(views) * arc / views, columns)
    sketch = sketch_of(y, beam, np.arange(views), slice(0, columns))
    moving = sketch.y.std(axis=0).mean()
    if len(sketch.y) < _LEAST or sketch.y.mean(axis=1).std() >= _KEPT * moving or not (shadow := shadow_of(sketch.y)):
        return 1.0
    if all(shadow.cut):  # half a turn of a wide object fits nearly anything
        return 1.0
    sketch = by_centroids(replace(sketch, radius=0.7 * sketch.y.shape[1]))
    trial = Trial(replace(sketch, radius=shadow.reach(sketch.center) * (1.6 if any(shadow.cut) else 1.1) + 2))
    seen = trial.model.seen(sketch.y)
    seen -= seen.mean(axis=0)
    lasting = np.mean(seen[1:] * seen[:-1])
    return (
        trial.centred[1].lasting / lasting if lasting > (0.005 * usual_reading(sketch.y)) ** 2 + seen.var() / 2 else 1.0
    )


def _cuts(reader: Reader, used: np.ndarray, sinogram: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the other orders, each with what would be its middle sinogram."""
    shape = reader.scan.projections.shape
    if len(shape) == 3:
        frame = reader.read(used[len(used) // 2][None], slice(None))[0]
        yield from (("row,view,column", frame), ("row,column,view", frame.T), ("column,row,view", sinogram.T))
        if math.prod(shape) <= _SMALL and min(shape[:2]) >= _LEAST:
            yield (
                "column,view,row",
                np.array([reader.read(view[None], slice(None))[0, :, shape[2] // 2] for view in used]).T,
            )


def order_of_axes(calibration: Calibration, recipe: Recipe) -> Findings:
    """Warn if another order makes the data a scan, and this one does not. Nothing more can be found then."""
    scan = calibration.reader.scan
    is_free = scan.context.layout in ("view,row,column", None if not scan.context.files else "")
    if recipe.layout or recipe.axis or not is_free or scan.flats is not None or scan.geometry is not None:
        return
    if not isinstance(beam := calibration.geometry, TurningBeam) or len(beam.angles) < 2:
        return
    arc = float(np.ptp(in_sequence(beam.angles))) * len(beam.angles) / (len(beam.angles) - 1)
    with on_one_thread():
        cuts = _cuts(calibration.reader, calibration.used, calibration.sinogram)
        shares = {layout: _unexplained(y, arc) for layout, y in cuts}
    best = min(shares, key=shares.__getitem__, default="")
    if best and shares[best] < _EXPLAINED and _unexplained(calibration.sinogram, arc) > _UNEXPLAINED:
        text = "the data are a scan only if their axes lie in another order, and as read the image is meaningless"
        warn("axes-swapped", "layout", f"{text}; pass --layout {best} (layout=)")
        yield Finding("settled", True)
