"""MLEM: expectation maximisation for counts, with ordered subsets."""

from typing import Any

import numpy as np

from tomogpu.common.messages import warn
from tomogpu.iterative.iteration import Iteration, State
from tomogpu.iterative.order import Subsets
from tomogpu.iterative.stopping import Callback
from tomogpu.operators.projector import Projector, needs

# Noise about zero makes some data negative. Beyond this share of their sum it is an offset, and clipping it shows.
_NEGATIVE = 0.25
# Each subset's sensitivity is a volume. Beyond this many of them, they are computed anew each time.
KEPT_SUBSETS = 8


@needs(5, 5, any_operator=True)
def mlem(
    A: Any,
    y: Any,
    iterations: int = 50,
    subsets: int | None = None,
    *,
    x0: Any = None,
    callback: Callback = None,
    progress: bool = False,
) -> Any:
    """Reconstruct by MLEM (Shepp and Vardi 1982): ``x *= Aᵀ (y / A x) / Aᵀ 1``. The image is never negative.

    Parameters
    ----------
    A, iterations, callback, progress
        As for `sirt`. The operator must have no negative entries.
    y
        Counts or line integrals. Negative values count as 0.
    subsets
        Update after each of this many subsets of the views (Hudson and Larkin 1994), which is about as many
        times faster. The default is one.
    x0
        The start: an image, or one value. The default is uniform. A voxel that starts at 0 stays there.

    Returns
    -------
    array
        Attenuation per unit of length, float32, ``(y, x)`` or ``(z, y, x)``.
    """
    run, xp = Iteration("MLEM", A, y, 1.0 if x0 is None else x0, iterations, callback, progress), A.xp
    if float(run.start.min()) < 0 or not float(run.start.max()):
        raise ValueError("mlem only scales its start, so x0 must not be negative anywhere, nor 0 everywhere")
    y = xp.maximum(run.y, 0)
    if float((y - run.y).sum()) > _NEGATIVE * float(y.sum()):
        warn(
            "data-negative",
            "method",
            "much of y is negative, which mlem takes as 0; remove any offset from y, or use sirt with bounds",
        )

    def ratio(top: Any, bottom: Any) -> Any:
        """Divide, but give 0 where `bottom` is no more than rounding error."""
        counts = bottom > 1e-12 * bottom.max()
        return counts * top / xp.where(counts, bottom, xp.float32(1))

    split = Subsets(A, 1 if subsets is None else subsets)
    parts = [(A.subset(views), y[xp.asarray(views)]) for views in split.views] if len(split.views) > 1 else [(A, y)]
    kept = [part.T(xp.ones_like(data)) for part, data in parts[:KEPT_SUBSETS]]
    seen = kept[0] if len(parts) == 1 else A.T(xp.ones_like(y))
    if not isinstance(A, Projector):
        sparse = xp.asarray(np.random.default_rng(0).random(A.volume_shape, np.float32) < max(0.01, 2 / seen.size))
        if any(float(v.min()) < -1e-4 * float(v.max()) for v in (seen, A(sparse))):
            raise ValueError("mlem needs an operator without negative entries; use cgls or fista")
    s = State(x=run.start * (seen > 0))
    for _ in run.passes(s):
        for k in next(split.orders):
            part, data = parts[k]
            sensitivity = kept[k] if k < len(kept) else part.T(xp.ones_like(data))
            # A voxel that this subset does not see keeps its value.
            s.x *= xp.where(sensitivity > 0, ratio(part.T(ratio(data, part(s.x))), sensitivity), xp.float32(1))
    return run.result(s.x)
