"""One look at all rows of a few views, and the object's outline in them."""

import numpy as np

from tomogpu.calibrate.calibration import Calibration, Finding, Findings
from tomogpu.calibrate.line_integrals import Reader
from tomogpu.calibrate.shadow import Glance, outline_of
from tomogpu.settings.cache import remembered
from tomogpu.settings.recipe import Recipe

# The count is odd, so that no two views of a full turn are opposite.
_VIEWS = 11
_BANDS = 7


@remembered
def _glance(reader: Reader, used: np.ndarray) -> Glance:
    views = used[np.linspace(0, len(used), min(_VIEWS, len(used)), endpoint=False).astype(int)]
    rows = np.array_split(np.arange(reader.rows), min(_BANDS, -(-reader.rows // 2)))
    row_means, bands = [], []
    for view in views:
        frame = reader.read(view[None], slice(None))[0]
        row_means.append(frame.mean(axis=1))
        bands.append([frame[band[0] : band[-1] + 1].mean(axis=0) for band in rows])
    middles = np.array([band[len(band) // 2] for band in rows])
    return Glance(views, np.array(row_means), np.swapaxes(bands, 0, 1), middles)


def whole_views(calibration: Calibration, recipe: Recipe) -> Findings:
    """Read them."""
    yield Finding("glance", _glance(calibration.reader, calibration.used))


def object_outline(calibration: Calibration, recipe: Recipe) -> Findings:
    """Find where the object is seen, now that the air's level is known."""
    glance, shift = calibration.glance, calibration.reader.shift
    bands = glance.bands if shift is None else glance.bands - shift[glance.views, None]
    yield Finding("outline", outline_of(bands, glance.rows, glance.views))
