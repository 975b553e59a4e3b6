"""The table of estimators, which settle in turn all that the file and the recipe leave open."""

from dataclasses import replace

from tomogpu import legacy
from tomogpu.calibrate import beam_level, instrument, line_integrals, outline, turning, views
from tomogpu.calibrate.calibration import Calibration, Estimator
from tomogpu.calibrate.consistency.axes import order_of_axes
from tomogpu.calibrate.saturation import saturated_flats
from tomogpu.calibrate.source import Source
from tomogpu.common.events import collected
from tomogpu.common.messages import begin, warn
from tomogpu.geometry import VectorBeam
from tomogpu.geometry.beams import poses_of
from tomogpu.geometry.parts import assemble, parts_of
from tomogpu.io.units import length_unit
from tomogpu.settings.cache import stage
from tomogpu.settings.recipe import Recipe

ESTIMATORS: list[Estimator] = [
    views.blank_views,
    outline.whole_views,
    order_of_axes,
    views.sideways_axis,
    beam_level.beam_strength,
    instrument.stop_at_vectors,
    instrument.stated_shifts,
    turning.unit_of_angles,
    turning.center_and_direction,
    instrument.shifts_of_views,
    instrument.roll_of_detector,
    outline.object_outline,
    saturated_flats,
]
_EVEN_IF_SETTLED = {outline.whole_views, outline.object_outline}
# After these warnings the data may not be the line integrals of the geometry.
_EXPLAINING = ("angles-", "axis-", "axes-", "log-", "counts-", "data-sign", "references-saturated")


def as_stated(source: Source, recipe: Recipe, count: int) -> Calibration:
    """Return what the file and the recipe state, for a scan that has `count` views, or will have."""
    scan = source.scan
    given = recipe.geometry(count)
    own, asked = (length_unit(unit) or unit for unit in (scan.unit or "", recipe.unit or ""))
    if own and asked and own != asked and "pixel_size" not in given:
        warn(
            "unit-relabelled",
            "unit",
            f"the file's lengths are in {scan.unit}, and --unit (unit=) calls them {recipe.unit} without converting "
            "them; leave it out unless the file is wrong",
        )
    reader = line_integrals.reader_of(scan, recipe.log)

    geometry = scan.geometry
    detector = scan.projections.shape[1:]
    known = parts_of(geometry) if geometry else scan.partial_geometry
    given |= legacy.filling_in(known, given, recipe.inherited)
    if isinstance(geometry, VectorBeam) and given:
        raise ValueError(f"a geometry of per-view vectors has no {' or '.join(given)} to replace")
    if geometry is not None and geometry.detector_shape != detector:
        raise ValueError(f"the scan's frames are {detector}, but the detector is {geometry.detector_shape}")
    if geometry is None or given:
        geometry = assemble(detector, known, given)
    if (angles := poses_of(geometry).shape[0]) != count:
        raise ValueError(f"the scan has {count} views, but there are {angles} angles")
    if not -0.5 <= given.get("center", 0) <= detector[-1] - 0.5:
        raise ValueError(f"center must lie on the detector, between 0 and {detector[-1] - 1}, not {given['center']:g}")
    return Calibration(reader, geometry, recipe.unit or scan.unit or recipe.inherited.get("unit"))


@stage("calibrate")
def calibrate(source: Source, recipe: Recipe) -> Calibration:
    """Settle the views, the beam and the geometry. What is doubtful is warned of, with the setting that decides it."""
    begin("calibrate")
    with collected(shown=True) as heard:
        calibration = as_stated(source, recipe, len(source.scan.projections))
        for estimator in ESTIMATORS:
            skipped = calibration.settled and estimator not in _EVEN_IF_SETTLED
            for finding in () if skipped else estimator(calibration, recipe):
                calibration = calibration.taking(finding)
    in_doubt = any((event.code or "").startswith(_EXPLAINING) for event in heard)
    return replace(calibration, in_doubt=in_doubt, needs_check=not in_doubt)
