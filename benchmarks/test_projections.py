"""The three steps, in each beam and at growing sizes. The peers join at one size of each."""

import math

from benchmarks.peers import rivals
from benchmarks.problems import Problem, usual
from benchmarks.race import Race
from benchmarks.tasks import Task, ours

STEPS = "forward", "adjoint", "fbp"
TIGRE = usual("cone", 512)
LEAP = Problem("cone", 1024, 1024, 1024)
PUBLISHED = {
    (TIGRE, "forward"): "TIGRE on a Quadro RTX 6000: 275 billion updates a second",
    (TIGRE, "adjoint"): "TIGRE on a Quadro RTX 6000: 372 billion updates a second",
    (LEAP, "forward"): "LEAP on an H100: 6.3 s",
    (LEAP, "adjoint"): "LEAP on an H100: 4.1 s",
    (LEAP, "fbp"): "LEAP on an H100: 4.3 s",
}
# A call holds its input, its result and about two copies. Beyond this width, the host's arrays take too long to make.
_COPIES, _WIDEST = 4.5, 1600


def _series(setup):
    """Return each beam's problems, and the one of them in which the peers take part."""

    def sizes(kind, raced, *others, slices=16):
        return [usual(kind, size, slices) for size in sorted((raced, *others))], usual(kind, raced, slices)

    filling = min(int(math.cbrt(setup.device_bytes / 4 / _COPIES)) // 64 * 64, _WIDEST)
    cones = [usual("cone", filling)] + ([LEAP] if filling >= LEAP.size else [])
    return setup.choose(
        tiny=[sizes("slice", 32), sizes("fan", 32), sizes("stack", 32, slices=4), sizes("cone", 32)],
        quick=[sizes("slice", 256, 512), sizes("fan", 256), sizes("stack", 128, 256), sizes("cone", 64, 128)],
        default=[
            sizes("slice", 512, 256, 1024, 2048),
            sizes("fan", 512, 256, 1024),
            sizes("stack", 256, 128, 512),
            sizes("cone", 192, 64, 128, 256),
        ],
        large=[([usual("stack", 1024), usual("stack", 2048)], None), ([TIGRE], None)],
        gpu=[
            sizes("slice", 2048),
            sizes("stack", 2048, 512, 1024, slices=32),
            sizes("cone", 512, 128, 256),
            ([usual("cone", 256, roll=1)], usual("cone", 256, roll=1)),
        ],
        large_gpu=[sizes("stack", 4096, slices=32), (cones, LEAP)],
    )


def races(setup):
    for problems, raced in _series(setup):
        for problem in problems:
            has_peers = problem == raced and setup.size != "tiny"
            places = (True, False) if setup.gpu and problem == raced else (setup.gpu,)
            for task in (Task(step, problem, setup.backend, on_device=place) for step in STEPS for place in places):
                facts = {"series": f"{problem.kind}{', rolled' if problem.roll else ''}{task.place}", "step": task.kind}
                if task.on_device or not setup.gpu:
                    facts["samples"] = problem.samples
                if text := PUBLISHED.get((problem, task.kind)):
                    facts["published"] = text
                yield Race("Projections", str(task), [ours(task, **facts), *(rivals(task) if has_peers else ())])


def test_projection(take_part):
    take_part()
