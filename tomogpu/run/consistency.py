"""The check of every run: do the chosen views add up to one object in the geometry that is assumed?"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tomogpu.analytic.weights import arcs
from tomogpu.calibrate.calibration import Finding
from tomogpu.calibrate.consistency.model import on_one_thread
from tomogpu.calibrate.consistency.plane import plane_of
from tomogpu.calibrate.consistency.sketch import sketch_of
from tomogpu.calibrate.consistency.space import space_of
from tomogpu.calibrate.consistency.verdict import Verdict, off_center
from tomogpu.calibrate.shadow import usual_reading
from tomogpu.calibrate.views import few_rows
from tomogpu.common.messages import warn, without_warnings
from tomogpu.geometry.beams import TurningBeam, of_one_slice, poses_of, without_roll
from tomogpu.iterative.noise import noise_level
from tomogpu.preprocess import center
from tomogpu.preprocess.upright import Upright
from tomogpu.run.preparation import Preparation
from tomogpu.run.tube_fit import host_backend
from tomogpu.run.windows import at_first
from tomogpu.settings.recipe import Recipe

# Fewer views or columns than this fit nearly any geometry.
_LEAST = 24
# A centre is off by so many columns, or by this share of the detector.
_OFF, _OFF_SHARE = 0.8, 1 / 300
# A pixel stands out of its row by this share of the usual reading if it is faulty.
_SPIKE = 0.05
# The pixels that are read at a time.
_BATCH = 2**20


def _upright(so_far: Preparation) -> Preparation:
    """Return the views on the host, with their shifts and their roll undone."""
    chain = replace(so_far, backend=host_backend(so_far))
    shifts = so_far.calibration.shifts
    if isinstance(beam := chain.geometry, TurningBeam) and (shifts is not None or vars(beam).get("roll")):
        return chain.then(Upright(beam, np.zeros((chain.views[-1] + 1, 2)) if shifts is None else shifts))
    return chain


def _read(chain: Preparation, views: np.ndarray, rows: slice) -> np.ndarray:
    return chain.read(views, rows)[0] if chain.steps else chain.calibration.reader.read(views, rows)


def _without_spikes(sinogram: np.ndarray) -> np.ndarray:
    """Return it without the faulty pixels that a later step will mend. Its noise stays as it is."""
    from scipy.ndimage import median_filter

    smooth = median_filter(sinogram, (1, 5), mode="mirror")
    spikes = np.abs(sinogram - smooth) > _SPIKE * usual_reading(smooth) + 5 * noise_level(sinogram, 0)
    return np.where(spikes, smooth, sinogram)


def _off_opposite_rays(sinogram: np.ndarray, beam: TurningBeam) -> Verdict | None:
    """Compare a full turn's centre with the one that its opposite rays show."""
    if arcs(beam.angles, 2 * np.pi)[1]:
        return None
    try:
        off = center.search(sinogram, of_one_slice(beam)).center - beam.center
    except center.UndecidedError:
        return None
    return off_center(off) if abs(off) > max(_OFF, _OFF_SHARE * sinogram.shape[1]) else None


def _of_plane(chain: Preparation, recipe: Recipe) -> Verdict | None:
    calibration = chain.calibration
    if not -0.5 <= vars(calibration.beam).get("center_row", 0) <= chain.shapes[0][0] - 0.5:
        return None  # no row lies in the source's plane
    if len(calibration.sinogram) and not chain.steps and not recipe.align:
        sinogram = calibration.sinogram[np.searchsorted(calibration.used, chain.views)]
    else:
        rows = few_rows(calibration, recipe)
        rows = slice(*rows.indices(chain.shapes[0][0])[:2])
        parts = -(-len(chain.views) * (rows.stop - rows.start) * chain.shapes[0][1] // _BATCH)
        batches = np.array_split(chain.views, min(parts, len(chain.views)))
        sinogram = np.concatenate([_read(chain, views, rows).mean(axis=1) for views in batches])
    if recipe.outliers or recipe.rings:
        sinogram = _without_spikes(sinogram)
    plane = plane_of(sketch_of(sinogram, calibration.beam, chain.views, calibration.reader.lit))
    if plane is None:
        return None
    assert isinstance(chain.geometry, TurningBeam)
    if (verdict := plane.verdict()) or calibration.finds_center(recipe):
        return verdict
    # Where the object reaches an edge, as in an offset scan too, the model is too free to show a wrong centre.
    is_cut = calibration.outline and any(calibration.outline.shadow.cut)
    return _off_opposite_rays(sinogram, chain.geometry) if is_cut else None


def _of_space(chain: Preparation) -> Verdict | None:
    geometry = chain.calibration.geometry
    rows = slice(0, poses_of(geometry).rows)
    geometry = without_roll(geometry) if chain.steps else geometry
    space = space_of(lambda views: _read(chain, views, rows), geometry, chain.views, chain.backend)
    return space.verdict() if space else None


def consistency(so_far: Preparation, recipe: Recipe) -> Iterator[Finding]:
    """Add no step, but warn of a scan that contradicts itself. Nothing is known of what a user's steps mend."""
    calibration = so_far.calibration
    so_far = at_first(so_far, recipe)
    if calibration.needs_check and not recipe.steps and min(len(so_far.views), so_far.shapes[0][1]) >= _LEAST:
        parts = vars(calibration.geometry)
        flat = isinstance(calibration.geometry, TurningBeam) and not (parts.get("tilt") or parts.get("pitch"))
        with without_warnings(), on_one_thread():
            verdict = _of_plane(_upright(so_far), recipe) if flat else _of_space(_upright(so_far))
        if verdict:
            warn(*verdict)
    yield Finding("sinogram", np.empty((0, 0)))
