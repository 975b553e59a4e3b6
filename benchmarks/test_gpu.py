"""Problems that fill a GPU, with the arrays on it: ``pytest benchmarks/test_gpu.py --backend cuda``."""

import gc
from functools import partial

import numpy as np
import pytest

import tomogpu as tg
from benchmarks import peers
from benchmarks.conftest import in_turn
from benchmarks.problems import blob, cone, half_turn

PASSES = 10
LARGE = {
    "cone, 512³, 360 views": cone(512, 360),
    "parallel, 32 × 2048², 1,500 views": tg.ParallelBeam(half_turn(1500), (32, 2048)),
    "cone, 256³, 180 views, rolled 1°": cone(256, 180, roll=np.deg2rad(1)),
}
SMALL = {
    "cone, 256³, 180 views": cone(256, 180),
    "parallel, 32 × 512², 360 views": tg.ParallelBeam(half_turn(360), (32, 512)),
    "parallel, 512², 360 views": tg.ParallelBeam(half_turn(360), 512),
}


@pytest.fixture
def cupy(backend):
    if backend != "cuda":
        pytest.skip("it needs --backend cuda")
    import cupy

    return cupy


def milliseconds(cupy, *calls):
    """Return the shortest time of each call, once it is warm and until the device is done."""
    waiting = [lambda call=call: (call(), cupy.cuda.Device().synchronize()) for call in calls]
    in_turn(waiting, rounds=1, least=0)
    return [1e3 * each for each in in_turn(waiting, least=0.2)]


def difference(cupy, ours, theirs):
    ours, theirs = cupy.asarray(ours), cupy.asarray(theirs)
    return float(cupy.linalg.norm((ours - theirs).ravel()) / cupy.linalg.norm(theirs.ravel()))


def test_a_problem_beyond_the_memory(cupy, report):
    """It comes first, as what other tests leave in the pool would count against the limit."""
    beam, pool, results, times = cone(512, 360), cupy.get_default_memory_pool(), [], []
    y = tg.Projector(beam, backend="cuda").forward(blob(tg.Projector(beam).grid))
    for limit in 0, 2**29:
        gc.collect()
        pool.free_all_blocks()
        pool.set_limit(limit)
        try:
            call = partial(tg.sirt, tg.Projector(beam, backend="cuda"), y, 2)
            results.append(call())
            times += milliseconds(cupy, call)
        finally:
            pool.set_limit(0)
    assert difference(cupy, *results) < 1e-5
    report(
        "Two passes of SIRT at 512³, NumPy in and out: {:.0f} ms; within 512 MiB of the GPU, {:.0f} ms".format(*times)
    )


def test_projections_beside_astra(cupy, report):
    pytest.importorskip("astra")
    rows = []
    for name, beam in LARGE.items():
        A = tg.Projector(beam, backend="cuda")
        y = A.forward(x := cupy.asarray(blob(A.grid)))
        steps = {"forward": (A.forward, x, "FP3D_CUDA"), "adjoint": (A.adjoint, y, "BP3D_CUDA")}
        if isinstance(beam, tg.ConeBeam) and not beam.roll:
            steps["FDK"] = partial(tg.fbp, A), y, "FDK_CUDA"
        for step, (ours, given, algorithm) in steps.items():
            times = []
            for array in given, given.get():
                calls = partial(ours, array), peers.AstraGpu(A).call(algorithm, array)
                apart = difference(cupy, *(call() for call in calls))
                assert apart < 0.05, (name, step)
                times += milliseconds(cupy, *calls)
            rate = x.size * len(y) / times[0] / 1e6
            rows.append([f"{name}: {step}", *(f"{each:.0f}" for each in (rate, *times)), f"{apart:.0e}"])
    report(["Work", "Billion updates a second", "On the GPU, ms", "ASTRA", "NumPy, ms", "ASTRA", "Apart"], *rows)


def test_passes(cupy, report):
    methods, rows = (tg.sirt, tg.cgls, tg.tv, tg.sart), []
    for name, beam in SMALL.items():
        A = tg.Projector(beam, backend="cuda")
        y = A.forward(x := cupy.asarray(blob(A.grid)))
        calls = [partial(method, A, y, PASSES) for method in methods]
        assert all(difference(cupy, call(), x) < 0.5 for call in calls)
        rows.append([name, *(f"{each / PASSES:.3g}" for each in milliseconds(cupy, *calls))])
    report([f"A pass of {PASSES}, ms", "SIRT", "CGLS", "TV", "SART"], *rows)


def test_algorithms_of_fbp(cupy, report):
    for beam, other in zip(LARGE.values(), ("tiled", "fourier"), strict=False):
        A = tg.Projector(beam, backend="cuda")
        y = A.forward(cupy.asarray(blob(A.grid)))
        calls = [partial(tg.fbp, A, y, algorithm=algorithm) for algorithm in ("direct", other)]
        assert difference(cupy, *(call() for call in calls)) < 0.02
        direct, second = milliseconds(cupy, *calls)
        report(f"FBP from {y.shape}: direct {direct:.0f} ms, {other} {second:.0f} ms")


def test_the_fourier_model(cupy, report):
    name, beam = list(LARGE.items())[1]
    models = [tg.Projector(beam, backend="cuda", model=model) for model in ("joseph", "fourier")]
    y = models[0].forward(cupy.asarray(blob(models[0].grid)))
    calls = [partial(tg.cgls, A, y, 3) for A in models]
    assert difference(cupy, *(call() for call in calls)) < 0.02
    direct, fourier = milliseconds(cupy, *calls)
    report(f"Three passes of CGLS, {name}: Joseph's model {direct:.0f} ms, the Fourier model {fourier:.0f} ms")
