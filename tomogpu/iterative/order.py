"""The order in which views, or subsets of them, are visited."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from tomogpu.common import checks
from tomogpu.common.checks import Seed
from tomogpu.geometry.beams import poses_of
from tomogpu.operators.projector import Projector
from tomogpu.operators.protocol import Operator

Order = str | Sequence[int] | np.ndarray
_GOLDEN = (5**0.5 - 1) / 2


def views_by_angle(A: Operator) -> np.ndarray:
    """Return the views sorted by the direction of their rays, of which opposite ones are alike; or else as stored."""
    if not isinstance(A, Projector):
        return np.arange(A.projection_shape[0] if len(A.projection_shape) > 1 else 1)
    central = poses_of(A.geometry).central
    return np.argsort(np.round(np.arctan2(-central[:, 0], central[:, 1]) + 1e-4, 7) % np.pi, kind="stable")


def scattered(count: int, size: int) -> np.ndarray:
    """Return `count` indices below `size`, in golden steps: all over the range, and in step with no pattern."""
    return (np.arange(count) * _GOLDEN % 1 * size).astype(np.int64)


def spread_out(count: int) -> np.ndarray:
    """Return 0 to ``count - 1`` in golden steps: each one far from the last few."""
    return np.argsort(np.argsort(np.arange(count) * _GOLDEN % 1))


def _fixed_order(order: Order, ranked: np.ndarray) -> np.ndarray:
    count = len(ranked)
    if not isinstance(order, str):
        given = np.asarray(order)
        if given.dtype.kind not in "iu" or given.shape != (count,) or np.any(np.sort(given) != np.arange(count)):
            raise ValueError(f"order must name each of 0 to {count - 1} once, not {order!r}")
        return given
    checks.choice("order", order, ("golden", "strided", "sequential", "random"))
    if order == "strided":
        stride = next(s for s in itertools.count(math.isqrt(count)) if math.gcd(s, count) == 1)
        return ranked[np.arange(count) * stride % count]
    return np.arange(count) if order == "sequential" else ranked[spread_out(count)] if order == "golden" else ranked


class Orders:
    """The order of each pass over some items; `ranked` lists them by angle."""

    carried = ("_random",)

    def __init__(self, order: Order, ranked: np.ndarray, seed: Seed) -> None:
        self._items = _fixed_order(order, ranked)
        self._random = np.random.default_rng(seed) if isinstance(order, str) and order == "random" else None

    def __iter__(self) -> "Orders":
        return self

    def __next__(self) -> np.ndarray:
        return self._items[self._random.permutation(len(self._items))] if self._random else self._items


class Subsets:
    """A split of the views into subsets, and the order of each pass over them."""

    def __init__(self, A: Operator, subsets: int | None, order: Order = "golden", seed: Seed = 0) -> None:
        ranked = views_by_angle(A)
        count = len(ranked) if subsets is None else checks.count("subsets", subsets)
        if count > len(ranked):
            raise ValueError(f"subsets must be at most the number of views, {len(ranked)}, not {count}")
        if count == len(ranked):
            self.views = list(np.arange(count)[:, None])
        else:
            self.views, ranked = [np.sort(ranked[k::count]) for k in range(count)], np.arange(count)
        self.orders = Orders(order, ranked, seed)
