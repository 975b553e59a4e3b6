"""The algorithms that do fewer operations, beside our direct ones."""

from functools import partial

import tomogpu as tg
from benchmarks.problems import Problem, usual
from benchmarks.race import UNSTEADY, Race
from benchmarks.tasks import Task, ours

TOPIC = "Fewer operations"


def races(setup):
    parallel = setup.choose(
        tiny=[usual("stack", 32, 4)],
        quick=[usual("stack", 384, 4)],
        default=[usual("slice", 2048, views=1500), usual("stack", 1024, views=800)],
        large=[usual("stack", 2048, views=1500)],
        gpu=[usual("stack", 2048, 32, views=1500)],
    )
    for problem in parallel:
        task = Task("fbp", problem, setup.backend, on_device=setup.gpu)
        fourier = ours(task, "tomogpu, Fourier algorithm", partial(tg.fbp, algorithm="fourier"), noise=UNSTEADY)
        yield Race(
            TOPIC,
            f"Algorithms of {task}",
            [ours(task, "tomogpu, direct"), fourier, ours(task, "tomogpu, DFI", tg.dfi, noise=UNSTEADY)],
        )
        task = task._replace(kind="cgls", passes=3)
        entries = [
            ours(task, "tomogpu, Joseph's model"),
            ours(task, "tomogpu, Fourier model", model="fourier", noise=UNSTEADY),
        ]
        yield Race(TOPIC, f"Models of {task}", entries)
    cones = setup.choose(
        quick=[Problem("cone", 256, 400, 16)],
        default=[Problem("cone", 512, 800, 32)],
        large=[Problem("cone", 1024, 1600, 32), Problem("cone", 1024, 1600, 32, raised=10)],
        gpu=[Problem("cone", 1024, 1600, 32)],
    )
    for problem in cones:
        task = Task("fbp", problem, setup.backend, on_device=setup.gpu)
        tiled = ours(task, "tomogpu, tiled", partial(tg.fbp, algorithm="tiled"))
        yield Race(TOPIC, f"Algorithms of {task}", [ours(task, "tomogpu, direct"), tiled])


def test_fewer_operations(take_part):
    take_part()
