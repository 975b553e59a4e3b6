"""The tiled back projection in NumPy. A tile keeps whole views, where the tuned kernels keep only windows."""

import itertools
from collections.abc import Callable

import numpy as np

from tomogpu.backends.merging import FINER, ROW_LIFT, ROW_REACH, Group, Level

Direct = Callable[[np.ndarray, np.ndarray, bool, np.ndarray], None]
# The zeros around a view, in rows and in columns. Shifted views spill into them.
_PAD = 16


def _cubic(distance: np.ndarray) -> np.ndarray:
    """Keys's (1981) kernel of four samples."""
    d = np.abs(distance)
    return np.where(d < 1, (1.5 * d - 2.5) * d * d + 1, -0.5 * (d - 1) * np.maximum(2 - d, 0) ** 2)


def _long_cubic(distance: np.ndarray) -> np.ndarray:
    """His kernel of six, with the `ROW_LIFT`."""
    d = np.abs(distance)
    inner, middle = (4 * d - 7) * d * d / 3 + 1, (d - 1) * (d - 2) * (15 - 7 * d) / 12
    outer, lift = (d - 2) * (d - 3) ** 2 / 12, ROW_LIFT * (d % 1) * (1 - d % 1)
    return np.select([d < 1, d < 2, d < ROW_REACH], [inner + 2 * lift, middle - 3 * lift, outer + lift])


def _centre(tile: tuple[slice, ...]) -> np.ndarray:
    return np.array([0, *((part.start + part.stop - 1) / 2 for part in tile), 1])


def _split(tile: tuple[slice, ...], side: int) -> list[tuple[slice, ...]]:
    along = ([slice(k, min(k + side, part.stop)) for k in range(part.start, part.stop, side)] for part in tile)
    return list(itertools.product(*along))


def _refined(y: np.ndarray) -> np.ndarray:
    columns = np.arange(y.shape[2])
    places = np.arange(FINER * (y.shape[2] + 2 * _PAD)) / FINER - _PAD
    return y @ np.maximum(1 - np.abs(places - columns[:, None]), 0)


def _levelled(y: np.ndarray, matrices: np.ndarray, group: Group, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return views whose rows show the same heights at the centre as the reference's, and the matrices to match."""
    depth = matrices[:, 2] @ centre
    start, step = matrices[:, 1] @ centre / depth, matrices[:, 1, 0] / depth
    scale = step / step[group.reference]
    shift = start - scale * (start[group.reference] + (pad := _PAD + y.shape[1] // 2))
    rows = shift[group.views, None] + scale[group.views, None] * np.arange(y.shape[1] + 2 * pad)
    levelled = matrices.copy()
    levelled[:, 1] = (matrices[:, 1] - shift[:, None] * matrices[:, 2]) / scale[:, None]
    return _long_cubic(rows[..., None] - np.arange(y.shape[1])) @ y, levelled


def _merged(y: np.ndarray, sources: np.ndarray, level: Level, seen: np.ndarray) -> np.ndarray:
    """`seen` is where the tile's centre is in each view."""
    column, depth = seen[:, 0] / seen[:, 2], seen[:, 2]
    out, length = np.zeros((len(level.views), *y.shape[1:])), y.shape[2]
    for view, source, before, share in zip(y, sources, level.before, level.share, strict=True):
        for place, weight in ((before, 1 - share), (before + 1, share))[: 1 + (share > 0)]:
            kept = level.views[place]
            shift = column[source] - column[kept]
            for tap in range(int(np.floor(shift)) - 1, int(np.floor(shift)) + 3):
                factor = weight * (depth[kept] / depth[source]) ** 2 * _cubic(shift - tap)
                first, stop = np.clip([-tap, length - tap], 0, length)
                out[place, :, first:stop] += factor * view[:, first + tap : stop + tap]
    return out


def add_group(direct: Direct, y: np.ndarray, matrices: np.ndarray, planar: bool, out: np.ndarray, group: Group) -> None:
    """Add a group's views `y` to `out`. `direct` back-projects those that remain onto the smallest tiles."""

    def descend(y: np.ndarray, sources: np.ndarray, own: np.ndarray, tile: tuple[slice, ...], depth: int) -> None:
        level = group.levels[depth]
        y = _merged(y, sources, level, own @ _centre(tile))
        if depth + 1 < len(group.levels):
            for part in _split(tile, level.side // 2):
                descend(y, level.views, own, part, depth + 1)
            return
        moved = own[level.views]
        moved[..., 3] += moved[..., 1:3] @ [part.start for part in tile]
        direct(y, moved, planar, out[:, *tile])

    fine, refined = matrices.copy(), _refined(y)
    fine[:, 0] = FINER * (matrices[:, 0] + _PAD * matrices[:, 2])
    for tile in _split(tuple(slice(0, n) for n in out.shape[1:]), group.levels[0].side):
        views, own = (refined, fine) if planar else _levelled(refined, fine, group, _centre(tile))
        descend(views, group.views, own, tile, 0)
