"""The studies of single settings in the papers that `experiments.discrete_papers` names, each with its paper's values.

Run ``python -m experiments.discrete_studies [FOLDER]``; the figures go to ``figures`` by default.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np

import tomogpu as tg
from experiments.discrete_papers import LEVELS, PASSES, scan, wrong
from experiments.drawing import curves, pictures, table
from tomogpu import metrics

DELFT = {"smoothing": "gaussian", "gaussian_width": 1, "boundary_tolerance": 10 / 255, "noise": 0}
ISTANBUL = {"smoothing": "gaussian", "gaussian_radius": 3, "gaussian_width": 0.6, "relaxation": 0.8, "noise": 0}
FIVE = ("square", "blob", "block", "binary-shepp-logan", "grains")


def delft_sart(folder):
    """Section 4.2.1. Its iterations count views, so 1,800 of them are ten passes."""
    order = np.arange(180).reshape(-1, 5).T.ravel()
    variants = {
        "plain": ({}, {}),
        "0.1 % noise": ({"gaussian": 0.001}, {}),
        "views in sequence": ({"gaussian": 0.001}, {"order": "sequential"}),
        "45 views": ({"gaussian": 0.001, "views": 45}, {"order": "strided", "iterations": 40}),
        "no negative values": ({"gaussian": 0.001}, {"bounds": (0, None)}),
        "one pass": ({"gaussian": 0.001}, {"iterations": 1}),
    }
    images, rows = [{}, {}], []
    for label, (setup, options) in variants.items():
        rows.append([label])
        for crime, shown in zip((True, False), images, strict=True):
            A, y, truth = scan(crime, "shepp-logan", **{"views": 180} | setup)
            shown[label] = x = tg.sart(A, y, **{"iterations": 10, "order": order} | options)
            rows[-1].append(f"{100 * metrics.relative_error(x, truth):.1f} % / {metrics.ssim(x, truth):.2f}")
    pictures(folder / "delft-sart.png", images)
    table(["SART: relative error / SSIM", "Inverse crime", "Finer grid"], rows)


def delft_dart(folder):
    """Table 5.1, at 256² and with SART's counts of views rounded up to passes; then views and arcs."""
    A, y, truth = scan(True, "shepp-logan", 90, size=256)
    run, rows = partial(tg.dart, levels=np.unique(truth), **DELFT), []
    tries = (200, 3, 0.85, 78.9), (100, 10, 0.85, 71.0), (50, 100, 0.85, 24.1), (10, 1000, 0.85, 22.3)
    for passes, steps, p, theirs in (*tries, (10, 200, 0.85, 21.9), (10, 200, 0.9, 23.8)):
        x = run(A, y, iterations=passes, inner_iterations=-(-steps // 90), fix_probability=p).image
        rows.append((passes, steps, p, f"{100 * metrics.relative_error(x, truth):.1f}", theirs))
    table(["DART passes", "SART steps", "p", "Relative error, %", "The thesis's"], rows)
    images = []
    for views, arc in ((20, 180), (10, 180), (90, 90), (60, 60)):
        A, y, truth = scan(True, "shepp-logan", views, arc, size=256)
        found = {"FBP": tg.fbp(A, y), "SART": tg.sart(A, y, bounds=(0, 1)), "DART": run(A, y, least_change=1e-3).image}
        images.append({f"{k}, {views} in {arc}°: {metrics.relative_error(x, truth):.0%}": x for k, x in found.items()})
    pictures(folder / "delft-dart.png", images)


def istanbul(folder):
    """Figures 5.2 to 5.14 on five phantoms, 5.17 on resolution, and 4.4 on thresholds."""
    methods = {"dart": partial(tg.dart, **ISTANBUL), "tvmin_dart": partial(tg.tvmin_dart, **ISTANBUL)}

    def errors(scans):
        return {
            name: [wrong(run(A, y, np.unique(truth), PASSES).image, truth) for A, y, truth in scans]
            for name, run in methods.items()
        }

    sweeps = {"views": ((3, 5, 8, 14), {}), "arc": ((45, 90, 135), {"views": 20}), "gaussian": ((0.02, 0.1, 0.2), {})}
    panels = [
        (name, key, values, errors([scan(True, name, **fixed, **{key: value}) for value in values]))
        for key, (values, fixed) in sweeps.items()
        for name in FIVE
    ]
    curves(folder / "istanbul-sweeps.png", panels, "% of pixels wrong", columns=len(FIVE))

    widths, (A, _, square) = np.arange(1, 6), scan(True, "square", 7)
    bars = [square * (np.add.outer(np.arange(len(square)) // 9, np.arange(len(square))) // w % 2) for w in widths]
    panel = "Bars, 7 views", "cycles a pixel", 0.5 / widths, errors([(A, A.forward(x), x) for x in bars])
    curves(folder / "istanbul-resolution.png", [panel], "% of pixels wrong")

    (A, y, truth), rows = scan(True, "binary-shepp-logan", 8), []
    for radius in (3, 1):
        options = ISTANBUL | {"gaussian_radius": radius, "gaussian_width": None, "x0": tg.tv(A, y, 3, bounds=(0, 1))}
        found = (
            tg.dart(A, y, LEVELS, PASSES, estimate="otsu", **options),
            tg.tvmin_dart(A, y, LEVELS, PASSES, **options),
        )
        rows.append((radius, *(f"{wrong(result.labels, truth):.2f}" for result in found)))
    table(["Gaussian radius", "Otsu's thresholds, % wrong", "The proposed ones"], rows)


def sdart(folder):
    """Figures 6 to 8, on λ; and experiment III, few views at a low dose. It starts from CGLS, and takes 70 steps."""

    def published(A, y, strength, **options):
        return tg.sdart(A, y, LEVELS, 10, x0=tg.cgls(A, y, 40), inner_iterations=70, strength=strength, **options).image

    strengths, panels = np.array([0.03, 0.1, 0.24, 0.5, 1, 2, 4]), []
    setups = {f"{n} views": {"views": n} for n in (5, 10)} | {f"{n} photons": {"photons": n} for n in (1000, 100)}
    for title, setup in setups.items():
        A, y, truth = scan(False, **setup)
        series = {way: [wrong(published(A, y, s, penalty=way), truth) for s in strengths] for way in ("nb", "orig")}
        series["our default"] = [wrong(tg.sdart(A, y, LEVELS).image, truth)] * len(strengths)
        panels.append((title, "log10 λ", np.log10(strengths), series))
    views, series = (4, 6, 10, 20), {"DART": [], "SDART, λ = 0.24": [], "our default": []}
    for A, y, truth in (scan(False, views=n, photons=300) for n in views):
        found = tg.dart(A, y, LEVELS, PASSES, noise=0).image, published(A, y, 0.24), tg.sdart(A, y, LEVELS).image
        for errors, x in zip(series.values(), found, strict=True):
            errors.append(wrong(x, truth))
    curves(folder / "sdart.png", [*panels, ("300 photons", "views", views, series)], "% of pixels wrong")
    table(["Views, at 300 photons", *series], np.c_[views, np.transpose(list(series.values())).round(1)])


if __name__ == "__main__":
    target = Path(sys.argv[1] if sys.argv[1:] else "figures")
    target.mkdir(parents=True, exist_ok=True)
    for study in (delft_sart, delft_dart, istanbul, sdart):
        study(target)
