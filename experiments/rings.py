"""How much of the stripes stays with ``remove_rings``, and with Algotom's filters.

Run ``python -m experiments.rings [simulated | neutron]``. The second needs ``TOMOGPU_DATA``.
"""

import itertools
import os
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from algotom.prep import removal

import tomogpu as tg
from experiments.drawing import table
from tests.support.stripes import OBJECTS, SCANS, STRIPES, sound, striped
from tomogpu.preprocess import minus_log, remove_rings

# No constant was chosen on seeds from this one on.
FIRST_SEED = 7000
FILTERS = {
    "all": removal.remove_all_stripe,
    "all, narrow": partial(removal.remove_all_stripe, la_size=31, sm_size=9),
    "sorting": partial(removal.remove_stripe_based_sorting, size=11),
    "filtering": removal.remove_stripe_based_filtering,
    "normalization": removal.remove_stripe_based_normalization,
    "regularization": removal.remove_stripe_based_regularization,
    "FFT": removal.remove_stripe_based_fft,
    "wavelets": removal.remove_stripe_based_wavelet_fft,
    "large": removal.remove_large_stripe,
    "interpolation": removal.remove_stripe_based_interpolation,
}


def filtered(y, center):
    """Return what we make of line integrals, and then each of Algotom's filters, which take transmissions."""
    results = [remove_rings(y, center=center)]
    for function in FILTERS.values():
        try:
            results.append(-np.log(np.maximum(np.nan_to_num(function(np.exp(-y)), nan=1), 1e-5)).astype(np.float32))
        except ValueError:  # it finds too little noise
            results.append(y)
    return results


def line(name, figures):
    """Compare with the filter of the lowest median, and count the cases that any filter wins."""
    ours, theirs = np.array(figures)[:, 0], np.array(figures)[:, 1:]
    best = np.median(theirs, axis=0).argmin()
    cells = (f"{np.median(own):.2f} / {own.max():.2f}" for own in (ours, theirs[:, best]))
    lost = (f"{np.sum(ours > other + 0.005)} of {len(ours)}" for other in (theirs[:, best], theirs.min(axis=1)))
    return name, *cells, list(FILTERS)[best], *lost


HEAD = ["tomogpu", "Algotom", "Its best filter", "It does better in", "Any of the ten does in"]


def simulated():
    left = {kind: [] for kind in STRIPES}
    harm = []
    for seed, (thing, scan) in enumerate(itertools.product(OBJECTS, SCANS), FIRST_SEED):
        case = sound(seed, thing, scan, blur=0.7 * (seed % 3 == 0))
        harm.append([case.error(y) / case.error(case.y) for y in filtered(case.y, case.beam.center)])
        for kind, figures in left.items():
            spoiled = striped(seed, kind, case.y)
            figures.append([case.left(spoiled, y) for y in filtered(spoiled, case.beam.center)])
    table(["Stripes", *HEAD], [*itertools.starmap(line, left.items()), line("none: the error's ratio", harm)])


def neutron():
    counts = tifffile.imread(Path(os.environ["TOMOGPU_DATA"]) / "neutron/sinogram_360_neutron_image.tif")
    y = minus_log(counts / counts[:, :30].mean())
    center = 244.8
    A = tg.Projector(tg.ParallelBeam(np.linspace(0, 2 * np.pi, len(y)), y.shape[1], center=center))
    radius = np.hypot(*(np.indices(A.volume_shape) - (y.shape[1] - 1) / 2)).round()
    plain = filtered(y, center)

    def own_rings(y):
        x = tg.fbp(A, y)
        return np.linalg.norm(np.diff([np.median(x[radius == r]) for r in range(5, 190)], 2))

    def size(y):
        return np.linalg.norm(tg.fbp(A, y)[radius < 240])

    rows = [line("its own", [[own_rings(own) / own_rings(y) for own in plain]])]
    for kind in "sharp", "broad", "partial", "changing", "soft partial":
        figures = []
        for seed in range(FIRST_SEED, FIRST_SEED + 8):
            spoiled = striped(seed, kind, y)
            figures.append([size(own) / size(spoiled - y) for own in np.subtract(filtered(spoiled, center), plain)])
        rows.append(line(f"{kind}, added", figures))
    table(["Stripes", *HEAD], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ("simulated", "neutron"):
        {"simulated": simulated, "neutron": neutron}[name]()
