"""Reruns the experiments of three studies of DART, on our own phantoms.

Run ``python -m experiments.discrete_papers [FOLDER]``; the curves go to ``figures`` by default.

- J. C. Aarts, Discrete Tomography, TU Delft 2024: views and arcs, against FBP and SART; the fix probability.
- A compressed sensing based approach on DART, Istanbul Technical University: noise, wrong levels,
  line pairs.
- Bleichrodt, Tabak and Batenburg, SDART, 2014: photon counts and convergence.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import tomogpu as tg
from experiments.drawing import curves, pictures, table
from tomogpu import simulate
from tomogpu.metrics import misclassified

SIZE, PASSES, LEVELS = 100, 30, [0, 1]
DISCRETE = {
    "bart": tg.bart,
    "dart": tg.dart,
    "tvmin_dart": tg.tvmin_dart,
    "sdart, orig": partial(tg.sdart, penalty="orig"),
    "sdart": tg.sdart,
    "segment": tg.segment,
}
METHODS = {"fbp": tg.fbp, "sart": partial(tg.sart, bounds=(0, 1))} | {
    name: lambda A, y, method=method: method(A, y, LEVELS, PASSES).image for name, method in DISCRETE.items()
}


def scan(crime, name="block", views=10, arc=180, photons=None, gaussian=0.0, size=SIZE):
    A = tg.Projector(tg.ParallelBeam(np.deg2rad(np.arange(views) * arc / views), size))
    truth = simulate.phantom(name, A.grid)
    y = A.forward(truth) if crime else simulate.project_finely(name, A)
    y = simulate.poisson_noise(y, photons, scale=y.max()) if photons else y
    return A, simulate.gaussian_noise(y, gaussian), truth


def wrong(x, truth):
    return 100 * misclassified(x, truth)


def sweep(crime, title, key, values, **fixed):
    scans = [scan(crime, **fixed, **{key: value}) for value in values]
    series = {name: [wrong(run(A, y), truth) for A, y, truth in scans] for name, run in METHODS.items()}
    return title, key, values, series


def settings(crime):
    """DART under wrong levels, and under each fix probability."""
    A, y, truth = scan(crime)
    errors, series = (0, 0.1, 0.2, 0.3), {}
    for estimate in (None, "least-squares", "pdm", "otsu"):
        results = (tg.dart(A, y, [e, 1 - e], PASSES, estimate=estimate) for e in errors)
        series[estimate or "kept"] = [wrong(result.labels, truth) for result in results]
    yield "Wrong levels", "error of each level", errors, series
    chances, series = (0.5, 0.7, 0.85, 0.95, 0.99, 1), {}
    for label, photons in (("clean", None), ("1,000 photons", 1000)):
        A, y, truth = scan(crime, views=6, photons=photons)
        series[label] = [wrong(tg.dart(A, y, LEVELS, PASSES, fix_probability=p).image, truth) for p in chances]
    yield "Fix probability, 6 views", "p", chances, series


def convergence(crime):
    (A, y, truth), series = scan(crime, photons=1000), {}
    for name, method in DISCRETE.items():
        seen = series[name] = []
        method(A, y, LEVELS, PASSES, callback=lambda i, x, r, seen=seen: seen.append(wrong(x, truth)))
    return "Convergence, 1,000 photons", "pass", np.arange(1, PASSES + 1), series


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    columns = {}
    for crime, label in ((True, "inverse-crime"), (False, "finer-grid")):
        panels = [
            sweep(crime, "Views", "views", (3, 4, 6, 10, 20)),
            sweep(crime, "Arc, 20 views", "arc", (45, 60, 90, 120, 180), views=20),
            sweep(crime, "Relative Gaussian noise", "gaussian", (0.02, 0.05, 0.1, 0.2)),
            sweep(crime, "Poisson noise", "photons", (100, 300, 1000, 3000)),
            *settings(crime),
            sweep(crime, "Line pairs, 60 views", "gaussian", (0, 0.1, 0.3), name="line-pairs", views=60),
            convergence(crime),
        ]
        curves(folder / f"discrete-{label}.png", panels, "% of pixels wrong", columns=4)
        for title, (panel, at) in {"6 views": (0, 2), "60° arc": (1, 1), "300 photons": (3, 1)}.items():
            columns.setdefault(title, []).append({name: ys[at] for name, ys in panels[panel][3].items()})
    rows = [(name, *(f"{fine[name]:.2f} ({same[name]:.2f})" for same, fine in columns.values())) for name in METHODS]
    table(["Method", *columns], rows)
    A, y, truth = scan(False, "line-pairs", 60, gaussian=0.1)
    pictures(folder / "line-pairs.png", [{"line pairs": truth} | {name: run(A, y) for name, run in METHODS.items()}])


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main(Path(sys.argv[1] if sys.argv[1:] else "figures"))
