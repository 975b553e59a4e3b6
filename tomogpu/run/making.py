"""Making a plan's slabs by its strategy, here or on a cluster, and telling how far that is."""

import contextvars
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial

from tomogpu.common import events, messages
from tomogpu.run.clock import timed
from tomogpu.run.cluster import Local
from tomogpu.run.gathering import Gathering, Writer
from tomogpu.run.plan import RunPlan, Slab, Task


def _here(plan: RunPlan, task: Task, gathering: Gathering) -> None:
    """Make the slabs in turn, and write each on another thread while the next is made."""
    writes: list[Future[None]] = []

    def wait() -> None:
        while writes:
            writes.pop().result()

    with ThreadPoolExecutor(1, "tomogpu-write") as pool, closing(plan.strategy(plan, task._replace(wait=wait))) as made:
        for slab in made:
            wait()
            writes.append(pool.submit(contextvars.copy_context().run, gathering.take, slab))
            del slab
        wait()


def _one_slab(task: Task, write: Writer | None, plan: RunPlan) -> Slab:
    """On a worker: return a slab, whose result is None if it is written."""
    ((slices, result, repairs),) = [(slab.slices, slab.fetch(), slab.repairs) for slab in plan.strategy(plan, task)]
    if write:
        with timed("writing"):
            result = write(slices, result)
    return Slab(slices, lambda: result, repairs)


def _on_workers(plan: RunPlan, task: Task, gathering: Gathering, workers: Local) -> None:
    """Workers write their own slabs to a file, once a first one has shown whether they are labels."""
    for parts in [task.slabs] if gathering.writer else (task.slabs[:1], task.slabs[1:]):
        write = gathering.writer if plan.problem.recipe.out else None
        tasks = [partial(_one_slab, Task([part], task.checkpoints), write) for part in parts]
        with closing(workers.map(plan, tasks)) as made:
            for slab in made:
                gathering.take(slab)
                task.advance(slab.slices.stop - slab.slices.start)


def _with_share(plan: RunPlan) -> Callable[[events.Event], events.Event]:
    """Return what adds to each event of progress how much of the whole volume is solved."""
    method = plan.problem.method
    count = plan.problem.shape[0]
    finished = solved = 0.0

    def change(event: events.Event) -> events.Event:
        nonlocal finished, solved
        if event.done is None:
            return event
        if event.name == method.name and event.unit == "slice":
            finished = event.done
        elif event.total and not method.foreign:  # that may call any number of solvers
            solved = max(solved, finished + event.done / event.total * min(plan.thickness, count - finished))
        return replace(event, share=min(round(max(finished, solved) / count, 6), 1.0))

    return change


def make(plan: RunPlan, task: Task, gathering: Gathering, workers: Local) -> None:
    """Make a task's slabs, and hand them to the gathering."""
    problem = plan.problem
    count = problem.shape[0]
    done = count - sum(part.stop - part.start for part in task.slabs)
    far = workers.client is not None and not plan.stored
    own_bar = problem.recipe.progress and not (plan.by_slabs or problem.method.by_views or far)
    bar = messages.bar(problem.method.name, count, "slice", problem.recipe.progress and not own_bar, done)
    with events.relayed(_with_share(plan)), bar as advance:
        if far:
            _on_workers(plan, task._replace(advance=advance), gathering, workers)
        else:
            _here(plan, task._replace(advance=advance, own_bar=own_bar), gathering)
