"""Attenuations as 16 or 8 bits: ``attenuation = offset + slope * stored``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from tomogpu.common import checks
from tomogpu.common.messages import note
from tomogpu.io.lazy import Frames

TYPES = ("float32", "uint16", "uint8")
# The default range holds all values, unless they lie further than `_ROOM` times its width outside the range that
# holds all but the share `_RARE` at each end. Fewer bits leave less room for rare values.
_ROOM = {"uint16": 4.0, "uint8": 0.25}
_RARE = 1e-4
# About so many voxels are sampled to find that range.
_SAMPLES = 2**22


def checked_type(dtype: DTypeLike | None, limits: Any, labels: bool) -> str | None:
    """Return the name of an integer type, or None for the method's own."""
    try:
        name = None if dtype is None else checks.choice("dtype", np.dtype(dtype).name, TYPES)
    except TypeError:
        raise ValueError(f"dtype must be one of {', '.join(TYPES)}, not {dtype!r}") from None
    if labels and (name not in (None, "uint8") or limits is not None):
        raise ValueError("labels are always uint8; leave out --dtype (dtype=) and --range")
    if limits is not None:
        if name not in _ROOM:
            raise ValueError("--range (range=) sets the scale of an integer type; pass --dtype uint16 or uint8 too")
        if np.shape(limits) != (2,):
            raise ValueError(f"range must be (low, high), not {limits!r}")
        ends = [checks.number("range", end) for end in limits if end is not None]
        if len(ends) == 2 and ends[0] >= ends[1]:
            raise ValueError(f"range must have its low end first, not {limits!r}")
    return name if name in _ROOM and not labels else None


class Scale:
    """The scale of a whole volume, ``(z, y, x)``, which is read a slice at a time. Ends that are None are found."""

    def __init__(self, volume: Frames, dtype: str, limits: Sequence[float | None] | None) -> None:
        self.dtype = dtype
        self._top = np.iinfo(dtype).max
        self._clipped = 0
        self._count = 0
        low, high = limits or (None, None)
        if low is None or high is None:
            step = int(np.prod(volume.shape)) // _SAMPLES | 1
            parts = []
            for z in range(len(volume)):
                values = volume[z].ravel()
                parts.append((values.min(), values.max(), values[z % step :: step].copy()))
            least, most, samples = zip(*parts, strict=True)
            first, last = np.quantile(np.concatenate(samples), (_RARE, 1 - _RARE))
            room = _ROOM[dtype] * (last - first) or np.inf
            low = float(max(min(least), first - room)) if low is None else low
            high = float(min(max(most), last + room)) if high is None else high
        self.low = float(low)
        self.high = float(high if high > low else low + 1)

    def record(self) -> dict[str, object]:
        """Return its part of the volume's record."""
        return {
            "scale": {"range": [self.low, self.high], "offset": self.low, "slope": (self.high - self.low) / self._top}
        }

    def __call__(self, values: np.ndarray) -> np.ndarray:
        stored = np.rint((values.astype(float) - self.low) * (self._top / (self.high - self.low)))
        self._clipped += int(np.count_nonzero((stored < 0) | (stored > self._top)))
        self._count += stored.size
        return stored.clip(0, self._top).astype(self.dtype)

    def report(self) -> None:
        """Say what the stored values mean."""
        text = f"0 to {self._top} stand for attenuations of {self.low:.6g} to {self.high:.6g} (--range)"
        if self._clipped:
            text += f"; {self._clipped / self._count:.3%} of the voxels lie outside, and are clipped"
        note(text)
