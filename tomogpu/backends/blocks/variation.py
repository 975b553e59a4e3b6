"""A step of total variation by blocks. Each is read and written once, after the rims between them have been noted."""

import itertools
from functools import partial
from typing import Any

import numpy as np

from tomogpu.backends.base import Variation
from tomogpu.backends.blocks.array import Blocked
from tomogpu.backends.blocks.pools import Piece, Task
from tomogpu.backends.cpu import variation

_FIRST, _LAST = slice(0, 1), slice(-1, None)


def _rims(settings: Variation, *planes: np.ndarray) -> tuple[None, list[Any]]:
    x, field = np.concatenate(planes[:2]), np.concatenate(planes[2:], axis=1)
    ahead, behind = variation.rims_between(x, field, settings)
    return None, [ahead[None], behind[None]]


def _step(settings: Variation, names: list[str], *blocks: np.ndarray) -> tuple[None, list[Any]]:
    x, field, push, pull, change, *more = blocks
    given: dict[str, Any] = {"free": None} | dict(zip(names, more, strict=True))
    variation.step(x, field, (push, pull, change), settings, **given)()
    return None, [x, field, push, pull]


def take_step(
    x: Blocked, field: Blocked, forces: tuple[Blocked, ...], settings: Variation, free: Blocked | None
) -> None:
    """Take the step of `Backend.tv_step`."""
    pool, name = x.pool, x.pool.new_name()
    blocks = [k for k, span in enumerate(x.spans()) if span.stop > span.start]
    more: dict[int, dict[str, Piece]] = {k: {} if free is None else {"free": free.piece(k)} for k in blocks}
    noting, steps = [], []
    for before, k in itertools.pairwise(blocks):
        more[before]["ahead"], more[k]["behind"] = rims = [Piece((name, k, side), k, 0) for side in range(2)]
        planes = [piece for array in (x, field) for piece in (array.piece(before, _LAST), array.piece(k, _FIRST))]
        noting.append(Task(k, partial(_rims, settings), planes, rims))
    for k in blocks:
        own = [array.piece(k)._replace(as_stored=True) for array in (x, field, *forces)]
        steps.append(Task(k, partial(_step, settings, list(more[k])), [*own, *more[k].values()], own[:4]))
    try:
        pool.run(noting)
        pool.run(steps)
    finally:
        pool.drop([rim.key for task in noting for rim in task.results])
