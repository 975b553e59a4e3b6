"""How well `segment` foretells its own errors, on measured scans and on simulated ones.

Run ``python -m experiments.confidence`` with ``TOMOGPU_DATA`` set; it takes about ten minutes.
"""

import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import tomogpu as tg
from experiments.drawing import table
from tests.support.cases import FEW_VIEWS, HARDER, helsinki, public_phantom
from tests.support.objects import random_scan

SURE = 0.95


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
    """Return a case's shares of labels that are wrong, foretold to be, sure, and sure but wrong; and if it warned."""
    A, y, truth, options = make()
    with warnings.catch_warnings(record=True, action="always") as said:
        found = tg.segment(A, y, confidence=True, **options)
    wrong = found.labels != truth
    sure = found.confidence > SURE
    return wrong.mean(), 1 - found.confidence.mean(), sure.mean(), (wrong & sure).mean(), bool(said)


def report(groups):
    rows = []
    for group, seen in groups.items():
        true, told, sure, slipped, _ = np.array(seen).T
        near = (told < 2 * true) & (true < 2 * told)
        rows.append(
            (
                group,
                f"{true.mean():.1%}",
                f"{told.mean():.1%}",
                f"{near.sum()} of {len(seen)}",
                f"{sure.mean():.0%} ({sure.min():.0%})",
                f"{slipped.sum() / sure.sum():.1%} ({(slipped / sure).max():.1%})",
            )
        )
    table(["Cases", "Wrong", "Foretold", "Within a factor of 2", "Sure (least)", "Wrong of those (most)"], rows)
    true, *_, warned = np.concatenate(list(groups.values())).T
    bad, good = warned[true > 0.08], warned[true < 0.01]
    print(f"Warned: {bad.sum():.0f} of {len(bad)} over 8 % wrong; {good.sum():.0f} of {len(good)} under 1 %")


if __name__ == "__main__":
    groups = {}
    for group, make in cases(Path(os.environ["TOMOGPU_DATA"])):
        groups.setdefault(group, []).append(observed(make))
    report(groups)
