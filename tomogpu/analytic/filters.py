"""The ramp filter and its windows."""

from collections.abc import Callable

import numpy as np

from tomogpu.common import checks

Filter = str | Callable[[np.ndarray], np.ndarray] | None

# Each takes the frequency as a share of the cutoff.
WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ram-lak": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
    "cubed-sinc": lambda f: np.sinc(f) ** 3,
    "wide-cubed-sinc": lambda f: np.abs(np.sinc(f / 2)) ** 3,
}
# The window of Warther and Vaughn (2018) fades by itself, and goes on beyond the cutoff.
_UNCUT = "wide-cubed-sinc"
NAMES = (*WINDOWS, "none")


def is_plain(filter: Filter) -> bool:
    """Say whether `filter` asks for no filtering at all."""
    return filter is None or (isinstance(filter, str) and filter == "none")


def window(filter: Filter, cutoff: float, frequency: np.ndarray) -> np.ndarray:
    """Return the window at frequencies given as a share of the Nyquist frequency."""
    cutoff = checks.between("cutoff", checks.positive("cutoff", cutoff), 0, 1)
    share = frequency / cutoff
    passed = share <= (np.inf if isinstance(filter, str) and filter == _UNCUT else 1 + 1e-9)
    if is_plain(filter):
        return passed.astype(float)
    shape = filter if callable(filter) else WINDOWS[checks.choice("filter", filter, NAMES)]
    values = checks.frozen_array("the filter's result", shape(share[passed]))
    if values.shape not in ((), share[passed].shape):
        raise ValueError(f"filter must return one value per frequency, {share[passed].shape}, not {values.shape}")
    result = np.zeros(share.shape)
    result[passed] = values
    return result


def ramp(length: int) -> np.ndarray:
    """Return the ramp's half spectrum for rows of an even `length`, in cycles per pixel.

    It is the transform of the band-limited kernel's samples. Sampling ``|f|`` itself would drop
    the mean of every row and shift the image's values.
    """
    distance = np.minimum(np.arange(length), length - np.arange(length))
    kernel = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0.0)
    kernel[0] = 0.25
    return np.fft.rfft(kernel).real
