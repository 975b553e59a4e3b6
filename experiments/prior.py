"""What a learned prior gains, where it fails, and how well it foretells its errors.

Run ``python -m experiments.prior FOLDER [helsinki | brackets | unlike | flaws | sureness | figure]`` with
``TOMOGPU_DATA`` set. The priors are trained first, in 45 minutes, unless FOLDER has them.
"""

import os
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from skimage.io import imread

import tomogpu as tg
from experiments import confidence
from experiments.drawing import pictures, table
from tests.support.cases import FEW_VIEWS, HARDER, helsinki, noise
from tests.support.parts import LEVELS, bracket, bracket_scan
from tomogpu.metrics import mcc
from tomogpu.torch import learn

SIZE = 200


def trained(name):
    """Return a prior's file. The Helsinki ones see one teaching scan's noise, and no truth."""
    if not (path := FOLDER / f"{name}.prior").exists():
        if name == "brackets":
            A, y, _ = bracket_scan(100, SIZE)
            learn(A, 3, [bracket(seed, SIZE) for seed in range(20)], 4, y=y).save(path)
        else:
            A, y, _ = helsinki(DATA, "ta", name)
            learn(A, 2, y=y, outline="smooth").save(path)
    return path


def labelled(A, y, levels, **options):
    """Return the labels, the seconds, and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as said:
        start = time.perf_counter()
        labels = tg.segment(A, y, levels, **options).labels
    return labels, time.perf_counter() - start, " ".join(str(warning.message) for warning in said)


def helsinki_scores():
    rows = []
    for arc in (40, 30):
        cases, prior = [helsinki(DATA, name, arc, start) for name in HARDER for start in (0, 120, 240)], trained(arc)
        labelled(*cases[0][:2], 2, outline="smooth", prior=prior)
        found = [[labelled(A, y, 2, outline="smooth", prior=p) for p in (None, prior)] for A, y, _ in cases]
        scores = np.array([[mcc(run[0], case[2]) for run in runs] for runs, case in zip(found, cases, strict=True)])
        plain, own = np.mean([[run[1] for run in runs] for runs in found], axis=0)
        warned = sum("prior" in runs[1][2] for runs in found)
        rows.append(
            (f"{arc}°", *(f"{s.mean():.3f} ({s.min():.2f})" for s in scores.T), f"{own / plain:.2f}", f"{warned} of 15")
        )
    table(["Arc", "Without: mean (least)", "With the prior", "Time, as a ratio", "Warned of the prior"], rows)


def brackets():
    rows = []
    for words, levels, start in ("their count", 3, -40), ("their values", LEVELS, -40), ("their values", LEVELS, 50):
        cases = [bracket_scan(seed, SIZE, start=start) for seed in range(300, 310)]
        wrong = [
            np.mean([labelled(A, y, levels, prior=p)[0] != x for A, y, x in cases]) for p in (None, trained("brackets"))
        ]
        rows.append((f"{start}° to {start + 80}°", words, *(f"{share:.2%}" for share in wrong)))
    table(["Arc", "Levels given by", "Wrong without", "With the prior"], rows)


def strangers():
    """Yield the public phantoms in the beam of each prior, with two or three of their levels."""
    for name in FEW_VIEWS:
        image = imread(DATA / f"phantoms/{name}_0.png", as_gray=True)
        A, truth = helsinki(DATA, "ta", 30)[0], image > 0
        yield A, A(0.035 * truth) + 0.005 * noise(A.projection_shape), truth, 2, trained(30)
        at = (np.arange(SIZE) * len(image) / SIZE).astype(int)
        A, truth = bracket_scan(0, SIZE)[0], np.ceil(2 * image / image.max()).astype(int)[at][:, at]
        y = A(LEVELS[truth])
        yield A, tg.simulate.poisson_noise(y, 1e4, scale=y.max()), truth, LEVELS, trained("brackets")


def unlike():
    outcomes = []
    for A, y, truth, levels, prior in strangers():
        (plain, *_), (own, _, said) = (labelled(A, y, levels, prior=p) for p in (None, prior))
        outcomes.append((mcc(plain, truth) - mcc(own, truth), bool(said)))
    loss, warned = np.array(outcomes).T
    print(f"Of {len(loss)} unlike objects, {warned.sum():.0f} are warned of. The most MCC lost in silence is ", end="")
    print(f"{(loss * (1 - warned)).max():.3f}, and with a warning {(loss * warned).max():.3f}.\n")


def flaws():
    rows = []
    for flaw in ("void", "crack", None):
        counts = np.zeros(4, int)
        for seed in range(400, 412):
            A, y, truth = bracket_scan(seed, SIZE, (1e4, 1e5)[seed % 2], flaw, start=-40 + 30 * (seed % 6))
            (plain, *_), (own, _, said) = (labelled(A, y, LEVELS, prior=p) for p in (None, trained("brackets")))
            by_plain, by_prior = ((x[truth != bracket(seed, SIZE)] == 0).sum() >= 3 for x in (plain, own))
            counts += by_plain, by_prior, "prior" in said, by_plain and not by_prior and "prior" not in said
        rows.append((flaw or "none", *counts))
    table(["Flaw, 12 parts each", "Found without", "Found with the prior", "Warned", "Erased in silence"], rows)


def sureness():
    def measured(name, arc, start, outline):
        return confidence.measured(DATA, name, arc, start, outline=outline, prior=trained(arc))

    def simulated(seed):
        return *bracket_scan(seed, SIZE, start=-40 + 45 * (seed % 3)), {"levels": 3, "prior": trained("brackets")}

    groups = {
        "Helsinki, 30°": [partial(measured, name, 30, start, "smooth") for name in HARDER for start in (0, 120, 240)],
        "Helsinki, 40°": [
            partial(measured, name, 40, 60 * k, "smooth") for k, name in enumerate((*HARDER, "ta", "tb"))
        ],
        "Helsinki, 30°, no outline": [partial(measured, name, 30, 60, None) for name in HARDER],
        "Brackets": [partial(simulated, seed) for seed in range(500, 509)],
    }
    groups = {group: [confidence.observed(make) for make in makers] for group, makers in groups.items()}
    confidence.report(groups)


def figure():
    A, y, truth = helsinki(DATA, "03b", 30)
    images = {"FBP, 30°": tg.fbp(A, y, "hann") / 0.035}
    for name, prior in ("segment", None), ("with the prior", trained(30)):
        labels = labelled(A, y, 2, outline="smooth", prior=prior)[0]
        images[f"{name}: MCC {mcc(labels, truth):.2f}"] = labels
    pictures(FOLDER / "prior.png", [images | {"From 360°": truth}], size=3)


if __name__ == "__main__":
    DATA, FOLDER = Path(os.environ["TOMOGPU_DATA"]), Path(sys.argv[1])
    warnings.simplefilter("ignore", UserWarning)
    for experiment in (helsinki_scores, brackets, unlike, flaws, sureness, figure):
        if not sys.argv[2:] or experiment.__name__.split("_")[0] in sys.argv[2:]:
            experiment()
