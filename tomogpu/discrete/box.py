"""Where in the grid a rough image shows the object."""

import math

import numpy as np

from tomogpu.backends import Array
from tomogpu.discrete.pyramid import Box, Tier
from tomogpu.physics import tuning

# The margin of a box, by its width.
_MARGIN = 0.1


def bounding_box(tier: Tier, occupied: Array, shape: tuple[int, ...]) -> Box | None:
    """Return the part of a volume of this shape that holds the `occupied` voxels of a tier, if that part is small."""
    image, box = tier.system.A.backend.to_host(occupied), [slice(0, shape[0])]
    for axis in (1, 2):
        filled = np.flatnonzero(image.any(axis=(0, 3 - axis)))
        if not len(filled):
            return None
        margin, factor = 3 + int(_MARGIN * np.ptp(filled)), tier.factors[axis]
        box.append(slice(max(filled[0] - margin, 0) * factor, min((filled[-1] + 1 + margin) * factor, shape[axis])))
    size = math.prod(part.stop - part.start for part in box)
    return tuple(box) if size < tuning.SMALL_BOX * math.prod(shape) else None
