"""The machine's limit: how many floats it can load from its first cache, multiply and add, in a second."""

import numpy as np

from benchmarks import checks
from benchmarks.race import Entrant, Entry, Race
from tomogpu.backends.cpu.jit import LANES, kernel
from tomogpu.backends.cpu.scratch import aligned
from tomogpu.backends.cpu.vector import address, fma, load, splat, store
from tomogpu.common.machine import thread_count
from tomogpu.common.threads import spread

_BLOCK = 1024
_EXACT = checks.Limits(1e-6, 1e-6)
_CUDA = """
extern "C" __global__ void load_and_add(const float* data, float* out, int turns, int mask) {
    float sums[8] = {};
    for (int turn = 0; turn < turns; ++turn) {
        const float* own = data + ((256 * turn) & mask) + threadIdx.x % 32;
        #pragma unroll
        for (int k = 0; k < 8; ++k) sums[k] = fmaf(own[32 * k], 0.5f, sums[k]);
    }
    out[blockIdx.x * blockDim.x + threadIdx.x] =
        sums[0] + sums[1] + sums[2] + sums[3] + sums[4] + sums[5] + sums[6] + sums[7];
}
"""


@kernel
def _load_and_add(out, turns, first, stop):
    data, weight = aligned(1, 1, _BLOCK), splat(0.5)
    data.fill(1)
    for task in range(first, stop):
        a = b = c = d = e = f = g = h = splat(0)
        for _ in range(turns):
            for at in range(0, _BLOCK, 8 * LANES):
                p = address(data, at)
                a, b = fma(load(p, 0), weight, a), fma(load(p, LANES), weight, b)
                c, d = fma(load(p, 2 * LANES), weight, c), fma(load(p, 3 * LANES), weight, d)
                e, f = fma(load(p, 4 * LANES), weight, e), fma(load(p, 5 * LANES), weight, f)
                g, h = fma(load(p, 6 * LANES), weight, g), fma(load(p, 7 * LANES), weight, h)
        store(out, task * LANES, a + b + c + d + e + f + g + h)


def _entrant(call, out, floats):
    return Entrant(
        call, lambda _: checks.compared(out, np.full(len(out), floats / 2 / len(out)), _EXACT), facts={"floats": floats}
    )


def _on_the_processor(folder):
    tasks, turns = 8 * thread_count(), 50_000
    out = np.zeros(tasks * LANES, np.float32)
    return _entrant(lambda: spread(_load_and_add, tasks, 1e9, out, turns), out, tasks * turns * _BLOCK)


def _on_the_gpu(blocks, turns):
    import cupy

    load_and_add = cupy.RawKernel(_CUDA, "load_and_add")
    out = cupy.zeros(blocks * 256, np.float32)
    arguments = cupy.ones(_BLOCK, np.float32), out, np.int32(turns), np.int32(_BLOCK - 1)
    return _entrant(lambda: load_and_add((blocks,), (256,), arguments), out, len(out) * turns * 8)


def races(setup):
    size = (2, 8) if setup.size == "tiny" else (8192, 4096)
    ready = (lambda folder: _on_the_gpu(*size)) if setup.gpu else _on_the_processor
    yield Race("The machine", "The limit: loads and multiply-adds from the first cache", [Entry("a bare loop", ready)])


def test_limit(take_part):
    take_part()
