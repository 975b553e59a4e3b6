"""What is found once from the whole scan, so that all slabs are treated alike: stripes, levels and TV's weight."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tomogpu.discrete import levels as grey
from tomogpu.iterative.system import Problem
from tomogpu.iterative.tv import Scales, default_weight
from tomogpu.pipeline import methods
from tomogpu.pipeline.job import Job, Part
from tomogpu.pipeline.planner import Split
from tomogpu.preprocess.defects import Stripes, find_stripes
from tomogpu.projector import Projector

_SAMPLED_ROWS = 32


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


def _sample(job: Job, split: Split) -> tuple[Part, np.ndarray]:
    """Return a stack of rows that are spread over the volume's height, and its data."""
    whole = job.part(slice(0, job.shape[0]))
    count = whole.rows.stop - whole.rows.start
    step = -(-count // min(split.thickness + 2 * split.overlap, _SAMPLED_ROWS))
    rows = np.arange(count)[(count - 1) % step // 2 :: step]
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
            levels = job.solve(*_sample(job, split)).levels
        return {"levels": levels.tolist()} | ({"estimate": None} if "estimate" in options else {})
    if job.method != "tv" or options.get("weight") is not None:
        return {}
    part, y = _sample(job, split)
    A = Projector(part.geometry, part.grid, backend=job.backend)._holding(8 * (y.size + math.prod(part.grid.shape)))
    weight = default_weight(Scales(Problem(A, y, weights=part.options.get("weights")).system))
    # The weight grows with the root of the number of rays that meet a voxel.
    return {"weight": weight * math.sqrt(job.grid.voxel_size[0] / job.geometry._default_grid().voxel_size[0])}
