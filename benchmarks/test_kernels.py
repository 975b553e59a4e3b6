"""How near the kernels come to the processor's limit, and how their cost per update varies with the problem."""

from functools import partial

import numpy as np
import pytest

import tomogpu as tg
from benchmarks import machine_code
from benchmarks.conftest import in_turn, seconds
from benchmarks.problems import CONE, SLICES, blob, cone, fan, half_turn
from tomogpu.backends.cpu.jit import LANES, kernel
from tomogpu.backends.cpu.scratch import aligned
from tomogpu.backends.cpu.vector import address, fma, load, splat, store
from tomogpu.common.machine import thread_count
from tomogpu.common.threads import spread

_BLOCK, _TURNS = 1024, 500_000


@kernel
def _load_and_add(out, first, stop):
    """Multiply and add `_BLOCK` floats that lie in the first cache, `_TURNS` times for each task."""
    data, weight = aligned(1, 1, _BLOCK), splat(0.5)
    data.fill(1)
    a = b = c = d = e = f = g = h = splat(first)
    for _ in range(_TURNS * (stop - first)):
        for at in range(0, _BLOCK, 8 * LANES):
            p = address(data, at)
            a, b = fma(load(p, 0), weight, a), fma(load(p, LANES), weight, b)
            c, d = fma(load(p, 2 * LANES), weight, c), fma(load(p, 3 * LANES), weight, d)
            e, f = fma(load(p, 4 * LANES), weight, e), fma(load(p, 5 * LANES), weight, f)
            g, h = fma(load(p, 6 * LANES), weight, g), fma(load(p, 7 * LANES), weight, h)
    store(out, first * LANES, a + b + c + d + e + f + g + h)


def steps(backend, beam, grid=None):
    """Return the three steps as calls, and their updates: voxels or crossings of rays, whichever are more."""
    A = tg.Projector(beam, grid, backend=backend)
    x = np.random.default_rng(0).random(A.volume_shape, np.float32)
    y = A.forward(x)
    return [partial(A.forward, x), partial(A.adjoint, y), partial(tg.fbp, A, y)], max(
        x.size * len(y), y.size * x.shape[-1]
    )


def test_share_of_the_limit(backend, report):
    if backend != "cpu":
        pytest.skip("this is the processor's limit")
    tasks = 4 * thread_count()
    limit = partial(spread, _load_and_add, tasks, 1e9, np.empty(tasks * LANES, np.float32))
    problems = SLICES | {"cone, 256³, 180 views": CONE, "cone, 256³, 60 views, rolled 0.5°": cone(256, 60, roll=0.0087)}
    rows, rates = [], []
    for name, beam in problems.items():
        calls, updates = steps(backend, beam)
        *times, peak = in_turn([*calls, limit])
        rates.append(tasks * _TURNS * _BLOCK / peak)
        # An update interpolates between two samples, or four in a cone beam.
        samples = 4 if isinstance(beam, tg.ConeBeam) else 2
        rows.append([name, *(f"{updates / t / 1e9:.1f} ({samples * updates / t / rates[-1]:.0%})" for t in times)])
    report(f"The limit: {max(rates) / LANES / 1e9:.1f} billion loads and multiply-adds of {LANES} floats a second")
    report(["Billion updates a second (share of the limit)", "Forward", "Adjoint", "FBP"], *rows)


def parallel(size, views=180, rows=None, **more):
    return tg.ParallelBeam(half_turn(views), (rows, size) if rows else size, **more)


# Each is a problem and its regular neighbour.
CLIFFS = {
    "2048² for 512²": ([parallel(2048)], [parallel(512)]),
    "32 × 2048² for 32 × 512²": ([parallel(2048, 90, 32)], [parallel(512, 90, 32)]),
    "cone, 512³ for 256³": ([cone(512, 60)], [cone(256, 60)]),
    "509² for 512²": ([parallel(509)], [parallel(512)]),
    "cone, 251³ for 256³": ([cone(251, 60)], [cone(256, 60)]),
    **{
        f"{n} slices for {m}": ([parallel(512, rows=n)], [parallel(512, rows=m)])
        for n, m in ((2, 1), (7, 1), (8, 16), (15, 16), (33, 32))
    },
    "10 views for 180": ([parallel(512, 10)], [parallel(512)]),
    "32 slices, 10 views for 180": ([parallel(512, 10, 32)], [parallel(512, rows=32)]),
    "cone, 10 views for 60": ([cone(256, 10)], [cone(256, 60)]),
    "curved fan for flat": ([fan(512, 180, curved=True)], [fan(512, 180)]),
    "voxels half the pixel": ([parallel(256, pixel_size=2), tg.Grid((512, 512))], [parallel(512)]),
    "voxels twice the pixel": ([parallel(1024, pixel_size=0.5), tg.Grid((512, 512))], [parallel(512)]),
    "cone, voxels half the pixel": ([cone(128, 60), tg.Grid((256,) * 3, voxel_size=0.5)], [cone(256, 60)]),
    "cone, voxels twice the pixel": ([cone(256, 60), tg.Grid((128,) * 3, voxel_size=2)], [cone(256, 60)]),
    "cone, rolled 1° for upright": ([cone(256, 60, roll=0.0175)], [cone(256, 60)]),
    "cone, rolled 2° for upright": ([cone(256, 60, roll=0.035)], [cone(256, 60)]),
}


def test_cliffs(backend, report):
    rows = []
    for name, pair in CLIFFS.items():
        (odd, updates), (regular, usual) = (steps(backend, *problem) for problem in pair)
        times = np.reshape(in_turn([call for both in zip(odd, regular, strict=True) for call in both]), (3, 2))
        rows.append([name, *(f"{ratio:.1f}" for ratio in times[:, 0] / times[:, 1] * usual / updates)])
    report(["Time per update, as a ratio", "Forward", "Adjoint", "FBP"], *rows)


SOLVED = {
    "parallel, 512²": partial(parallel, 512),
    "fan, 512²": partial(fan, 512),
    "parallel, 32 × 512²": partial(parallel, 512, rows=32),
    "cone, 128³": partial(cone, 128),
}


def test_single_and_few_views(backend, report):
    def solving(method, beam, passes):
        A = tg.Projector(beam, backend=backend)
        return partial(method, A, A.forward(np.ones(A.volume_shape)), passes)

    rows = []
    for name, beam in SOLVED.items():
        ratios = [in_turn([solving(method, beam(n), 20) for n in (10, 180)], 2) for method in (tg.sirt, tg.sart)]
        rows.append([name, *(f"{18 * few / many:.1f}" for few, many in ratios)])
    report(["Ratios of time", "An update, 10 views to 180: SIRT", "SART"], *rows)


def test_a_pass_beside_one_of_sirt(backend, report):
    def solving(method, A, y):
        return [partial(method, A, y, passes) for passes in (1, 1 + more)]

    rows, problems = [], SLICES | {"cone, 128³, 90 views": cone(128, 90), "cone, 256³, 180 views": CONE}
    for name, beam in problems.items():
        A = tg.Projector(beam, backend=backend)
        y, more = A.forward(blob(A.grid)), 30 if len(A.volume_shape) == 2 else 5
        calls = [call for method in (tg.sirt, tg.cgls, tg.tv, tg.sart) for call in solving(method, A, y)]
        sirt, *others = np.diff(np.reshape(in_turn(calls), (-1, 2))).ravel()
        rows.append([name, f"{sirt / more:.2g}", *(f"{time / sirt:.2f}" for time in others)])
    report(["A pass, without the method's start", "SIRT, s", "CGLS over SIRT", "TV", "SART"], *rows)


def test_a_small_projection(backend, report):
    x, times = np.ones((64, 64), np.float32), []
    for views in (1, 16, 64):
        times.append(
            f"{1e6 * seconds(partial(tg.Projector(parallel(64, views), backend=backend).forward, x), 3000):.0f}"
        )
    report(f"A warm 64² projection in 1, 16 and 64 views: {', '.join(times)} µs")


def test_instructions_of_the_cuda_kernels(report):
    counts = machine_code.counted(80)
    report(
        ["CUDA kernel, sm_80", "Registers", "Instructions", "Global loads"],
        *([f"`{name}`", str(used), f"{all_:.1f}", f"{reads:.1f}"] for name, (used, all_, reads) in counts.items()),
    )
    for name, most in {"cone_back_project": 16, "stack_back_project": 7, "upright_adjoint": 40}.items():
        assert counts[name][1] <= most


def test_a_thin_slab_has_loops_with_fewer_loads():
    code = machine_code.disassemble(machine_code.compile_for("backproject.cu", 80)[0])["cone_back_project"]
    loads = sorted(map(machine_code.loads, machine_code.loops(code).values()))
    assert [count - loads[0] for count in loads] == [2 * (depth - 4) for depth in (4, 10, 13, 16)]
