"""Making slabs in one process, while another thread reads the next views."""

import math
from contextlib import closing
from operator import itemgetter

import numpy as np

from tomogpu import backends
from tomogpu.analytic.bands import Bands
from tomogpu.backends.arrays import on_device
from tomogpu.backends.transfers import Transfers, transfers_of
from tomogpu.common.machine import at_most_spare
from tomogpu.iterative.checkpoint import kept_by
from tomogpu.operators.checked import binding_of, holding
from tomogpu.operators.projector import Projector
from tomogpu.run.clock import timed
from tomogpu.run.feeding import Feed
from tomogpu.run.plan import RunPlan, Slab, Slabs, Task
from tomogpu.run.preparation import Request
from tomogpu.run.problem import mapped
from tomogpu.run.resume import Checkpoint


def streamed(plan: RunPlan, task: Task) -> Slabs:
    """Back project a few views at a time into each slab."""
    problem = plan.problem
    preparation = problem.preparation
    A = problem.projector() if plan.resident else holding(problem.projector(), math.inf)
    bands = Bands(A, **problem.options)
    backend = binding_of(A).backend
    feed = Feed(preparation, backend, transfers := transfers_of(backend))
    room = math.inf if preparation.sets else plan.batch
    work = ((part, band, views) for part in task.slabs for band in bands.of(part) for views in band.batches(room))
    out = None
    with closing(feed.arriving(work, lambda item: Request(preparation.views[item[2]], item[1].rows))) as arriving:
        for (part, band, views), y, repaired in arriving:
            with timed("solving"):
                if out is None:
                    out = backend.accumulator((part.stop - part.start, *problem.shape[1:]))
                    repairs = np.zeros_like(repaired)
                own = out[band.slices.start - part.start : band.slices.stop - part.start]
                first = 0
                for some in band.batches(plan.batch) if preparation.sets else [views]:
                    band.add(y[0][first : (first := first + len(some))], some, own)
                    task.advance(len(own) * len(some) / len(band.views))
            repairs += repaired
            del y[0], own
            if band.slices.stop == part.stop and views[-1] == band.views[-1]:
                task.wait()
                with timed("solving"):
                    out = backend.asarray(out).reshape(out.shape[-len(problem.grid.shape) :])
                yield Slab(part, transfers.download(out), repairs)
                out = None


def by_slabs(plan: RunPlan, task: Task) -> Slabs:
    """Solve each slab, with its overlap, as a problem of its own."""
    problem = plan.problem
    backend = backends.select(problem.recipe.backend)
    backend = backend if plan.resident else backend.streamed()
    # A caller's functions among the options get arrays of the host.
    stays = not any(map(callable, problem.options.values())) and problem.method.labels is False
    feed = Feed(problem.preparation, backend, transfers := transfers_of(backend))
    count = problem.shape[0]
    parts = (problem.part(slice(max(s.start - plan.overlap, 0), min(s.stop + plan.overlap, count))) for s in task.slabs)
    with closing(feed.arriving(parts, lambda part: Request(problem.preparation.views, part.rows))) as arriving:
        for own, (part, y, repairs) in zip(task.slabs, arriving, strict=True):
            A = Projector(part.geometry, part.grid, backend=problem.recipe.backend)
            y[0] = y[0] if stays else backend.to_host(y[0])
            if any(problem.repeated):
                y[0] = y[0][:, problem.rows_of(part) - part.rows.start]
            checkpoint = Checkpoint(task.checkpoints[own.start]) if task.checkpoints else None
            with timed("solving"), kept_by(checkpoint), at_most_spare(plan.spare):
                result = problem.solve(part, A, y.pop().reshape(A.projection_shape), task.own_bar)
            if problem.margin or any(problem.ends):
                result = mapped(result, lambda x: x[problem.inner].copy())
            if own != part.slices:
                result = mapped(result, itemgetter(slice(own.start - part.slices.start, own.stop - part.slices.start)))
            yield Slab(own, (transfers if on_device(result) else Transfers()).download(result), repairs)
            del result, A
            task.advance(own.stop - own.start)
