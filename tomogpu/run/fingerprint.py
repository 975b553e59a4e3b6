"""Telling whether two runs are of the same scan, with the same settings."""

from pathlib import Path

import numpy as np

from tomogpu import legacy
from tomogpu.common.messages import warn
from tomogpu.io import volumes
from tomogpu.run.problem import ScanProblem
from tomogpu.run.resume import begun
from tomogpu.settings.hashes import digest

# Functions among the options that are known by their values here.
_SAMPLED = {
    "filter": lambda f: repr(np.asarray(f(np.linspace(0, 1, 65))).tolist()),
    "penalty": lambda f: np.asarray(f(np.arange(9))).tolist(),
}


def holds(path: Path, fingerprint: str) -> bool:
    """Say whether `path` is the finished output of this very problem."""
    try:
        return volumes.opened(path)[1]["fingerprint"] == fingerprint
    except (OSError, ValueError, KeyError, TypeError):
        return False


def identify(problem: ScanProblem) -> dict[str, str]:
    """Return a hash of each thing that the result depends on, by its name. Unfinished runs hold these hashes."""
    recipe = problem.recipe
    scan = problem.preparation.scan
    calibration = problem.preparation.calibration
    parts = {"method": recipe.method, "unit": calibration.unit, "ends": problem.ends if any(problem.ends) else None}
    parts |= problem.record()["geometry"] | recipe.preparation() | calibration.corrections()
    for name, value in problem.options.items():
        key = f"options[{name}]" if name in legacy.KEYWORDS or parts.get(name) is not None else name
        parts[key] = _SAMPLED[name](value) if name in _SAMPLED and callable(value) else value
    parts = {name: value for name, value in parts.items() if name != "callback" and value is not None}
    frames = {"the scan": digest([scan.projections, scan.flats, scan.darks, scan.logged])}
    identity = frames | {name: digest(value) for name, value in parts.items()}
    if recipe.resume and recipe.out:
        released = frames | {name: digest(value, legacy.hashed_variables) for name, value in parts.items()}
        if released != identity and (begun(recipe).get("identity") == released or holds(recipe.out, digest(released))):
            text = f"{recipe.out} is from a release that did not note all the values that your functions use; if they "
            warn("resume-unverified", "overwrite", text + "have changed, pass overwrite=True in place of resume")
            return released
    return identity
