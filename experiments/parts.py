"""`segment` on random parts under a tube, beside `tv` that is told more.

Run ``python -m experiments.parts``; it takes about three minutes. None of these seeds was tuned on.
"""

import warnings

import numpy as np

import tomogpu as tg
from experiments.drawing import table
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


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the scan does not determine")
    parts()
