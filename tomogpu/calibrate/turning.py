"""What the views show of the rotation: where its axis lies, its direction, and the angles' unit."""

from dataclasses import replace

import numpy as np

from tomogpu.analytic.weights import arcs
from tomogpu.calibrate.calibration import Calibration, Finding, Findings
from tomogpu.calibrate.line_integrals import Reader
from tomogpu.common.messages import note, warn, without_warnings
from tomogpu.geometry.beams import ConeBeam, ParallelBeam, TurningBeam, with_angles, with_views
from tomogpu.geometry.parts import parts_of
from tomogpu.preprocess import center as centering
from tomogpu.preprocess.helix import is_helix
from tomogpu.preprocess.reference import binned
from tomogpu.settings.cache import remembered
from tomogpu.settings.recipe import Recipe

_TURN = 2 * np.pi
# No scan has a shorter arc, and no helix. So many degrees, read as radians, are 3 and 27 turns.
_LEAST_ARC = np.deg2rad(20)
_LEAST_HELIX = np.deg2rad(170)


def _coarse(sinogram: np.ndarray) -> np.ndarray:
    coarse = binned(sinogram, (1, sinogram.shape[1] // 64 + 1)).astype(float)
    return coarse - coarse.mean(axis=1, keepdims=True)


def _were_radians(sinogram: np.ndarray, angles: np.ndarray, helix: bool) -> bool:
    """Say whether angles that were taken as degrees are radians: views at like angles must be alike."""
    coarse = _coarse(sinogram)

    def roughness(places: np.ndarray) -> float:
        return float(np.sum(np.diff(coarse[np.argsort(places)], axis=0) ** 2))

    # A turn later the object may have risen or changed, and then only neighbours within a turn are alike.
    own, other = (min(roughness(a % _TURN), roughness(angles)) for a in (angles, np.rad2deg(angles)))
    # Several turns in small steps are as smooth either way, but nobody scans so few degrees in so many views.
    too_few = np.ptp(angles) < (_LEAST_HELIX if helix else _LEAST_ARC)
    return len(angles) > 8 and (other < 0.6 * own or (other < 1.5 * own and too_few))


def unit_of_angles(calibration: Calibration, recipe: Recipe) -> Findings:
    """Read the angles as radians if the views show that they are, or warn if their unit was stated."""
    beam = calibration.beam
    used = calibration.used
    span = np.rad2deg(np.ptp(beam.angles))
    radians = _were_radians(calibration.sinogram, beam.angles[used], is_helix(beam))
    if radians and recipe.angles is None and not calibration.reader.scan.context.angle_unit_known:
        angles = np.rad2deg(beam.angles)
        yield Finding("geometry", with_angles(beam, angles if is_helix(beam) else angles % _TURN))
        text = "views at like angles are alike only if the angles are radians, so they are taken as such"
        yield Finding("radians", True, note=text)
    elif span < 6.5 and len(used) > 8:
        warn(
            "angles-span-tiny",
            "angles",
            f"the {len(used)} views span only {span:.3g}°; were radians given where degrees are expected?",
        )
    elif radians and span > 20:
        warn(
            "angles-look-like-radians",
            "angles",
            "the views fit their angles far better if those are radians, but they are taken as degrees; check --angles",
        )


def warn_of_center(beam: TurningBeam, reason: str) -> None:
    """Say that the beam's centre is not one that the views show."""
    warn(
        "center-undecided",
        "center",
        f"the data cannot decide the rotation centre ({reason}), so column {beam.center:g} is taken; "
        "if edges come out doubled or as arcs, pass --center (center=)",
    )


@remembered
def _search(beam: TurningBeam, sinogram: np.ndarray) -> centering.Found:
    return centering.search(sinogram, beam)


def _by_opposite_rays(
    beam: TurningBeam, sinogram: np.ndarray, used: np.ndarray, find_center: bool, may_reverse: bool
) -> Findings:
    """Yield the direction and the centre with which the opposite rays of the `used` views match."""
    # In a divergent beam the wrong direction is no mere mirror image: opposite rays no longer match.
    signs = (1,) if isinstance(beam, ParallelBeam) else (1, -1)
    # The search ignores the stated centre, and so is not repeated for each one that the browser tries.
    turned = {
        sign: with_angles(replace(beam, center=(sinogram.shape[1] - 1) / 2), sign * beam.angles[used]) for sign in signs
    }
    results = {}
    reason = ""
    for sign in signs if find_center or len(signs) > 1 else ():
        try:
            results[sign] = _search(turned[sign], sinogram)
        except centering.UndecidedError as error:
            reason = reason or str(error)
    # Noise adds to both alike, and the floor keeps exact data from deciding by their last digits.
    noise = centering.smoothed_noise(sinogram) / (sinogram.var() or 1)
    forth, back = (results[sign].mismatch if sign in results else np.inf for sign in (1, -1))
    clear = forth > 1.15 * back and forth - 0.5 * noise > 1.5 * (back - 0.5 * noise) and forth > back + 1e-4
    sign = -1 if back < np.inf and (1.05 * back < forth if may_reverse else clear) else 1
    if sign < 0 and may_reverse:
        yield Finding("geometry", with_angles(beam, -beam.angles))
        text = "opposite rays match better if the scan turned the other way, so the angles are negated"
        yield Finding("reversed", True, note=text)
    elif sign < 0:
        warn(
            "angles-reversed",
            "angles",
            "opposite rays match better if the scan turned in the other direction, and as given the image is blurred; "
            "negate --angles (angles=), as in 0:-360",
        )
    if sign not in results:
        if find_center:
            warn_of_center(beam, reason)
        return
    center = results[sign].center
    if find_center:
        yield Finding("center", center, note=f"the rotation centre is found at column {center:.2f}")


def _by_the_mean(beam: TurningBeam, sinogram: np.ndarray, used: np.ndarray) -> Findings:
    """Yield the centre in laminography. No ray has an opposite one there, but a full turn's mean is symmetric."""
    covered, parts = arcs(beam.angles[used], _TURN)
    if parts:
        warn_of_center(beam, "a tilted axis needs a full turn")
        return
    level = ParallelBeam(np.arange(8) * _TURN / 8, sinogram.shape[1], center=beam.center)
    yield from _by_opposite_rays(level, np.tile(covered @ sinogram / _TURN, (8, 1)), np.arange(8), True, False)


@remembered
def _search_helix(reader: Reader, beam: ConeBeam, used: np.ndarray) -> centering.Found:
    return centering.search_helix(lambda views, rows: reader.read(used[views], rows), beam)


def _of_helix(reader: Reader, beam: ConeBeam, used: np.ndarray) -> Findings:
    """Yield the centre at which the rays between two places of the source match."""
    try:
        center = _search_helix(reader, with_views(beam, used), used).center
    except centering.UndecidedError as reason:
        warn_of_center(beam, str(reason))
        return
    yield Finding("center", center, note=f"the rotation centre is found at column {center:.2f}")


def _as_a_start(findings: Findings) -> Findings:
    """Keep quiet about views that are yet to be aligned: they need not match, and their centre may move."""
    with without_warnings():
        found = list(findings)
    return (finding._replace(note="") if finding.name == "center" else finding for finding in found)


def center_and_direction(calibration: Calibration, recipe: Recipe) -> Findings:
    """Find the centre and the direction of turn, or check them against the views."""
    beam = calibration.beam
    find_center = calibration.finds_center(recipe)
    may_reverse = not calibration.reader.scan.direction_known and recipe.angles is None
    # A record of version 1 does not say whether its centre was given or found. It stands unless the data contradict it.
    recorded = recipe.inherited.get("center", -1) if find_center and recipe.center is None else -1
    if inherits := 0 <= recorded < beam.detector_shape[-1]:
        beam = replace(beam, center=recorded)
        yield Finding("geometry", beam)

    findings: Findings = iter(())
    if parts_of(beam).get("tilt"):
        findings = _by_the_mean(beam, calibration.sinogram, calibration.used) if find_center else findings
    elif isinstance(beam, ConeBeam) and beam.pitch:
        findings = _of_helix(calibration.reader, beam, calibration.used) if find_center else findings
    elif not calibration.is_vouched_for(recipe):
        findings = _by_opposite_rays(beam, calibration.sinogram, calibration.used, find_center, may_reverse)
    if recipe.align:
        findings = _as_a_start(findings)
    for finding in findings:
        if not inherits or finding.name != "center":
            yield finding
        elif abs(finding.value - recorded) < 0.5:
            yield Finding("center", recorded)
        else:
            yield finding
            note(f"the recipe's centre, {recorded:g}, is not this scan's; --center sets it")
