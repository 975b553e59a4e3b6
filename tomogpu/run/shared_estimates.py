"""What is found once from the whole scan, so that all slabs are treated alike: stripes, levels and TV's strength."""

from dataclasses import replace
from typing import Any

import numpy as np

from tomogpu import backends
from tomogpu.common.machine import at_most_spare
from tomogpu.geometry.beams import default_grid
from tomogpu.methods import Sample
from tomogpu.operators.projector import Projector
from tomogpu.preprocess.reference import binned
from tomogpu.run.plan import Split
from tomogpu.run.preparation import Request
from tomogpu.run.slab_problems import Job, cut_options

_SAMPLED_ROWS, _PROBED_VIEWS, _PROBED_COLUMNS = 32, 12, 64
# As shares of the densest row: rows that show too little to be sampled, and the distance of two that are alike.
_FAINT, _ALIKE = 0.05, 0.005


def fitted_bands(job: Job, split: Split, step: int) -> list[slice]:
    """Split the rows that enter a step, so that all views of a part fit in a batch."""
    rows = job.preparation.rows_before(job.part(slice(0, job.shape[0])).rows)[step]
    height = max(min(split.batch // (8 * len(job.views) * job.preparation.shapes[step][1]), 64), 1)
    return [slice(first, min(first + height, rows.stop)) for first in range(rows.start, rows.stop, height)]


def fit(job: Job, step: int, rows: slice) -> tuple[slice, Any]:
    """Return the rows with what a step finds in them."""
    y, _ = job.preparation.fetch(backend := backends.select(job.backend), Request(job.views, rows, step))
    return rows, job.preparation.steps[step].fit(backend, y)


def _telling_rows(job: Job, rows: slice, most: int) -> np.ndarray:
    """Return some of the rows, counted from their first, that differ most in a few views. So no material is missed."""
    views = job.views[:: -(-len(job.views) // _PROBED_VIEWS)]
    count = next(iter(job.preparation.cuts), None)
    frames = (job.read(views[k : k + 1], rows, count)[0] for k in range(len(views)))
    looks = np.hstack([binned(y, (1, -(-y.shape[2] // _PROBED_COLUMNS)))[0] for y in frames])
    sizes = np.linalg.norm(looks, axis=1)
    chosen, apart = [int(sizes.argmax())], np.where(sizes >= _FAINT * sizes.max(), np.inf, 0)
    while len(chosen) < most:
        apart = np.minimum(apart, np.linalg.norm(looks - looks[chosen[-1]], axis=1))
        if apart.max() <= _ALIKE * sizes.max():
            break
        chosen.append(int(apart.argmax()))
    return np.sort(chosen)


def sample(job: Job, most: int) -> Sample:
    """Return a stack of at `most` so many rows, which stand for the whole volume."""
    whole = job.part(slice(0, job.shape[0]))
    count = whole.rows.stop - whole.rows.start
    rows = _telling_rows(job, whole.rows, most)
    step = count / len(rows)
    y = np.concatenate(
        [job.read(job.views, slice(row, row + 1))[0] for row in (rows + whole.rows.start).tolist()], axis=1
    )
    height, width = np.broadcast_to(whole.geometry.pixel_size, 2)  # type: ignore[attr-defined]
    geometry = replace(whole.geometry, detector_shape=y.shape[1:], pixel_size=(height * step, width))  # type: ignore[call-arg]
    sides = (default_grid(geometry).voxel_size[0], *whole.grid.voxel_size[1:])
    grid = replace(whole.grid, shape=(len(rows), *whole.grid.shape[1:]), voxel_size=sides, offset=(0.0, 0.0, 0.0))
    slices = ((rows + 0.5) * job.shape[0] / count).astype(int)
    options = cut_options(whole.options, slices, rows, (job.shape[0], count))
    finer = job.grid.voxel_size[0] / default_grid(job.geometry).voxel_size[0]
    return Sample(Projector(geometry, grid, backend=job.backend), y, options, finer)


def shared_options(job: Job, split: Split) -> dict[str, Any]:
    """Return the options that each slab would otherwise estimate for itself."""
    with at_most_spare(split.spare):
        most = min(split.thickness + 2 * split.overlap, _SAMPLED_ROWS)
        return job.method.estimate(job.options, lambda: sample(job, most))
