"""Widening the views of an object that is wider than the detector: by a given width, or as the scan shows it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tomogpu.analytic.weights import arcs
from tomogpu.calibrate.beam_level import DIM
from tomogpu.calibrate.calibration import Finding
from tomogpu.calibrate.shadow import Outline
from tomogpu.calibrate.surroundings import room_beside, steepness, surroundings
from tomogpu.common.messages import note, warn, without_warnings
from tomogpu.geometry.beams import TurningBeam, of_one_slice, with_views
from tomogpu.preprocess.continuation import Continuation, places
from tomogpu.preprocess.detector import binned_geometry
from tomogpu.preprocess.reference import binned
from tomogpu.preprocess.steps import Padding, Step
from tomogpu.run.preparation import Preparation
from tomogpu.run.tube_fit import host_backend
from tomogpu.settings.recipe import Recipe

# The surroundings are found from at most so many views and columns, in the mean of so many rows.
_VIEWS = 120
_COLUMNS = 96
_ROWS = 8
# In a full turn, a side that is shorter by this share of the width is left to the opposite rays.
_SHORTER = 0.1
# An edge that reads less than this share of the usual reading, in the mean of all views, hardly shows in the image.
_HARMFUL = 0.2


def cut_sides(beam: TurningBeam, outline: Outline | None) -> tuple[bool, bool]:
    """Say on which sides the views need more columns."""
    if outline is None:
        return False, False
    last = beam.detector_shape[-1] - 1
    lead = 2 * beam.center / last - 1
    if abs(lead) > _SHORTER and not arcs(beam.angles, 2 * np.pi)[1]:
        return lead > 0 and outline.shadow.cut[0], lead < 0 and outline.shadow.cut[1]
    return (any(outline.shadow.cut),) * 2


def _uncertain(reason: str) -> None:
    warn(
        "level-uncertain",
        None,
        f"{reason}, so the level of the values is uncertain: edges are right, but all may be off by more than 5 %. "
        "A scan that sees the whole object, however coarse, would tell it",
    )


def _sinogram(so_far: Preparation, row: int) -> tuple[np.ndarray, TurningBeam]:
    """Return a small one about a measured `row`, as the steps give it, with its beam."""
    rows, columns = so_far.shapes[-1]
    first = max(min(row * rows // so_far.shapes[0][0] - _ROWS // 2, rows - _ROWS), 0)
    chosen = np.arange(0, len(so_far.views), -(-len(so_far.views) // _VIEWS))
    y = replace(so_far, fits_on_the_way=True).read(so_far.views[chosen], slice(first, min(first + _ROWS, rows)))[0]
    factor = -(-columns // _COLUMNS)
    beam = binned_geometry(of_one_slice(with_views(so_far.geometry, chosen)), factor)
    assert isinstance(beam, TurningBeam)
    return binned(y.mean(axis=1), (1, factor)), beam


def _continued(so_far: Preparation, beam: TurningBeam, row: int, sides: tuple[bool, bool]) -> Iterator[Step | Finding]:
    with without_warnings():
        found = surroundings(*_sinogram(so_far, row), sides, host_backend(so_far))
    room = np.arange(1, room_beside(beam) + 1)
    last = beam.detector_shape[-1] - 1
    left, right = (
        side * (1 + int(np.count_nonzero(np.abs(places(beam, columns[:-1])) < 1.05 * found.reach)))
        for side, columns in zip(sides, (-room, last + room), strict=True)
    )
    text = (
        f"the object seems {found.times:.2g} times as wide as the field, and the views are widened by "
        f"{max(left, right)} columns; the values' level is uncertain as far as the matter outside is unlike that inside"
    )
    yield Finding("pad", [left, right], note=text)
    if not found.is_sure:
        _uncertain("much of the object lies outside the field")
    table = np.zeros(so_far.views[-1] + 1)
    table[so_far.views] = steepness(found.shape, beam.angles)
    yield Continuation(beam, (left, right), table)


def _check_air(shift: np.ndarray | None) -> None:
    """The middle of a wide object can be as level as air, so nothing but the user tells them apart."""
    if shift is not None and shift.min() > DIM:
        warn(
            "air-unseen",
            "follow_beam",
            f"--follow-beam takes the detector's edges for air, though they read {shift.min():.2g} or more. If they "
            "see the object, as --pad suggests, all values come out too low: leave it out",
        )


def padding(so_far: Preparation, recipe: Recipe) -> Iterator[Step | Finding]:
    """Widen the views as is asked, or warn that they need it."""
    beam = so_far.geometry
    if recipe.pad and recipe.follow_beam:
        _check_air(so_far.calibration.reader.shift)
    if recipe.pad and not isinstance(recipe.pad, str):
        yield Padding(recipe.pad)
        return
    if not isinstance(beam, TurningBeam):
        if recipe.pad:
            raise ValueError("a geometry of per-view vectors cannot be padded; widen its views and vectors yourself")
        return
    outline = so_far.calibration.outline
    sides = cut_sides(so_far.calibration.beam, outline)
    if outline is None or not any(sides):
        if recipe.pad:
            note("the object fits the detector, so the views are not widened")
    elif not recipe.pad:
        is_harmful = np.max(np.multiply(outline.shadow.lost, sides)) > _HARMFUL
        if is_harmful and not (recipe.steps or so_far.calibration.in_doubt):
            text = "the object is wider than the detector, which shifts the values, most of all at the rim"
            warn("object-too-wide", "pad", f'{text}; pass --pad auto (pad="auto")')
    elif vars(beam).get("tilt") or min(len(so_far.views), beam.detector_shape[-1]) < 12:
        yield Finding("pad", [columns := max(beam.detector_shape[-1] // 2, 1)] * 2)
        _uncertain("this scan cannot show how far the object goes on")
        yield Padding(columns)
    else:
        yield from _continued(so_far, beam, outline.row, sides)
