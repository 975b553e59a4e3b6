"""What is found once from the whole scan, so that all slabs are treated alike: stripes, levels and TV's strength."""

from dataclasses import replace
from functools import partial

import numpy as np

from tomogpu import backends
from tomogpu.common.machine import at_most_spare
from tomogpu.geometry.beams import TurningBeam, default_grid
from tomogpu.methods import Options, Sample
from tomogpu.preprocess.reference import binned
from tomogpu.run.cluster import Local
from tomogpu.run.plan import RunPlan
from tomogpu.run.preparation import Preparation, Request
from tomogpu.run.problem import ScanProblem

_SAMPLED_ROWS, _PROBED_VIEWS, _PROBED_COLUMNS = 32, 12, 64
# As shares of the densest row: rows that show too little to be sampled, and the distance of two that are alike.
_FAINT, _ALIKE = 0.05, 0.005


def _fit(plan: RunPlan, step: int, rows: slice) -> tuple[slice, object]:
    preparation = plan.problem.preparation
    y, _ = preparation.fetch(backend := backends.select(preparation.backend), Request(preparation.views, rows, step))
    return rows, preparation.steps[step].fit(backend, y, rows, preparation.views)


def with_fitted_steps(plan: RunPlan, workers: Local) -> RunPlan:
    """Return the plan with its steps fitted, each to bands of rows of which all views fit in a batch."""
    for k, step in enumerate(plan.problem.preparation.steps):
        if step.fits and not (preparation := plan.problem.preparation).fits_on_the_way:
            rows = preparation.rows_before(plan.problem.whole.rows)[k]
            height = max(min(plan.batch // (8 * len(preparation.views) * preparation.shapes[k][1]), 64), 1)
            bands = (slice(first, min(first + height, rows.stop)) for first in range(rows.start, rows.stop, height))
            found = list(workers.map(plan, [partial(_fit, step=k, rows=band) for band in bands]))
            steps = *preparation.steps[:k], step.fitted(found, preparation.shapes[k][0]), *preparation.steps[k + 1 :]
            plan = replace(plan, problem=replace(plan.problem, preparation=replace(preparation, steps=steps)))
    return plan


def _telling_rows(preparation: Preparation, rows: slice, most: int) -> np.ndarray:
    """Return some of the rows, counted from their first, that differ most in a few views. So no material is missed."""
    views = preparation.views[:: -(-len(preparation.views) // _PROBED_VIEWS)]
    frames = (preparation.read(view[None], rows, next(iter(preparation.cuts), None))[0] for view in views)
    looks = np.hstack([binned(y, (1, -(-y.shape[2] // _PROBED_COLUMNS)))[0] for y in frames])
    sizes = np.linalg.norm(looks, axis=1)
    chosen, apart = [int(sizes.argmax())], np.where(sizes >= _FAINT * sizes.max(), np.inf, 0)
    while len(chosen) < most:
        apart = np.minimum(apart, np.linalg.norm(looks - looks[chosen[-1]], axis=1))
        if apart.max() <= _ALIKE * sizes.max():
            break
        chosen.append(int(apart.argmax()))
    return np.sort(chosen)


def sample(problem: ScanProblem, most: int) -> Sample:
    """Return a stack of at `most` so many rows, which stand for the whole volume."""
    preparation = problem.preparation
    whole = problem.whole
    assert isinstance(whole.geometry, TurningBeam)
    count = whole.rows.stop - whole.rows.start
    rows = _telling_rows(preparation, whole.rows, most) + whole.rows.start
    y = np.concatenate([preparation.read(preparation.views, slice(row, row + 1))[0] for row in rows.tolist()], axis=1)
    height, width = np.broadcast_to(whole.geometry.pixel_size, 2)
    geometry = replace(whole.geometry, detector_shape=y.shape[1:], pixel_size=(height * (count / len(rows)), width))
    sides = (default_grid(geometry).voxel_size[0], *whole.grid.voxel_size[1:])
    grid = replace(whole.grid, shape=(len(rows), *whole.grid.shape[1:]), voxel_size=sides, offset=(0.0, 0.0, 0.0))
    slices = ((rows - whole.rows.start + 0.5) * problem.shape[0] / count).astype(int)
    finer = problem.grid.voxel_size[0] / default_grid(preparation.geometry).voxel_size[0]
    return Sample(problem.projector_of(geometry, grid), y, problem.options_for(slices, rows), finer)


def shared_options(plan: RunPlan) -> Options:
    """Return the options that each slab would otherwise estimate for itself."""
    most = min(plan.thickness + 2 * plan.overlap, _SAMPLED_ROWS)
    with at_most_spare(plan.spare):
        return plan.problem.method.estimate(plan.problem.options, lambda: sample(plan.problem, most))
