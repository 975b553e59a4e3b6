"""From a scan's geometry, and perhaps its data and some examples, to a trained prior with its score."""

import hashlib
import math
import time
from dataclasses import asdict
from statistics import fmean
from typing import Any

import numpy as np

from tomogpu.common import checks, messages
from tomogpu.common.machine import thread_count
from tomogpu.common.messages import warn
from tomogpu.common.version import __version__
from tomogpu.discrete import levels as grey
from tomogpu.discrete.learned import examples as users
from tomogpu.discrete.learned.exam import Exam, quietly
from tomogpu.discrete.learned.family import Family
from tomogpu.discrete.learned.frame import Frame, layout
from tomogpu.discrete.learned.labelling import OnFrame
from tomogpu.discrete.learned.loop import Rays
from tomogpu.discrete.learned.network import Network
from tomogpu.discrete.learned.practice import Practice
from tomogpu.discrete.learned.prior import MOST_MATERIALS, PRIOR_VERSION, Prior
from tomogpu.discrete.learned.tensors import Device, torch
from tomogpu.discrete.learned.training import train
from tomogpu.discrete.learned.views import Views
from tomogpu.discrete.outline import KINDS
from tomogpu.discrete.segment import weighted
from tomogpu.geometry.beams import poses_of
from tomogpu.operators.checked import binding_of
from tomogpu.operators.projector import Projector

# The parts in a step: for each thread, of which so many are used; and on a GPU.
_BATCH, _LANES, _GPU_BATCH = 4, 8, 32
# A ray's noise in the frame's voxels: the least that is trained for, and factors on a scan's own. Without a scan,
# drawn shapes get a range that leans to little noise, and examples a wider one.
_QUIET, _AROUND, _ANY_DRAWN, _ANY = 0.06, (0.7, 2.0), (0.06, 1.0), (0.06, 5.0)
# If the levels are given, and if not: the spread of their gaps' logarithms, and the share of loops that must find them.
_GIVEN, _GUESSED = (0.04, 0.15), (0.25, 0.8)
# The frame reaches this many times as far as the examples do.
_ROOM = 1.12
# The share of the examples that is kept for the score; the most parts that it takes, and its share of the time.
_HELD_OUT, _MOST_SCORED, _SCORING = 0.15, 8, 0.02


def _from_scan(A: Projector, y: Any, levels: Any, frame: Frame) -> tuple[np.ndarray, float]:
    """Return a scan's levels, and its noise in the frame's voxels."""
    if (known := grey.parse(levels)[1]) is None:
        known = quietly(A, y, levels, iterations=25).levels
    return known, max(OnFrame(frame, weighted(A, y).system).noise / float(known[-1]), _QUIET)


def learned(
    A: Projector,
    levels: Any,
    examples: Any,
    minutes: float,
    y: Any,
    outline: str | None,
    steps: int | None,
    seed: checks.Seed,
    progress: bool,
) -> Prior:
    """See `tomogpu.torch.learn`."""
    began, seconds, random = time.monotonic(), 60 * checks.positive("minutes", minutes), np.random.default_rng(seed)
    (count, known), views, backend = grey.parse(levels), Views.of(poses_of(A.geometry)), binding_of(A).backend
    checks.choice("outline", outline, KINDS)
    steps = None if steps is None else checks.count("steps", steps, least=0)
    if count > MOST_MATERIALS or (known is not None and known[0] != 0):
        raise ValueError(
            f"a prior is for 2 to {MOST_MATERIALS} materials, of which air, 0, is the lowest; not {levels}"
        )
    given = [] if examples is None else users.labelled(examples, count, A.grid)
    radius = _ROOM * users.reach(given) if given else max(np.multiply(A.grid.shape, A.grid.voxel_size)[-2:]) / 2
    frame = Frame(backend, poses_of(A.geometry), A.grid, *layout(A.grid, radius))
    noise, guess = _ANY if given else _ANY_DRAWN, np.arange(count) if known is None else known
    if y is not None:
        guess, typical = _from_scan(A, y, levels, frame)
        noise = (_AROUND[0] * typical, _AROUND[1] * typical)
    kept = len(given) - min(math.ceil(_HELD_OUT * len(given)), _MOST_SCORED)
    spread, open = _GUESSED if known is None else _GIVEN
    family = Family(frame, count, guess / guess[-1], spread, outline, given[: max(kept, 1)])
    exam = Exam(A, family, given[kept:], math.sqrt(noise[0] * noise[1]), random.spawn(1)[0])
    most = min(len(given) - kept or _MOST_SCORED, _MOST_SCORED if steps is None else 2)
    plain: list[float] = []

    with messages.bar("learn", 100, "%", progress) as advance:
        ready, shown = time.monotonic(), 0.0
        while not plain or (len(plain) < most and time.monotonic() - ready < _SCORING * seconds):
            exam.add()
            plain.append(exam.wrong(len(plain), None))
        start = time.monotonic()
        left = max(began + seconds - start - 2 * (start - ready) - (ready - began) * bool(given), seconds / 2)

        def spent(done: int) -> float:
            nonlocal shown
            share = (time.monotonic() - start) / left * bool(done) if steps is None else done / steps if steps else 1.0
            advance(100 * (min(share, 1) - shown))
            shown = min(share, 1)
            return share

        device = Device(backend)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(random.integers(2**63)))
            network = Network(count).to(device.name, memory_format=torch.channels_last)
        # Only the CPU backend's kernels may be called from several threads.
        lanes = min(thread_count(), _LANES) if backend.name == "cpu" else 1
        batch = _GPU_BATCH if device.shared else max(_BATCH, 2 * _BATCH // lanes)
        done = train(
            network, [Practice(Rays(frame, batch), family.part, noise, open) for _ in range(lanes)], random, spent
        )

    digest = hashlib.sha256(b"".join(example.image.tobytes() for example in given)).hexdigest()[:16]
    record: dict[str, Any] = {
        "prior_version": PRIOR_VERSION,
        "tomogpu": __version__,
        "views": asdict(views),
        "materials": count,
        "levels": None if known is None else family.levels.tolist(),
        "outline": outline,
        "noise": [*map(float, noise)],
        "width": frame.width,
        "voxel_size": float(frame.side),
        "trained_on": {"examples": len(family.examples), "checksum": digest} if given else "drawn shapes",
        "steps": done,
    }
    prior = Prior(record, {name: w.cpu().contiguous().numpy() for name, w in network.state_dict().items()})
    if known is None and count > 2 and given and y is not None:
        # The prior finds the levels far better than plain `segment` did.
        found = quietly(A, y, count, outline=outline, prior=prior).levels
        record["levels"] = (found / found[-1]).tolist()
    own = [exam.wrong(case, prior) for case in range(len(plain))]
    record["score"] = {"parts": len(own), "seen": len(given) == 1, "prior": fmean(own), "plain": fmean(plain)}
    record["minutes"] = round((time.monotonic() - began) / 60, 2)
    if record["score"]["prior"] >= record["score"]["plain"]:
        warn(
            "prior-no-gain",
            "minutes",
            "the prior did no better than plain segment; it may need more minutes, or this scan may need none",
        )
    return prior
