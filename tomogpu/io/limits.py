"""The largest scans that are read. A header that claims more is taken for damaged, before any memory is spent."""

import math
from collections.abc import Sequence

FRAMES = 2**20
SIDE = 2**18
FRAME_PIXELS = 2**28
SAMPLES = 2**42
AT_ONCE = 2**31
"""The most samples in a format that cannot be read in parts."""


def check_shape(shape: Sequence[int], at_once: bool = False) -> None:
    """Refuse frames ``(frame, ...)`` beyond the limits."""
    count, *frame = (int(size) for size in shape or (1,))
    most_samples = AT_ONCE if at_once else SAMPLES
    for found, limit, what in (
        (count, FRAMES, "frames"),
        (max(frame, default=1), SIDE, "pixels along a side"),
        (math.prod(frame), FRAME_PIXELS, "pixels in a frame"),
        (count * math.prod(frame), most_samples, "samples in this format" if at_once else "samples"),
    ):
        if found > limit:
            raise ValueError(
                f"its header claims {' x '.join(map(str, shape))} samples, beyond the limit of {limit:,} {what}"
            )
    if min(count, *frame, 0) < 0:
        raise ValueError(f"its header claims {' x '.join(map(str, shape))} samples")
