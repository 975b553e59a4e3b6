"""Unusual problems beside a usual one. Each update should cost about the same."""

from dataclasses import replace

from benchmarks.problems import usual
from benchmarks.race import Race
from benchmarks.tasks import Task, ours


def _families(size):
    image = usual("slice", 2 * size)
    stack = usual("stack", size)
    cone = usual("cone", size // 2)
    changes = {"views": 10}, {"voxel": 0.5}, {"voxel": 2}
    return {
        "a slice": [image, usual("slice", 2 * size - 3), *(replace(image, **change) for change in changes)],
        "a fan": [usual("fan", 2 * size), usual("fan", 2 * size, curved=True)],
        "a stack": [stack, *(replace(stack, slices=slices) for slices in (2, 8, 15, 17)), replace(stack, views=10)],
        "a cone": [cone, usual("cone", size // 2 - 5), *(replace(cone, **c) for c in (*changes, {"roll": 1}))],
    }


def races(setup):
    for size in setup.choose(default=[256], gpu=[], large_gpu=[1024]):
        for name, problems in _families(size).items():
            for step in ("forward", "adjoint", "fbp"):
                tasks = [Task(step, problem, setup.backend, on_device=setup.gpu) for problem in problems]
                entries = [ours(task, f"tomogpu, {task.problem}") for task in tasks]
                yield Race("Unusual shapes", f"{tasks[0].step}: shapes of {name}", entries)


def test_shape(take_part):
    take_part()
