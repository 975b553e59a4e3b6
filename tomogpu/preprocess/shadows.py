"""The shadows of slits and of a scintillator's frame, at the detector's edges."""

import numpy as np

# As shares of the full beam: a shadow is darker than `_DARK`, and its edge soon rises to `_LIT`.
_DARK = 0.2
_LIT = 0.6


def _border(brightness: np.ndarray) -> int:
    """Return how many samples at the start lie in a shadow or on its edge."""
    top = np.quantile(brightness, 0.9)
    ramp = max(3, len(brightness) // 50)
    half = int(np.argmax(brightness > 0.4 * top))
    edge = brightness[half : half + ramp + 1]
    if (
        not 0 < half < 0.4 * len(brightness)
        or brightness[: max(half - ramp, 1)].max() > _DARK * top
        or edge.max() < _LIT * top
    ):
        return 0
    return half + int(np.argmax(edge >= 0.96 * edge.max()))


def lit_part(brightness: np.ndarray) -> slice:
    """Return the part of a line of the detector that the beam reaches, from each sample's greatest brightness."""
    brightness = np.nan_to_num(brightness, posinf=0, neginf=0)
    if len(brightness) < 16:
        return slice(0, len(brightness))
    return slice(_border(brightness), len(brightness) - _border(brightness[::-1]))
