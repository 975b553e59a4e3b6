"""Telling a plain run when a correction for the tube would clearly help. Only the source's plane is looked at."""

from collections.abc import Iterator

import numpy as np

from tomogpu.calibrate.hardening import check_seen_whole
from tomogpu.common.messages import warn
from tomogpu.geometry.beams import ConeBeam, FanBeam, of_one_slice, with_views
from tomogpu.methods import method_of
from tomogpu.operators.projector import Projector
from tomogpu.physics import tuning
from tomogpu.preprocess import detector, reference
from tomogpu.preprocess.center import UndecidedError
from tomogpu.preprocess.steps import Step
from tomogpu.run.preparation import Preparation
from tomogpu.run.tube import peek, unfitted
from tomogpu.run.tube_fit import fitted, host_backend, metals
from tomogpu.settings.recipe import Recipe

# The slice is at most this wide, and has about so many views.
_WIDTH = 128
_VIEWS = 30
# A scan is looked at if it has so many views and columns, and its largest reading is that of a thick part under a tube.
_LEAST_SIZE = 90
_THICK = 1.0, 15.0
# Readings this many times the usual one may be metal. Else one material is assumed, which is far quicker.
_PEAKED = 1.8


def hints(so_far: Preparation, recipe: Recipe) -> Iterator[Step]:
    """Add no step, but warn of metal, hardening or scatter that spoils the image."""
    yield from ()
    beam = so_far.geometry
    corrected = recipe.metal or recipe.hardening is not None or recipe.phase or recipe.steps
    if corrected or method_of(recipe.method).models_tube or not isinstance(beam, FanBeam | ConeBeam):
        return
    rows, columns = so_far.shapes[-1]
    if min(len(so_far.views), columns) < _LEAST_SIZE or vars(beam).get("curved"):
        return
    chain = unfitted(so_far)
    chosen = np.arange(0, len(chain.views), len(chain.views) // _VIEWS | 1)
    row = round(float(np.clip(vars(beam).get("center_row", 0), 0, rows - 1)))
    y = chain.read(chain.views[chosen], slice(row, row + 1))[0]
    if not _THICK[0] < (top := y.max()) < _THICK[1]:
        return
    try:
        check_seen_whole(beam, y)
        check_seen_whole(beam, peek(chain))  # as the corrections will
    except UndecidedError:
        return
    factor = -(-columns // _WIDTH)
    A = Projector(
        detector.binned_geometry(of_one_slice(with_views(beam, chosen)), factor), backend=host_backend(so_far)
    )
    peaked = top > _PEAKED * np.median(y[y > top / 50])
    estimate, misfit = fitted(A, reference.binned(y[:, 0], (1, factor)), _VIEWS, 4 if peaked else 2)
    response = estimate.response
    if misfit > tuning.UNEXPLAINED:
        return
    hardens = response.bend > tuning.CLEAR_HARDENING
    hazy = recipe.scatter is None and response.haze * np.exp(top) > tuning.CLEAR_HAZE
    if (hardens or hazy) and metals(estimate):
        warn("metal-streaks", "metal", "the scan has metal, which draws streaks; --metal (metal=) removes them")
    elif hardens:
        text = "the beam hardens, so thick parts look too light inside; --hardening auto (hardening=) corrects that"
        warn("hardening-uncorrected", "hardening", text)
    elif hazy:
        text = "a haze of scatter makes thick parts look too light; --scatter auto (scatter=) removes it"
        warn("scatter-uncorrected", "scatter", text)
