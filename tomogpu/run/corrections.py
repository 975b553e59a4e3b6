"""The steps that a recipe and a calibration ask for, in their order."""

import math
from typing import Any

import numpy as np

from tomogpu.calibrate.hardening import find_hardening
from tomogpu.calibrate.survey import Calibration
from tomogpu.common.messages import note, warn
from tomogpu.geometry import Geometry, ParallelBeam, VectorBeam
from tomogpu.geometry.parts import flag
from tomogpu.io.units import length_unit, micrometres
from tomogpu.methods import method_of
from tomogpu.preprocess import steps
from tomogpu.preprocess.center import UndecidedError
from tomogpu.preprocess.detector import bin_factors, binned_geometry
from tomogpu.preprocess.phase import WAVELENGTH, Phase
from tomogpu.preprocess.upright import Upright
from tomogpu.run.preparation import Preparation
from tomogpu.run.recipe import Recipe


def _phase(recipe: Recipe, calibration: Calibration, beam: Any, unit: str | None) -> Phase:
    """Return the retrieval, with what the user or else the file says of the energy and the distance."""
    context, own = calibration.reader.scan.context, length_unit(unit or "")
    if isinstance(beam, VectorBeam):
        raise ValueError("--phase (phase=) needs one magnification, which a geometry of per-view vectors lacks")
    if not own:
        raise ValueError("--phase (phase=) needs the pixel's size in a known unit; pass --pixel-size and --unit")
    energy, distance, scale = recipe.energy or context.energy, context.distance, 1.0
    if not isinstance(beam, ParallelBeam):
        # Fresnel's scaling: the fringes are those of a distance and of pixels that are smaller by the magnification.
        distance, scale = (
            (beam.source_detector - beam.source_axis) * own.micrometres,
            beam.source_detector / beam.source_axis,
        )
    distance = distance if recipe.distance is None else micrometres("distance", recipe.distance, own)
    if not (energy and distance):
        lacking = [flag(name) for name, value in (("energy", energy), ("distance", distance)) if not value]
        raise ValueError(f"the scan does not give all that --phase needs; pass {' and '.join(lacking)}")
    area = math.pi * WAVELENGTH / energy * distance * (recipe.phase or 0) * scale / own.micrometres**2
    reach = math.sqrt(area) / (2 * math.pi) / np.ravel(beam.pixel_size)[-1]
    note(f"phase is retrieved at {energy:g} keV over {distance / 1000:g} mm, which smooths by {reach:.2g} pixels")
    if not 0.1 < reach < beam.detector_shape[-1] / 4:
        warn(
            "phase-implausible",
            "phase",
            f"--phase smooths by {reach:.2g} pixels, which is too {'little' if reach < 1 else 'much'}; "
            f"check the energy, {energy:g} keV, the distance, {distance / 1000:g} mm, and the pixel's size",
        )
    calibration.found |= {"energy": energy, "distance": distance / own.micrometres}
    return Phase(beam, area)


def _found_hardening(
    calibration: Calibration, views: np.ndarray, measured: Geometry, before: list[steps.Step], backend: str
) -> Any:
    if "hardening" not in calibration.found:
        chain = Preparation(calibration.reader, views, measured, before, backend)
        peek = chain.read(views[:: -(-len(views) // 4)], slice(0, chain.shapes[-1][0]))[0]
        try:
            factors = find_hardening(lambda rows: chain.read(views, rows)[0], chain.geometries[-1], peek, backend)
            shown = ",".join(f"{value:g}" for value in factors or ())
            note(
                f"the beam hardens, and is corrected as by --hardening {shown}"
                if factors
                else "the scan shows no beam hardening, and is left as it is"
            )
        except UndecidedError as reason:
            factors = None
            warn(
                "hardening-undecided",
                "hardening",
                f"the beam's hardening cannot be found ({reason}), and is not corrected; pass factors to --hardening",
            )
        calibration.found["hardening"] = factors
    return calibration.found["hardening"]


def steps_of(
    recipe: Recipe, calibration: Calibration, views: np.ndarray, measured: Any, unit: str | None, backend: str
) -> list[steps.Step]:
    """Return the steps for these stored `views`, whose geometry is `measured`."""
    shape, shifts = measured.detector_shape, calibration.shifts
    beam = binned_geometry(measured, recipe.binning) if recipe.binning > 1 else measured
    # Weights belong to the pixels as they were measured. FBP of a cone undoes a stated roll by itself.
    keeps_roll = recipe.options.get("weights") is not None or (
        method_of(recipe.method).by_views and not isinstance(beam, ParallelBeam) and "roll" not in calibration.found
    )
    upright = None
    if shifts is not None or (bool(getattr(beam, "roll", 0)) and not keeps_roll):
        shifts = np.zeros((len(calibration.reader.scan.projections), 2)) if shifts is None else shifts
        upright = Upright(beam, shifts / bin_factors(shape, recipe.binning))
    first = [
        recipe.outliers and steps.Outliers(),
        recipe.binning > 1 and steps.Binning(recipe.binning, shape),
        recipe.rings and steps.Rings(),
        recipe.phase is not None and _phase(recipe, calibration, beam, unit),
        upright,
    ]
    chosen, factors = [step for step in first if isinstance(step, steps.Step)], recipe.hardening
    if isinstance(factors, str):
        unfitted = [step for step in chosen if not step.fits]
        level: list[steps.Step] = [Upright(beam, np.zeros((views.max() + 1, 2)))] * (
            not upright and bool(getattr(beam, "roll", 0))
        )
        factors = _found_hardening(calibration, views, measured, unfitted + level, backend)
    rest = [
        factors is not None and steps.Hardening(factors),
        *map(steps.UserStep, recipe.steps),
        recipe.pad and steps.Padding(recipe.pad),
    ]
    return chosen + [step for step in rest if isinstance(step, steps.Step)]
