"""The table of corrections: which steps a recipe and a calibration ask for, in their order."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from tomogpu.calibrate.calibration import Calibration, Finding
from tomogpu.calibrate.source import choose
from tomogpu.common.messages import warn
from tomogpu.geometry.beams import ParallelBeam, TurningBeam, poses_of, with_views
from tomogpu.geometry.parts import flag
from tomogpu.io.units import length_unit, micrometres
from tomogpu.preprocess import detector, steps
from tomogpu.preprocess.phase import WAVELENGTH, Phase
from tomogpu.preprocess.upright import Upright
from tomogpu.run import defects, tube
from tomogpu.run.consistency import consistency
from tomogpu.run.hints import hints
from tomogpu.run.padding import padding
from tomogpu.run.preparation import Preparation
from tomogpu.settings.cache import stage
from tomogpu.settings.recipe import Recipe

Correction = Callable[[Preparation, Recipe], Iterable[steps.Step | Finding]]
"""Gets the steps so far, and gives those that it adds, and what it found for the record."""


def _phase(so_far: Preparation, recipe: Recipe) -> Iterator[steps.Step | Finding]:
    """Yield the retrieval, with what the user or else the file says of the energy and the distance."""
    if recipe.phase is None:
        return
    if not isinstance(beam := so_far.geometry, TurningBeam):
        raise ValueError("--phase (phase=) needs one magnification, which a geometry of per-view vectors lacks")
    if not (unit := length_unit(so_far.calibration.unit or "")):
        raise ValueError("--phase (phase=) needs the pixel's size in a known unit; pass --pixel-size and --unit")
    energy = recipe.energy or so_far.scan.context.energy
    distance = so_far.scan.context.distance
    scale = 1.0
    if not isinstance(beam, ParallelBeam):
        # Fresnel's scaling: the fringes are those of a distance and of pixels that are smaller by the magnification.
        distance = (beam.source_detector - beam.source_axis) * unit.micrometres
        scale = beam.source_detector / beam.source_axis
    distance = distance if recipe.distance is None else micrometres("distance", recipe.distance, unit)
    if not (energy and distance):
        lacking = [flag(name) for name, value in (("energy", energy), ("distance", distance)) if not value]
        raise ValueError(f"the scan does not give all that --phase needs; pass {' and '.join(lacking)}")
    area = math.pi * WAVELENGTH / energy * distance * recipe.phase * scale / unit.micrometres**2
    reach = math.sqrt(area) / (2 * math.pi) / np.ravel(beam.pixel_size)[-1]
    text = f"phase is retrieved at {energy:g} keV over {distance / 1000:g} mm, which smooths by {reach:.2g} pixels"
    yield from (Finding("energy", energy, note=text), Finding("distance", distance / unit.micrometres))
    if not 0.1 < reach < beam.detector_shape[-1] / 4:
        warn(
            "phase-implausible",
            "phase",
            f"--phase smooths by {reach:.2g} pixels, which is too {'little' if reach < 1 else 'much'}; "
            f"check the energy, {energy:g} keV, the distance, {distance / 1000:g} mm, and the pixel's size",
        )
    yield Phase(beam, area)


def _upright(so_far: Preparation, recipe: Recipe) -> Iterator[steps.Step]:
    beam = so_far.geometry
    shifts = so_far.calibration.shifts
    if isinstance(beam, TurningBeam) and (shifts is not None or (vars(beam).get("roll") and not recipe.stays_rolled)):
        shifts = np.zeros((so_far.views[-1] + 1, 2)) if shifts is None else shifts
        yield Upright(beam, shifts / detector.bin_factors(so_far.geometries[0].detector_shape, recipe.binning))


CORRECTIONS: list[Correction] = [
    consistency,
    defects.stray_pixels,  # it stays the first step
    lambda so_far, recipe: (
        [steps.Binning(recipe.binning, so_far.geometry.detector_shape)] if recipe.binning > 1 else []
    ),
    defects.stripes,
    _phase,
    _upright,
    tube.scatter,
    tube.given_hardening,
    tube.straightening,
    hints,
    lambda so_far, recipe: map(steps.UserStep, recipe.steps),
    padding,  # it stays the last
]


@stage("correct")
def corrected(calibration: Calibration, recipe: Recipe) -> Preparation:
    """Return the chosen views with all their steps."""
    views = np.setdiff1d(choose("views", recipe.views, poses_of(calibration.geometry).shape[0]), calibration.dropped)
    if not len(views):
        raise ValueError("all of the chosen views are dropped")
    so_far = Preparation(calibration, views, recipe.backend, (with_views(calibration.geometry, views),))
    for correction in CORRECTIONS:
        for item in correction(so_far, recipe):
            if isinstance(item, Finding):
                so_far = replace(so_far, calibration=so_far.calibration.taking(item))
            else:
                so_far = so_far.then(item)
    return so_far
