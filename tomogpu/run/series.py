"""A time series from one continuous rotation: a volume for each window of views, with one calibration."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tomogpu.common import events, machine, messages
from tomogpu.discrete import levels as grey
from tomogpu.io import volumes
from tomogpu.io.lent import LentVolume
from tomogpu.io.outputs import Outputs
from tomogpu.io.series import Series
from tomogpu.run import resume, shared_estimates, strategies
from tomogpu.run.cluster import Local
from tomogpu.run.executor import solve
from tomogpu.run.plan import RunPlan
from tomogpu.run.planning import plan
from tomogpu.run.problem import ScanProblem
from tomogpu.run.targets import write_beside
from tomogpu.run.windows import windows_of
from tomogpu.settings.hashes import plain
from tomogpu.settings.recipe import OUTPUTS, Recipe

SERIES_VERSION = 1
Write = Callable[[int, int, np.ndarray], None]
"""Takes a time, a first slice, and slices."""


class _OneTime:
    """Where one volume of the series goes, as an array that takes whole slices."""

    def __init__(self, write: Write, time: int, shape: tuple[int, ...], dtype: type) -> None:
        self._write, self._time = write, time
        self.shape, self.dtype = shape, np.dtype(dtype)

    def __setitem__(self, index: Any, slices: np.ndarray) -> None:
        self._write(self._time, index[0].start if len(self.shape) == 3 else 0, slices)

    def __getitem__(self, index: Any) -> np.ndarray:
        """What a run reads back of it is thrown away."""
        return np.broadcast_to(self.dtype.type(0), self.shape)[index]


def check(recipe: Recipe) -> None:
    """Refuse, before any work, what a series cannot give."""
    if recipe.dtype or recipe.volumes or recipe.centers:
        raise ValueError(
            "a time series is float32 or labels alone; leave out --dtype, --confidence and several centres"
        )
    if "levels" in recipe.options and (
        grey.parse(recipe.options["levels"])[1] is None or recipe.options.get("estimate")
    ):
        raise ValueError("labels must mean the same at all times, so give --levels (levels=) their values")
    if recipe.out and volumes.written_as(recipe.out) not in volumes.WITH_TIME:
        raise ValueError(f"cannot write {recipe.out}: a time series needs {', '.join(volumes.WITH_TIME)}")


def _fitted(problem: ScanProblem, workers: Local) -> ScanProblem:
    """Return the problem with its stripes found from all views."""
    budget = problem.recipe.memory or workers.budget(problem.recipe.backend).host
    whole = RunPlan(problem, strategies.by_slabs, problem.shape[0], batch=int(budget // 4))
    return shared_estimates.with_fitted_steps(whole, workers).problem


def _make(
    problem: ScanProblem, times: dict[int, np.ndarray], write: Write, done: Callable[[int], None], workers: Local
) -> None:
    """Make the volumes of some `times`, each from these stored views."""
    alone: dict[str, Any] = dict.fromkeys(["out", *OUTPUTS]) | {"progress": False, "resume": False}
    recipe = problem.recipe
    problem = _fitted(problem, workers)
    dtype = np.uint8 if problem.method.labels else np.float32
    said = set()

    def once(event: events.Event) -> events.Event | None:
        is_new = event.kind in ("note", "warning") and (key := event.code or str(event.text)[:20]) not in said
        said.update([key] if is_new else [])
        return replace(event, text=f"at the time {time}, {event.text}") if is_new else None

    def with_share(event: events.Event) -> events.Event:
        return event if event.done is None else replace(event, share=round(event.done / len(times), 6))

    with events.relayed(with_share), messages.bar("series", len(times), "volume", recipe.progress) as advance:
        for time, views in times.items():
            own = problem.of_views(views)
            own = replace(own, recipe=replace(recipe, **alone))
            with events.relayed(once):
                into = LentVolume(_OneTime(write, time, problem.grid.shape, dtype))
                solve(plan(own, workers, lent=True), workers, into)
            done(time)
            advance(1)


def _into_file(problem: ScanProblem, windows: list[np.ndarray], workers: Local) -> Series:
    recipe = problem.recipe
    assert recipe.out
    depth = problem.shape[0]
    with resume.opened(recipe.out, resume.identify(problem), recipe) as journal:
        if recipe.resume and not journal.state["done"] and resume.holds(recipe.out, journal.fingerprint):
            messages.note(f"{recipe.out} is finished already")
            return Series(*volumes.opened(recipe.out))
        finished = {first // depth for first, _ in journal.state["done"]}
        if not journal.state["complete"]:
            volumes.check_output(recipe.out, recipe.overwrite)
            volumes.check_room(recipe.out, 4 * (len(windows) - len(finished)) * math.prod(problem.shape))
        if finished:
            messages.note(f"resuming after {len(finished)} of {len(windows)} volumes")
        else:
            record = plain(problem.record() | {"fingerprint": journal.fingerprint})
            record["time"] = {"version": SERIES_VERSION, "views": [[int(own[0]), int(own[-1])] for own in windows]}
            record["shape"] = (len(windows), *problem.shape)
            record["voxel_size"] = (problem.grid.voxel_size[0], *problem.grid.voxel_size)[-3:]
            if problem.method.labels:
                record["levels"] = plain(grey.parse(recipe.options["levels"])[1])
            dtype = np.uint8 if problem.method.labels else np.float32
            journal.draft.create(problem.grid, dtype, problem.preparation.calibration.unit, record)
        if left := {time: views for time, views in enumerate(windows) if time not in finished}:
            write = journal.draft.writer()
            _make(
                problem,
                left,
                lambda time, first, slices: write(time * depth + first, slices),
                lambda time: journal.mark(slice(time * depth, (time + 1) * depth)),
                workers,
            )
        journal.save(complete=True)
        journal.output.publish()
    return Series(*volumes.opened(recipe.out))


def _into_array(problem: ScanProblem, windows: list[np.ndarray], workers: Local, into: LentVolume | None) -> Any:
    shape = len(windows), *problem.grid.shape
    dtype = np.dtype(np.uint8 if problem.method.labels else np.float32)
    if into is None:
        size, budget = dtype.itemsize * math.prod(shape), problem.recipe.memory or machine.free_memory()
        if size > budget / 2:
            raise MemoryError(
                f"the {len(windows)} volumes need {machine.size_text(size)}, which is over half of the budget; "
                "write to a file (out=)"
            )
        problem = replace(problem, recipe=replace(problem.recipe, memory=problem.recipe.memory and budget - size))
        into = LentVolume(np.empty(shape, dtype))
    into.check(shape, dtype)
    _make(problem, dict(enumerate(windows)), into.write_at, lambda time: None, workers)
    return into.given


def solve_series(problem: ScanProblem, workers: Local, into: LentVolume | None) -> Outputs:
    """Make every volume, and write the outputs. A picture shows the last one."""
    recipe = problem.recipe
    windows = windows_of(problem.preparation, recipe)
    messages.note(f"the series has {len(windows)} volumes, each from {recipe.time_window} views")
    messages.begin("plan")
    messages.begin("solve")
    series = _into_file(problem, windows, workers) if recipe.out else _into_array(problem, windows, workers, into)
    outputs = Outputs(series, problem.grid, problem.preparation.calibration.unit, scaled=False)
    last = None
    if recipe.targets().keys() & OUTPUTS.keys():
        last = series.volume(-1) if isinstance(series, Series) else np.asarray(series[len(windows) - 1])
        last = last if len(problem.grid.shape) == last.ndim else last[0]
    write_beside(recipe, replace(outputs, result=last))
    return outputs
