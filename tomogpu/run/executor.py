"""Carrying out a plan by any strategy, here or on a cluster, into memory or into files, and telling how far that is."""

import contextvars
import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from tomogpu.common import events, machine, messages
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.io import volumes
from tomogpu.io.lent import LentVolume
from tomogpu.io.outputs import Outputs
from tomogpu.run import clock, resume, scratch, shared_estimates
from tomogpu.run.cluster import LOCAL, Local
from tomogpu.run.gathering import Gathering, Writer
from tomogpu.run.plan import RunPlan, Slab, Task
from tomogpu.run.planning import Needs
from tomogpu.run.targets import write_beside
from tomogpu.settings.recipe import Recipe


def _estimated(plan: RunPlan, workers: Local, journal: resume.Journal | None) -> RunPlan:
    """Return the plan with what must be the same in all slabs."""
    with clock.timed("preparing"):
        plan = shared_estimates.with_fitted_steps(plan, workers)
        shared = journal.state["shared"] if journal else None
        if shared is None and plan.by_slabs:
            (shared,) = [{}] if plan.problem.method.direct else workers.map(plan, [shared_estimates.shared_options])
    if journal:
        journal.save(thickness=plan.thickness, shared=shared if plan.by_slabs else None)
    return replace(plan, problem=replace(plan.problem, shared=shared or {}))


def _as_begun(plan: RunPlan, journal: resume.Journal) -> RunPlan:
    """Return the plan with the slabs of the unfinished run, which give the same bits and find their checkpoints."""
    state = journal.state
    problem = plan.problem
    before = state["thickness"] or plan.thickness
    if plan.thickness < before and journal.has_checkpoints():
        raise MemoryError(
            f"the checkpoint in {journal.folder} needs a budget of {machine.size_text(Needs(problem)(before))}; "
            "raise --memory (memory=), or delete the checkpoint-*.npz there to redo that part in thinner slabs"
        )
    if not state["complete"]:
        volumes.check_output(journal.output.path, problem.recipe.overwrite)
        left = problem.shape[0] - sum(stop - first for first, stop in state["done"])
        integers = np.dtype(problem.recipe.dtype).itemsize * problem.shape[0] if problem.recipe.dtype else 0
        size = (left * (1 if problem.method.labels else 4) + integers) * math.prod(problem.shape[1:])
        volumes.check_room(journal.output.path, size)
    return replace(plan, thickness=min(plan.thickness, before))


def _note_slabs(plan: RunPlan) -> None:
    problem = plan.problem
    text = f"the volume is made in slabs of {plan.thickness} slices"
    if not problem.is_separable:
        text += f", on which the result of {problem.method.name} depends a little"
        text += ", unless --scratch (scratch=) lets it go by blocks" if problem.takes_blocks else ""
    text += f", with {' and '.join(problem.follows)} cut to each" if problem.follows else ""
    messages.note(text + (", and each step sees the rows of one slab" if problem.recipe.steps else ""))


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
        with clock.timed("writing"):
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


def _make(plan: RunPlan, task: Task, gathering: Gathering, workers: Local) -> None:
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


def _carry_out(plan: RunPlan, workers: Local, journal: resume.Journal | None, into: LentVolume | None) -> Gathering:
    """Make and write what is left."""
    problem = plan.problem
    preparation = problem.preparation
    gathering = Gathering(plan, journal, into)
    if done := journal.state["done"] if journal else ():
        messages.note(f"resuming after {sum(stop - first for first, stop in done)} of {problem.shape[0]} slices")
    if plan.by_slabs and plan.reads:
        _note_slabs(plan)
    # Rows that are read more than once are decoded once, unless no folder is shared with the workers.
    again = not plan.in_one_piece or (any(step.fits for step in preparation.steps) and not preparation.fits_on_the_way)
    again &= plan.reads
    shared = journal.folder if journal and workers.client else None
    rows = preparation.rows_before(problem.whole.rows)[0] if again and (shared or not workers.client) else None
    if left := plan.slabs(done):
        with scratch.decoded_once(preparation.scan, problem.recipe, rows, shared) as scan:
            plan = replace(plan, problem=replace(problem, preparation=preparation.reading(scan)))
            plan = _estimated(plan, workers, journal)
            if plan.by_slabs and not problem.method.foreign:
                gathering.open(plan.problem.shared.get("levels"))
            checkpoints = {part.start: resume.Checkpoint(journal.checkpoint(part)) for part in left} if journal else {}
            _make(plan, Task(left, checkpoints), gathering, workers)
    with clock.timed("writing"):
        gathering.finish()
    return gathering


def _is_finished(recipe: Recipe, journal: resume.Journal) -> bool:
    files = [journal.output.path, *recipe.volumes.values()]
    return (
        recipe.resume
        and not journal.state["thickness"]
        and all(resume.holds(file, journal.fingerprint) for file in files)
    )


def solve(plan: RunPlan, workers: Local = LOCAL, into: LentVolume | None = None) -> Outputs:
    """Make the volume, perhaps `into` a caller's array, and write every output."""
    messages.begin("solve")
    problem = plan.problem
    recipe = problem.recipe
    for name in problem.side_volumes:
        if recipe.out and name not in recipe.volumes and (recipe.unloaded or not plan.in_one_piece):
            raise ValueError(f"the {name} needs a file of its own here; give its name, with --{name} FILE ({name}=)")

    with resume.opened(recipe.out, resume.identify(problem), recipe) if recipe.out else nullcontext() as journal:
        if journal and _is_finished(recipe, journal):
            messages.note(f"{recipe.out} is finished already")
            gathering = Gathering(plan, journal)
        else:
            gathering = _carry_out(_as_begun(plan, journal) if journal else plan, workers, journal, into)

    outputs = Outputs(gathering.result(), problem.grid, problem.preparation.calibration.unit, bool(recipe.dtype))
    write_beside(recipe, outputs)
    if into is None:
        return outputs
    result = outputs.result
    return replace(
        outputs, result=replace(result, labels=into.given) if isinstance(result, Segmentation) else into.given
    )
