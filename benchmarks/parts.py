"""`segment` on random parts under a tube, and on grey objects, beside `tv` that is told more.

Run ``python -m benchmarks.parts``; it takes about five minutes. None of these seeds was tuned on.
"""

import warnings

import numpy as np

import tomogpu as tg
from benchmarks.drawing import table
from tests.support.objects import random_scan, thresholded_tv
from tests.support.tube_parts import FAMILIES, part


def tv_told_the_truth(own):
    """Return the labels of `tv`, cut midway between the values that it gives the true materials."""
    image = tg.tv(own.A, own.y, bounds=(0, None))
    levels = np.array([np.median(image[share > 0.9]) for share in own.shares])
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, image)


def parts():
    rows = []
    for family, (body, others, _) in FAMILIES.items():
        errors = []
        for seed in range(1000, 1008):
            pick = np.random.default_rng(seed).choice
            own = part(family, seed, 128, pick([17, 31, 61, 181]), pick([5e3, 5e4]), pick([0, 0.02]))
            found = tg.segment(own.A, own.y, len(own.levels))
            errors.append((own.error(found.labels), own.error(tv_told_the_truth(own))))
        cells = (f"{some.mean():.1%} ({some.max():.1%})" for some in np.transpose(errors))
        rows.append((", ".join([body, *others]), *cells))
    table(["Materials", "`segment`: mean (most)", "`tv`"], rows)


def grey_objects():
    rows = []
    for size, axes, count in (128, 2, 30), (64, 3, 15):
        ratios = []
        for seed in range(1000, 1000 + count):
            A, y, truth, levels = random_scan(seed, size, axes)
            nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, tg.segment(A, y, len(levels)).image)
            ratios.append(np.sum(nearest != truth) / np.sum(thresholded_tv(A, y, levels) != truth))
        rows.append((f"{count} in {axes}-D", f"{np.mean(ratios):.2f}", f"{max(ratios):.2f}"))
    table(["Objects", "Errors over `tv`'s: mean", "Most"], rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the scan does not determine")
    parts()
    grey_objects()
