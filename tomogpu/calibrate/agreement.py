"""Whether a correction of the readings makes the views agree better.

Cupping alone proves little, as an object may be denser at its rim. But line integrals fit some image, whatever the
object, and readings that are bent do not.
"""

import numpy as np

from tomogpu.common.messages import without_warnings
from tomogpu.iterative.cgls import cgls
from tomogpu.operators.projector import Projector

# A correction is refuted if it leaves more than this share of the disagreement, and confirmed below that one.
# A round part on the axis agrees with itself either way.
REFUTED, CONFIRMED = 1.1, 0.9
_ITERATIONS = 25
# What is finer than so many pixels and views is mostly noise, or the error of voxels.
_BLUR = 2.5


def disagreement_left(A: Projector, y: np.ndarray, corrected: np.ndarray, slope: np.ndarray) -> float:
    """Return what no image explains of the `corrected` readings, over the same for `y`.

    `slope` is the derivative of `y` by them, which brings both to one scale.
    """
    from scipy.ndimage import gaussian_filter

    def unexplained(values: np.ndarray, scale: np.ndarray | float) -> float:
        data = np.asarray(values, np.float32).reshape(A.projection_shape)
        with without_warnings():  # this grid is not the user's
            left = (data - A(cgls(A, data, _ITERATIONS))).reshape(values.shape)
        return float(np.linalg.norm(gaussian_filter(left * scale, _BLUR)))

    return unexplained(corrected, slope) / (unexplained(y, 1.0) or 1.0)
