"""What is found once from the whole scan, so that all slabs are treated alike: stripes, levels and TV's strength."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tomogpu._machine import at_most_spare
from tomogpu.discrete import levels as grey
from tomogpu.iterative.system import Problem
from tomogpu.iterative.tv import Scales, default_strength
from tomogpu.pipeline import methods
from tomogpu.pipeline.job import Job, Part
from tomogpu.pipeline.planner import Split
from tomogpu.preprocess.defects import Stripes, find_stripes
from tomogpu.preprocess.detector import block_means
from tomogpu.projector import Projector

_SAMPLED_ROWS, _PROBED_VIEWS, _PROBED_COLUMNS = 32, 12, 64
# As shares of the densest row: rows that show too little to be sampled, and the distance of two that are alike.
_FAINT, _ALIKE = 0.05, 0.005


def stripe_bands(job: Job, split: Split) -> list[slice]:
    """Split the detector's rows that the job needs, so that all views of a part fit in a batch."""
    rows, poses = job.part(slice(0, job.shape[0])).rows, job.geometry._poses()
    step = max(min(split.batch // (8 * len(job.views) * poses.columns), 64), 1)
    return [slice(first, min(first + step, rows.stop)) for first in range(rows.start, rows.stop, step)]


def stripes_in(job: Job, rows: slice) -> tuple[slice, Stripes]:
    """Return the rows with their stripes."""
    return rows, find_stripes(job.read_plain(job.views, rows)[0])


def joined(job: Job, parts: list[tuple[slice, Stripes]]) -> Stripes:
    """Return the stripes of the whole detector."""
    shape = job.geometry._poses().rows, parts[0][1].offsets.shape[1]
    whole = Stripes(np.zeros(shape, np.float32), np.zeros(shape, bool))
    for rows, part in parts:
        whole.offsets[rows], whole.erratic[rows] = part
    return whole


def _telling_rows(job: Job, rows: slice, most: int) -> np.ndarray:
    """Return some of the rows, counted from their first, that differ most in a few views. So no material is missed."""
    views = job.views[:: -(-len(job.views) // _PROBED_VIEWS)]
    frames = (job.read(views[k : k + 1], rows)[0] for k in range(len(views)))
    looks = np.hstack([block_means(y, (1, -(-y.shape[2] // _PROBED_COLUMNS)))[0] for y in frames])
    sizes = np.linalg.norm(looks, axis=1)
    chosen, apart = [int(sizes.argmax())], np.where(sizes >= _FAINT * sizes.max(), np.inf, 0)
    while len(chosen) < most:
        apart = np.minimum(apart, np.linalg.norm(looks - looks[chosen[-1]], axis=1))
        if apart.max() <= _ALIKE * sizes.max():
            break
        chosen.append(int(apart.argmax()))
    return np.sort(chosen)


def _sample(job: Job, split: Split) -> tuple[Part, np.ndarray]:
    """Return a stack of rows that stand for the whole volume, and its data."""
    whole = job.part(slice(0, job.shape[0]))
    count = whole.rows.stop - whole.rows.start
    rows = _telling_rows(job, whole.rows, min(split.thickness + 2 * split.overlap, _SAMPLED_ROWS))
    step = count / len(rows)
    y = np.concatenate(
        [job.read(job.views, slice(row, row + 1))[0] for row in (rows + whole.rows.start).tolist()], axis=1
    )
    height, width = np.broadcast_to(whole.geometry.pixel_size, 2)  # type: ignore[attr-defined]
    geometry = replace(whole.geometry, detector_shape=y.shape[1:], pixel_size=(height * step, width))  # type: ignore[call-arg]
    sides = (geometry._default_grid().voxel_size[0], *whole.grid.voxel_size[1:])
    grid = replace(whole.grid, shape=(len(rows), *whole.grid.shape[1:]), voxel_size=sides, offset=(0.0, 0.0, 0.0))
    slices = ((rows + 0.5) * job.shape[0] / count).astype(int)
    return Part(geometry, grid, whole.rows, methods.cut_options(whole.options, slices, rows, (job.shape[0], count))), y


def shared_options(job: Job, split: Split) -> dict[str, Any]:
    """Return the options that each slab would otherwise estimate for itself."""
    options = job.options
    if job.discrete:
        levels = grey.parse(options["levels"])[1]
        if levels is None or options.get("estimate"):
            with at_most_spare(split.spare):
                levels = job.solve(*_sample(job, split)).levels
        return {"levels": levels.tolist()} | ({"estimate": None} if "estimate" in options else {})
    if job.method != "tv" or options.get("strength") is not None:
        return {}
    part, y = _sample(job, split)
    A = Projector(part.geometry, part.grid, backend=job.backend)._holding(8 * (y.size + math.prod(part.grid.shape)))
    strength = default_strength(Scales(Problem(A, y, weights=part.options.get("weights")).system))
    # The strength grows with the root of the number of rays that meet a voxel.
    return {"strength": strength * math.sqrt(job.grid.voxel_size[0] / job.geometry._default_grid().voxel_size[0])}
