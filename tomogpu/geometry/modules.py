"""Detectors of several modules, each of which is given as a view of its own."""

from dataclasses import replace

import numpy as np

from tomogpu.geometry.axis import at_axis
from tomogpu.geometry.poses import Poses, unit

# Sources are one if they lie within so many pixels at the axis. Dense views would chain up, and need a smaller share.
_SHARED = 0.5, 5e-3, 5e-5
# Views of one source are modules, and no mere repeats, if they lie this share of their size from their mean.
_APART = 0.05
# A whole detector is looked at in so many places along each axis.
_SAMPLES = 16


def _clusters(points: np.ndarray, reach: float) -> np.ndarray:
    """Number the points so that those which no gap parts, along any axis, share a number."""
    labels = np.zeros(len(points), np.int64)
    for values in (*points.T, *points.T):
        order = np.lexsort((values, labels))
        is_new = (np.diff(values[order]) > reach) | (np.diff(labels[order]) > 0)
        labels[order] = np.r_[0, np.cumsum(is_new)]
    return labels


def _means(values: np.ndarray, sources: np.ndarray) -> np.ndarray:
    return np.stack([np.bincount(sources, part) for part in values.T], axis=1) / np.bincount(sources)[:, None]


def joined(poses: Poses, sources: np.ndarray | None) -> Poses:
    """Return one pose for each source, at the middle of its modules. It has the steps of the first."""
    if sources is None:
        return poses
    first = poses.subset(np.unique(sources, return_index=True)[1])
    return replace(first, source=_means(poses.source, sources), middle=_means(poses.middle, sources))


def shared_sources(poses: Poses) -> np.ndarray | None:
    """Return the number of each view's source, if the views are modules; else None."""
    if poses.parallel:
        points = unit(poses.source)
        pixel = 1 / max(poses.columns, poses.rows)
    else:
        points = poses.source
        angles = np.linalg.norm(poses.column_step, axis=1) / np.linalg.norm(poses.central, axis=1)
        pixel = np.median(angles) * np.ptp(points, axis=0).max() / 2
    for share in _SHARED:
        sources = _clusters(points, share * pixel)
        if np.abs(points - _means(points, sources)[sources]).max() <= share * pixel * (1 + 1e-9):
            break
    if sources.max() == len(sources) - 1:
        return None
    mean = np.c_[_means(poses.middle, sources)[sources], np.ones(len(sources))]
    column, row, depth = np.einsum("vij,vj->iv", poses.to_detector(), mean)
    apart = np.maximum(np.abs(column) / poses.columns, np.abs(row) / poses.rows) / np.maximum(depth, 1e-9)
    return sources if apart.mean() > _APART else None


def edges(poses: Poses) -> np.ndarray:
    """Return ``(2, 2, view)``: across the axis and along it, the lowest and the highest place that a view covers."""
    sides = [(-poses.columns / 2, 0), (poses.columns / 2, 0), (0, -poses.rows / 2), (0, poses.rows / 2)]
    places = np.array([at_axis(poses, *side) for side in sides])
    return np.stack([places.min(axis=0), places.max(axis=0)], axis=1)


def _bounds(first: np.ndarray, last: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each source's modules begin and end, along one axis."""
    low, high = np.full((2, sources.max() + 1), [[np.inf], [-np.inf]])
    np.minimum.at(low, sources, first)
    np.maximum.at(high, sources, last)
    return low, high


def spans(poses: Poses, sources: np.ndarray) -> np.ndarray:
    """Return how wide and how tall the modules of a source usually are together, at the axis."""
    return np.array([np.median(np.diff(_bounds(first, last, sources), axis=0)) for first, last in edges(poses)])


def uncovered(poses: Poses, sources: np.ndarray) -> np.ndarray:
    """Return how much of those spans the worst source's modules leave out."""
    covered = np.zeros((2, sources.max() + 1))
    for axis, (first, last) in enumerate(edges(poses)):
        # With each source moved beyond the one before, one running maximum serves them all.
        moved = sources * 2 * (last.max() - first.min())
        order = np.argsort(first + moved)
        starts, stops = (first + moved)[order], (last + moved)[order]
        reached = np.r_[-np.inf, np.maximum.accumulate(stops)[:-1]]
        covered[axis] = np.bincount(sources[order], (stops - np.maximum(starts, reached)).clip(0))
    return spans(poses, sources) - covered.min(axis=1)


def lacking_share(poses: Poses, sources: np.ndarray) -> float:
    """Return the share of the whole detector's inside that the worst source's modules leave out, as a corner may be."""
    places = np.linspace(0.05, 0.95, _SAMPLES)
    inside = []
    for first, last in edges(poses):
        low, high = _bounds(first, last, sources)
        at = (low[:, None] + (high - low)[:, None] * places)[sources]
        slack = (last - first)[:, None] / 20  # a narrow gap is counted by `uncovered`
        inside.append((at > first[:, None] - slack) & (at < last[:, None] + slack))
    covered = np.zeros((sources.max() + 1, _SAMPLES, _SAMPLES), bool)
    np.logical_or.at(covered, sources, inside[0][:, None] & inside[1][:, :, None])
    return float(1 - covered.mean(axis=(1, 2)).min())
