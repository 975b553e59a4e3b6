"""Following the beam's strength from view to view, and the offset of line integrals, by the air beside the object."""

from dataclasses import replace

import numpy as np

from tomogpu.calibrate import air, logarithm
from tomogpu.calibrate.calibration import Calibration, Finding, Findings
from tomogpu.calibrate.line_integrals import Reader
from tomogpu.common.messages import note, warn
from tomogpu.iterative.noise import noise_level
from tomogpu.preprocess.reference import binned
from tomogpu.settings.cache import remembered
from tomogpu.settings.recipe import Recipe

# Air that reads less than this, or changes by less, is left alone: as a line integral, and as a share of the contrast.
_STEADY_BEAM, _SMALL_OFFSET = 0.02, 0.05
DIM = 2.5 * _STEADY_BEAM
"""Edges that always read more than this may see matter."""


def _check_against_flats(sinogram: np.ndarray) -> None:
    """Warn of views that are brighter than the open beam, which shows a change even where no air does."""
    width = max(sinogram.shape[1] // 20, 1)
    thinnest = float(np.quantile(binned(sinogram, (1, width)).min(axis=1), 0.1))
    if thinnest < -DIM - 4 * noise_level(sinogram[:: len(sinogram) // 64 + 1], 0) / np.sqrt(width):
        warn(
            "beam-changed",
            "flats",
            f"parts of the views are {np.exp(-thinnest):.2g} times as bright as the flats, and no air tells the true "
            "beam, so the values come out too low; pass --flats (flats=) that were exposed as the views were",
        )


@remembered
def _beam_change(reader: Reader, sinogram: np.ndarray, forced: bool) -> np.ndarray | None:
    """Return what a change of the beam adds to each view, as the air shows it."""
    if not (seen := air.air_levels(sinogram)):
        if forced:
            text = "--follow-beam needs air at an edge of the detector, but none is seen, so the beam is not followed"
            warn("air-unseen", "follow_beam", text)
        if not reader.references.groups and reader.open_beam != 1 and reader.vote >= logarithm.SURE:
            warn(
                "flats-missing",
                "flats",
                "there is no flat field, and no even air at the detector's edge to stand in for one, so the values "
                "are only approximate; pass --flats (flats=)",
            )
        if reader.references.groups:
            _check_against_flats(sinogram)
        return None
    levels, (flats, _) = air.steadied(*seen[:2]), reader.references.fields(slice(0, 1))
    # A measured flat holds at some time of the scan. A level that a log states may be off throughout.
    measured = flats is not None and np.ptp(flats[0]) > 0
    if measured and levels.min() > DIM and not forced:
        if seen[2] == 2:
            warn(
                "beam-changed",
                "follow_beam",
                f"the detector's edges get at most {np.exp(-levels.min()):.0%} of the flats' beam. If they see air, "
                "the beam has changed: pass --follow-beam (else --no-follow-beam)",
            )
        return None
    changes = np.ptp(levels) > _STEADY_BEAM + 6 * seen[1] and levels.std() > _STEADY_BEAM / 4
    if not (forced or changes or (flats is not None and abs(levels.mean()) > _STEADY_BEAM + seen[1])):
        return None
    note(
        f"the air shows a beam of {np.exp(-levels.max()):.0%} to {np.exp(-levels.min()):.0%} of the open beam, which "
        "is corrected"
    )
    return levels


def _offset(reader: Reader, sinogram: np.ndarray, told: bool) -> np.ndarray | None:
    """Return what vacuum reads in each view of line integrals, if that is far from 0."""
    contrast = float(np.median(np.ptp(sinogram, axis=1)))
    if reader.vote >= logarithm.SURE and not told and reader.scan.logged:
        warn(
            "log-contradicted",
            "log",
            "the views are brighter beside the object than within, as in bright field; pass --log (else --no-log)",
        )
        return None
    seen = air.air_levels(sinogram)
    level = float(np.median(seen[0])) if seen else 0.0
    if seen and abs(level) > _SMALL_OFFSET * contrast + 3 * seen[1]:
        # A slab that fills the view is level too, but grows thicker as it tilts.
        if not told and (level < 0 or np.ptp(seen[0]) < 0.1 * level + 8 * seen[1]):
            note(f"the vacuum beside the object reads {level:.6g}, and this offset is subtracted; --no-log keeps it")
            return air.steadied(*seen[:2])
        warn(
            "air-offset",
            "follow_beam",
            f"the detector's edges read {level:.6g}. If they see vacuum, this offset shifts the image; --follow-beam "
            "subtracts it",
        )
    elif np.mean(sinogram < -_SMALL_OFFSET * contrast) > 0.6:
        warn(
            "data-sign",
            "steps",
            "most values are negative, so the data have the wrong sign or an offset; correct that first",
        )
    return None


def beam_strength(calibration: Calibration, recipe: Recipe) -> Findings:
    """Find what the reader is to subtract from each view."""
    if recipe.follow_beam is False:
        return
    reader = calibration.reader
    sinogram = calibration.sinogram
    shift = reader.references.monitored(reader.scan.context.monitor) if reader.log else None
    if shift is not None:
        note(f"the monitor shows a beam that changes by {np.ptp(shift):.1%}, which is corrected")
        sinogram = sinogram - shift[calibration.used, None].astype(np.float32)
    levels = None
    if reader.log or recipe.follow_beam:
        levels = _beam_change(reader, sinogram, bool(recipe.follow_beam))
    elif reader.scan.logged is None or not reader.scan.context.zero_known:
        levels = _offset(reader, sinogram, recipe.log is not None)
    if levels is not None:
        sinogram = sinogram - levels[:, None].astype(np.float32)
        every = np.arange(len(reader.scan.projections))
        shift = np.interp(every, calibration.used, levels) + (0 if shift is None else shift)
    if shift is not None:
        yield Finding("reader", replace(reader, shift=shift.astype(np.float32)))
        yield Finding("sinogram", sinogram)
