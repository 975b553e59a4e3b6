"""The discrete methods on public phantoms and measured scans.

Run ``python -m experiments.public_data [phantoms | scans | harder]`` with ``TOMOGPU_DATA`` set. It needs the folders
``phantoms`` (from OhGreat/DART_python), ``htc2022`` and ``htc2022_harder``
(Helsinki Tomography Challenge 2022).
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from skimage.io import imread

import tomogpu as tg
from experiments.drawing import table
from tests.support.cases import FEW_VIEWS, HARDER, helsinki, public_phantom
from tomogpu.metrics import mcc, misclassified


def phantoms(data):
    methods = {
        "`dart`": lambda A, y, levels: tg.dart(A, y, levels).image,
        "`sdart`": lambda A, y, levels: tg.sdart(A, y, levels).image,
        "`tv`, thresholded": lambda A, y, levels: tg.tv(A, y, bounds=(0, 1)),
        "`segment`": lambda A, y, levels: tg.segment(A, y, levels).image,
    }
    rows = []
    for name, views in FEW_VIEWS.items():
        A, truth, y = public_phantom(data, name)
        scans = [y, *(tg.simulate.poisson_noise(y, photons, scale=y.max()) for photons in (1000, 100))]
        errors = ([misclassified(run(A, z, np.unique(truth)), truth) for z in scans] for run in methods.values())
        rows.append((f"{name}, {views}", *(" / ".join(f"{100 * e:.2f}" for e in cell) for cell in errors)))
    table(["Phantom, views", *methods], rows)


def scans(data):
    names, rows = ("ta", "tb", "tc", "td"), []
    selections = {f"{arc}° arc": slice(0, 2 * arc + 1) for arc in (90, 60, 30)} | {"20 views": slice(0, 720, 36)}
    for label, views in selections.items():
        scores, times = [], []
        for name in names:
            start = time.perf_counter()
            result = tg.reconstruct(
                data / f"htc2022/htc2022_{name}_full.mat", "segment", levels=2, size=512, views=views
            )
            times.append(time.perf_counter() - start)
            truth = imread(data / f"htc2022/htc2022_{name}_full_recon_fbp_seg.png", as_gray=True) > 0
            scores.append(mcc(result.labels, truth))
        rows.append((label, *(f"{score:.3f}" for score in (*scores, np.mean(scores))), f"{max(times):.0f}"))
    table(["Scan", *names, "Mean", "Longest, in s"], rows)


def harder(data):
    rows = []
    for arc in (40, 30):
        cases = [helsinki(data, name, arc, start) for name in HARDER for start in (0, 120, 240)]
        scores = [[mcc(tg.segment(A, y, 2, outline=o).labels, x) for A, y, x in cases] for o in (None, "smooth")]
        rows.append((f"{arc}°", *(f"{np.mean(some):.3f} ({min(some):.2f})" for some in scores)))
    table(["Arc", "Plain: mean (least)", "With the outline"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for experiment in (phantoms, scans, harder):
        if sys.argv[1:] in ([], [experiment.__name__]):
            experiment(Path(os.environ["TOMOGPU_DATA"]))
