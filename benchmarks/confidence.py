"""How well `segment` foretells its own errors, on measured scans and on simulated ones.

Run ``python -m benchmarks.confidence`` with ``TOMOGPU_DATA`` set; it takes about ten minutes. With ``--fit`` it also
prints new weights for ``tomogpu/discrete/confidence.py``, from the same cases.
"""

import os
import sys
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.optimize

import tomogpu as tg
from benchmarks.drawing import table
from tests.support.cases import FEW_VIEWS, HARDER, helsinki, public_phantom
from tests.support.objects import random_scan
from tomogpu.discrete import confidence

SURE, KEPT = 0.05, 6000


def measured(data, name, arc, start, **options):
    return *helsinki(data, name, arc, start), {"levels": 2, **options}


def random(seed, size, axes):
    A, y, truth, levels = random_scan(seed, size, axes)
    return A, y, truth, {"levels": len(levels) if len(levels) == 2 else levels}


def public(data, name, photons):
    A, truth, y = public_phantom(data, name)
    levels, labels = np.unique(truth, return_inverse=True)
    return A, tg.simulate.poisson_noise(y, photons, scale=y.max()), labels.reshape(truth.shape), {"levels": levels}


def drawn(seed):
    pick = np.random.default_rng(seed).choice
    name, size = ("block", "grains", "blob", "line-pairs")[seed % 4], pick([100, 128, 200, 320])
    views, arc = [(4, 180), (7, 180), (90, 180), (30, 30), (45, 45), (60, 60), (45, 90)][seed % 7]
    A = tg.Projector(tg.ParallelBeam(np.deg2rad(np.arange(views) * arc / views + pick(180)), size))
    levels, labels = np.unique(tg.simulate.phantom(name, A.grid), return_inverse=True)
    y = tg.simulate.project_finely(name, A)
    y = tg.simulate.poisson_noise(y, pick([300, 3e3, 1e5, 1e9]), scale=y.max(), seed=seed)
    return A, y, labels.reshape(A.volume_shape), {"levels": levels}


def cases(data):
    """Yield each case's group, and what makes it."""
    for k, name in enumerate(HARDER):
        for start in (0, 120, 240):
            yield "Helsinki, 30°", partial(measured, data, name, 30, start)
            yield (
                "Helsinki, 30° and 40°, outline",
                partial(measured, data, name, 40 - k % 2 * 10, start, outline="smooth"),
            )
        for arc in (60, 90):
            yield "Helsinki, 60° and 90°", partial(measured, data, name, arc, 120 * (k % 3))
    for name in ("ta", "tb", "tc", "td"):
        yield "Helsinki, 30°", partial(measured, data, name, 30, 0)
        yield "Helsinki, 60° and 90°", partial(measured, data, name, 60, 0)
    yield from (("Random objects, 2-D", partial(random, seed, 128, 2)) for seed in range(18))
    yield from (("Random objects, 3-D", partial(random, seed, 48 + seed % 2 * 48, 3)) for seed in range(8))
    yield from (("Public phantoms", partial(public, data, name, n)) for name in FEW_VIEWS for n in (100, 1000, 1e5))
    yield from (("Our phantoms, any arc", partial(drawn, seed)) for seed in range(28))


def observed(make):
    """Return some of a case's voxels, all of those that are wrong or shaky among the likeliest, and its signs there."""
    (A, y, truth, options), seen = make(), []
    with mock.patch.object(sys.modules["tomogpu.discrete.segment"], "judged", lambda signs, *_: seen.append(signs)):
        start = time.perf_counter()
        wrong = (tg.segment(A, y, **options).labels != truth).ravel()
    (signs,), plain = seen, time.perf_counter() - start
    signs.errors(confidence.QUICK)
    quick = time.perf_counter() - start
    shape = signs.errors(confidence.FULL).shape
    cost = (time.perf_counter() - start) / max(quick, plain)
    chance = np.where(wrong | (signs.open_around > -3.4).ravel(), 1, 0.15)
    chance *= min(KEPT / chance.sum(), 1)
    chance[wrong] = np.maximum(chance[wrong], min(KEPT / 4 / max(wrong.sum(), 1), 1))
    kept = np.flatnonzero(np.random.default_rng(0).random(len(chance)) < chance)
    names = [name for name in dir(signs) if name[0] != "_" and not callable(getattr(signs, name))]
    values = {name: np.broadcast_to(getattr(signs, name), shape).ravel()[kept] for name in names}
    return {"signs": values, "wrong": wrong[kept], "share": 1 / chance[kept] / len(chance), "cost": cost}


def terms(case, names):
    return np.array([np.prod([case["signs"][part] for part in np.atleast_1d(name)], axis=0) for name in names], float)


def chances(case, weights):
    return confidence.WORST / (1 + np.exp(-np.array(list(weights.values())) @ terms(case, weights)))


def fitted(seen, weights):
    """Lower each case's log loss, as a share of its errors; its foretold share's miss; and its sure errors."""
    matrices = [terms(case, weights) for case in seen]

    def loss(values):
        total, slope = 0.003 * values @ values, 0.006 * values
        for case, z in zip(seen, matrices, strict=True):
            share, wrong, odds = case["share"], case["wrong"], np.clip(values @ z, -30, 30)
            p, true = confidence.WORST / (1 + np.exp(-odds)), share @ wrong
            miss, sure = np.log((share @ p + 5e-4) / (true + 5e-4)), SURE**2 / (SURE**2 + p**2)
            excess = max(share @ (sure * wrong) / (share @ sure) / 0.015 - 1, 0)
            own = -share @ np.log(np.where(wrong, p, 1 - p)) / (true + 0.003) + 1.5 * miss**2 + 0.5 * excess**2
            by_p = np.where(wrong, -1 / p, 1 / (1 - p)) / (true + 0.003) + 3 * miss / (share @ p + 5e-4)
            by_p -= excess * (wrong / 0.015 - 1 - excess) / (share @ sure) * 2 * p * sure**2 / SURE**2
            total, slope = (
                total + own / len(seen),
                slope + z @ (share * by_p * p * (1 - p / confidence.WORST)) / len(seen),
            )
        return total, slope

    found = scipy.optimize.minimize(loss, np.array(list(weights.values())), jac=True, method="L-BFGS-B").x
    return dict(zip(weights, found.round(2).tolist(), strict=True))


def report(groups, quick, full):
    rows, warned = [], []
    for group, seen in groups.items():
        found = []
        for case in seen:
            share, wrong, p = case["share"], case["wrong"], chances(case, full)
            found.append((share @ wrong, share @ p, share @ (p < SURE) / share.sum(), share @ (wrong & (p < SURE))))
            warned.append(
                (share @ wrong, share @ chances(case, quick) > confidence.WARNED, share @ p > confidence.WARNED)
            )
        true, told, sure, slipped = np.array(found).T
        near = (told < 2 * true) & (true < 2 * told)
        rows.append(
            (
                group,
                f"{true.mean():.1%}",
                f"{told.mean():.1%}",
                f"{near.sum()} of {len(seen)}",
                f"{sure.mean():.0%} ({sure.min():.0%})",
                f"{slipped.sum() / sure.sum():.1%} ({(slipped / sure).max():.1%})",
                f"{max(case['cost'] for case in seen):.1f}",
            )
        )
    table(["Cases", "Wrong", "Foretold", "Within a factor of 2", "Sure (least)", "Wrong of those (most)", "Cost"], rows)
    true, *warnings = np.array(warned).T
    for name, warning in zip(("plain", "with confidence"), warnings, strict=True):
        bad, good = warning[true > 0.08], warning[true < 0.01]
        print(
            f"Warned, {name}: {bad.sum():.0f} of {len(bad)} over 8 % wrong; {good.sum():.0f} of {len(good)} under 1 %"
        )


if __name__ == "__main__":
    groups = {}
    for group, make in cases(Path(os.environ["TOMOGPU_DATA"])):
        groups.setdefault(group, []).append(observed(make))
    report(groups, confidence.QUICK, confidence.FULL)
    if "--fit" in sys.argv:
        every = [case for seen in groups.values() for case in seen]
        models = [fitted(every, weights) for weights in (confidence.QUICK, confidence.FULL)]
        print(*models, sep="\n")
        report(groups, *models)
