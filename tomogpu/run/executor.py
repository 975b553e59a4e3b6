"""Carrying out a plan by any strategy, here or on a cluster, into memory or into files."""

import contextvars
import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from tomogpu.common import events, machine, messages
from tomogpu.common.messages import note
from tomogpu.io import volumes
from tomogpu.io.outputs import Outputs
from tomogpu.preprocess.intensity import report_repairs
from tomogpu.run import resume
from tomogpu.run.clock import timed
from tomogpu.run.cluster import LOCAL, Local
from tomogpu.run.fingerprint import holds, identify
from tomogpu.run.gathering import Gathering, Writer, levels_of
from tomogpu.run.needs import Needs
from tomogpu.run.plan import RunPlan, Slab, Task
from tomogpu.run.problem import Result
from tomogpu.run.resume import Journal
from tomogpu.run.scratch import decoded_once
from tomogpu.run.shared_estimates import shared_options, with_fitted_steps
from tomogpu.settings.recipe import OUTPUTS


def _make_here(plan: RunPlan, task: Task, deliver: Callable[[Slab], None]) -> None:
    """Make the slabs in turn, and deliver each on another thread while the next is made."""
    writes: list[Future[None]] = []

    def wait() -> None:
        while writes:
            writes.pop().result()

    with ThreadPoolExecutor(1, "tomogpu-write") as pool, closing(plan.strategy(plan, task._replace(wait=wait))) as made:
        for slab in made:
            wait()
            writes.append(pool.submit(contextvars.copy_context().run, deliver, slab))
            del slab
        wait()


def _on_worker(task: Task, write: Writer | None, plan: RunPlan) -> Slab:
    """Return one slab, whose result is None if it is written."""
    ((slices, result, repairs),) = [(slab.slices, slab.fetch(), slab.repairs) for slab in plan.strategy(plan, task)]
    if write:
        with timed("writing"):
            result = write(slices, result)
    return Slab(slices, lambda: result, repairs)


def _with_share(plan: RunPlan, done: float) -> Callable[[events.Event], events.Event]:
    """Return what adds to each event of progress how much of the whole volume is solved."""
    name = plan.problem.method.name
    count = plan.problem.shape[0]
    solved = done

    def change(event: events.Event) -> events.Event:
        nonlocal done, solved
        if event.name == name and event.unit == "slice":
            done = event.done or 0
        passes = (
            event.done / event.total
            if event.name == name and event.unit != "slice" and event.done and event.total
            else 0
        )
        solved = max(solved, done + passes * min(plan.thickness, count - done))
        return replace(event, share=min(round(solved / count, 6), 1.0)) if event.kind == "progress" else event

    return change


def _make(plan: RunPlan, workers: Local, journal: Journal | None, gathering: Gathering, left: list[slice]) -> Result:
    """Make the slabs that are `left`. Return the method's own result if it came in one piece, and else None."""
    problem = plan.problem
    repairs = np.zeros(problem.preparation.shapes[0][0], np.int64)
    whole = None

    def deliver(slab: Slab) -> None:
        nonlocal whole
        result = slab.fetch()
        whole = result if plan.in_one_piece else None
        np.maximum(repairs, slab.repairs, out=repairs)  # slabs may share rows
        with timed("writing"):
            if result is not None:
                gathering.open(levels_of(result))(slab.slices, result)
            for part in left:  # it may come in several pieces
                if journal and part.stop == slab.slices.stop:
                    journal.mark(part)

    count = problem.shape[0]
    done = count - sum(part.stop - part.start for part in left)
    checkpoints = {part.start: journal.checkpoint(part) for part in left} if journal else {}
    far = workers.client is not None and not plan.stored
    own_bar = problem.recipe.progress and not (plan.by_slabs or problem.method.by_views or far)
    shown = problem.recipe.progress and not own_bar
    with (
        events.relayed(_with_share(plan, done)),
        messages.bar(problem.method.name, count, "slice", shown, done) as advance,
    ):
        if not far:
            _make_here(plan, Task(left, checkpoints, advance, own_bar), deliver)
        # Workers write their own slabs, once a first one has shown whether they are labels.
        for parts in () if not far else [left] if gathering.writer else (left[:1], left[1:]):
            tasks = [
                partial(_on_worker, Task([part], checkpoints), gathering.writer if journal else None) for part in parts
            ]
            with closing(workers.map(plan, tasks)) as made:
                for slab in made:
                    deliver(slab)
                    advance(slab.slices.stop - slab.slices.start)
    report_repairs(int(repairs.sum()), len(problem.preparation.views) * math.prod(problem.preparation.shapes[0]))
    return whole


def _estimated(plan: RunPlan, workers: Local, journal: Journal | None) -> RunPlan:
    """Return the plan with what must be the same in all slabs."""
    with timed("preparing"):
        plan = with_fitted_steps(plan, workers)
        shared = journal.state["shared"] if journal else None
        if shared is None and plan.by_slabs:
            (shared,) = [{}] if plan.problem.method.direct else workers.map(plan, [shared_options])
    if journal:
        journal.save(thickness=plan.thickness, shared=shared if plan.by_slabs else None)
    return replace(plan, problem=replace(plan.problem, shared=shared or {}))


def _as_begun(plan: RunPlan, journal: Journal) -> RunPlan:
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
    note(text + (", and each step sees the rows of one slab" if problem.recipe.steps else ""))


def _carry_out(plan: RunPlan, workers: Local, journal: Journal | None, gathering: Gathering) -> Result:
    """Do what is left. Return what `_make` does."""
    plan = _as_begun(plan, journal) if journal else plan
    problem = plan.problem
    preparation = problem.preparation
    if done := journal.state["done"] if journal else ():
        note(f"resuming after {sum(stop - first for first, stop in done)} of {problem.shape[0]} slices")
    if plan.by_slabs:
        _note_slabs(plan)
    # Rows that are read more than once are decoded once, unless no folder is shared with the workers.
    again = not plan.in_one_piece or (any(step.fits for step in preparation.steps) and not preparation.fits_on_the_way)
    shared = journal.folder if journal and workers.client else None
    rows = preparation.rows_before(problem.whole.rows)[0] if again and (shared or not workers.client) else None
    whole = None
    if left := plan.slabs(done):
        with decoded_once(preparation.scan, problem.recipe, rows, shared) as scan:
            plan = replace(plan, problem=replace(problem, preparation=preparation.reading(scan)))
            plan = _estimated(plan, workers, journal)
            if plan.by_slabs and problem.method.labels is not None:
                gathering.open(plan.problem.shared.get("levels"))
            whole = _make(plan, workers, journal, gathering, left)
    with timed("writing"):
        gathering.finish()
    return None if problem.recipe.dtype else whole


def solve(plan: RunPlan, workers: Local = LOCAL) -> Outputs:
    """Make the volume, and write every output."""
    messages.begin("solve")
    problem = plan.problem
    recipe = problem.recipe
    loaded = not recipe.unloaded and (plan.small or plan.in_one_piece)
    for name in problem.side_volumes:
        if recipe.out and name not in recipe.volumes and not (plan.in_one_piece and loaded):
            raise ValueError(f"the {name} needs a file of its own here; give its name, with --{name} FILE ({name}=)")

    with resume.opened(recipe.out, identify(problem), recipe) if recipe.out else nullcontext() as journal:
        gathering = Gathering(problem, journal)
        files = filter(None, [recipe.out, *recipe.volumes.values()])
        result = None
        if (
            journal
            and recipe.resume
            and not journal.state["thickness"]
            and all(holds(f, journal.fingerprint) for f in files)
        ):
            note(f"{recipe.out} is finished already")
        else:
            result = _carry_out(plan, workers, journal, gathering)
    result = gathering.result(loaded) if result is None else result

    outputs = Outputs(result, problem.grid, problem.preparation.calibration.unit, bool(recipe.dtype))
    for name, path in recipe.targets().items():
        if name in OUTPUTS:
            OUTPUTS[name].write(path, outputs)
        events.emit(events.Event("output", name, path=str(path)))
    return outputs
