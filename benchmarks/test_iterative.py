"""A call of an iterative method, its start included."""

from functools import partial

import numpy as np

import tomogpu as tg
from benchmarks import checks
from benchmarks.peers import rivals
from benchmarks.problems import usual
from benchmarks.race import Entrant, Entry, Race
from benchmarks.tasks import Task, ours
from benchmarks.truth import truth_of

PASSES = {"sirt": 10, "cgls": 5, "tv": 10, "sart": 2}


def _within_a_gpu_of(task, limit):
    """Return our side with so little memory on the device that the problem goes through it in parts."""
    entry = ours(task, f"tomogpu, within {limit >> 20} MiB")

    def ready(folder):
        import cupy

        entrant = entry.ready(folder)
        pool = cupy.get_default_memory_pool()

        def call():
            pool.set_limit(pool.total_bytes() + limit)
            try:
                return entrant.call()
            finally:
                pool.set_limit(0)

        return Entrant(call, entrant.check, before=pool.free_all_blocks)

    return Entry(entry.name, ready, facts=entry.facts)


def _masked(problem, backend, share):
    """Return SIRT with a `share` of the voxels free. It starts from the truth, with those voxels empty."""

    def ready(folder):
        truth = truth_of(problem)
        mask = np.random.default_rng(0).random(problem.grid.shape) < share
        A = tg.Projector(problem.beam, problem.grid, backend=backend)
        call = partial(tg.sirt, A, truth.projections, 20, mask=mask, x0=truth.volume * ~mask)
        return Entrant(call, lambda x: checks.compared(x[mask], truth.volume[mask], checks.UNCONVERGED))

    return Entry(f"tomogpu, {share * 100:g} % free", ready)


def races(setup):
    problems = setup.choose(
        tiny=[usual("stack", 32, 4), usual("cone", 32)],
        quick=[usual("slice", 192), usual("cone", 64)],
        default=[usual("slice", 512), usual("fan", 512), usual("stack", 256), usual("cone", 128)],
        large=[usual("cone", 256)],
        gpu=[usual("slice", 1024), usual("stack", 512, 32), usual("cone", 256)],
        large_gpu=[usual("stack", 2048, 32), usual("cone", 512)],
    )
    for problem in problems:
        for method, passes in PASSES.items():
            task = Task(method, problem, setup.backend, passes, setup.gpu and problem.slices > 1)
            has_peers = setup.size != "tiny" and (method == "sirt" or problem.kind == "slice" or setup.gpu)
            yield Race("Iterative methods", str(task), [ours(task), *(rivals(task) if has_peers else ())])
    for problem in setup.choose(default=[usual("slice", 512), usual("cone", 128, views=30)]):
        entries = [_masked(problem, setup.backend, share) for share in (1, 0.05)]
        yield Race("Iterative methods", f"SIRT in a mask, 20 passes: {problem}", entries)
    for problem in setup.choose(tiny=[usual("cone", 32)], gpu=[usual("cone", 512)]):
        task = Task("cgls", problem, setup.backend, 3)
        yield Race("Beyond the memory", str(task), [ours(task), _within_a_gpu_of(task, 2**29)])


def test_iterative(take_part):
    take_part()
