"""Angles from an array whose unit may be missing, and from a range."""

import numpy as np


def radians(angles: np.ndarray, unit: str, notes: list[str]) -> np.ndarray | None:
    """Return angles in radians, or None if they were never filled in. Without a unit, their span suggests one."""
    angles = np.ravel(angles).astype(float)
    if not angles.size or not np.isfinite(angles).all() or (angles.size > 1 and not np.ptp(angles)):
        return None
    if not unit:
        unit = "radians" if 0 < np.ptp(angles) <= 2.02 * np.pi else "degrees"
        notes.append(f"the angles have no unit, and their span of {np.ptp(angles):.4g} suggests {unit}")
    if not unit.startswith(("rad", "mrad", "deg", "°")):
        raise ValueError(f"its angles are in {unit!r}; degrees or radians are needed")
    return angles if unit.startswith("rad") else angles / 1000 if unit.startswith("mrad") else np.deg2rad(angles)


def angle_range(text: str, views: int) -> np.ndarray:
    """Return radians for degrees as ``START:END``, which leaves out the end, or as ``FIRST..LAST``."""
    try:
        start, end = map(float, text.split(".." if ".." in text else ":"))
    except ValueError:
        raise ValueError(f"the angles {text!r} are neither a file nor a range such as 0:180") from None
    return np.deg2rad(np.linspace(start, end, views, endpoint=".." in text))
