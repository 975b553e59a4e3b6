"""Reruns the experiments of two reports, and compares all continuous methods.

Run ``python -m experiments.continuous_papers [FOLDER]``; the figures go to ``figures`` by default.

- K. Ugurlu, Fan-beam computerized tomography simulation using algebraic reconstruction techniques.
- Warther and Vaughn (2018), on filtered back projection and direct Fourier inversion.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np

import tomogpu as tg
from experiments.drawing import curves, pictures, table
from tomogpu import metrics, simulate
from tomogpu.geometry.beams import poses_of

# The report's name, our method, and the report's SSIM for Shepp-Logan and the square. Its SIRT is Landweber's
# step, and its SART is a gradient step too, on bilinear weights.
FAN_METHODS = [
    ("classical ART", partial(tg.art, weighting="binary"), 0.62, 0.87),
    ("modified ART", partial(tg.art, weighting="length"), 0.93, 1.00),
    ("SIRT, as `landweber`", tg.landweber, 0.70, 0.99),
    ("SIRT, as `sirt`", tg.sirt, 0.70, 0.99),
    ("SART", tg.sart, 0.58, 0.72),
]


def intersection_projections(x, geometry):
    """The report makes its data with intersection lengths; rays sampled finely through square pixels give the same."""
    point, direction = np.broadcast_arrays(*poses_of(geometry).lines())
    direction = direction / np.linalg.norm(direction, axis=-1, keepdims=True)
    padded, total, step = np.pad(x, 1), np.zeros(point.shape[:-1]), 0.01
    for distance in np.arange(-0.75 * len(x), 0.75 * len(x), step) + geometry.source_axis:
        at = point + distance * direction
        row, column = (
            np.clip(np.floor(len(x) / 2 + 1 + p), 0, len(x) + 1).astype(int) for p in (-at[..., 1], at[..., 0])
        )
        total += step * padded[row, column]
    return total[:, 0]


def fan(folder):
    beam = tg.FanBeam(
        np.deg2rad(np.arange(0, 360, 2)), 100, source_axis=100, source_detector=200, pixel_size=2, curved=True
    )
    A = tg.Projector(beam, tg.Grid((50, 50)))
    scores, rows, panels = {}, [], []
    for name in ("shepp-logan", "square"):
        truth = simulate.phantom(name, A.grid)
        y, row, errors = intersection_projections(truth, beam), {name: truth}, {}
        for label, method, *_ in FAN_METHODS:
            seen = errors[label] = []

            def watch(iteration, image, residual, seen=seen, truth=truth):
                seen.append(metrics.relative_error(image, truth))

            # The report's step of 0.2 is not in units of the operator's norm, so the gradient methods keep theirs.
            step = {} if "SIRT" in label else {"relaxation": 0.2}
            row[label] = method(A, y, 200, patience=50, reference=truth, callback=watch, **step)
            bounded = method(A, y, 200, patience=50, reference=truth, bounds=(0, 1), **step)
            scores[label, name] = f"{metrics.ssim(row[label], truth):.2f} ({metrics.ssim(bounded, truth):.2f})"
        rows.append(row)
        panels.append((name, "iteration", np.arange(1, 201), errors))
    pictures(folder / "fan-images.png", rows)
    curves(folder / "fan-errors.png", panels, "relative error", top=1)
    table(
        ["Method", "Shepp-Logan", "The report's", "Square", "The report's"],
        [(m, scores[m, "shepp-logan"], f"{a:.2f}", scores[m, "square"], f"{b:.2f}") for m, _, a, b in FAN_METHODS],
    )


def fourier(folder):
    A = tg.Projector(tg.ParallelBeam(np.arange(180) * np.pi / 180, 513))
    shapes = simulate.shepp_logan(A.grid)
    truth, clean = simulate.rasterize(shapes, A.grid, samples=2), simulate.project_exactly(shapes, A.geometry)
    methods = {"dfi": tg.dfi} | {name: partial(tg.fbp, filter=name) for name in ("ram-lak", "hann", "wide-cubed-sinc")}
    shares = (0, 0.05, 0.1, 0.15, 0.2)
    images = {
        s: {name: run(A, simulate.salt_and_pepper_noise(clean, s)) for name, run in methods.items()} for s in shares
    }
    pictures(
        folder / "fourier-noise.png", [{f"{name}, {s:.0%} noise": x for name, x in images[s].items()} for s in shares]
    )
    pictures(folder / "fourier-errors.png", [{name: np.abs(x - truth) for name, x in images[0].items()}], 3.5, high=0.2)
    cutoffs = (0.1, 0.25, 0.5, 1.0)
    rows = [{f"{name}, cutoff {c}": run(A, clean, cutoff=c) for c in cutoffs} for name, run in methods.items()]
    pictures(folder / "fourier-cutoffs.png", rows)
    rows = []
    for name, x in images[0].items():
        errors = (f"{metrics.rmse(images[s][name], truth):.3f}" for s in (0, 0.05, 0.2))
        rows.append((name, f"{metrics.l1(x, truth):.0f}", f"{metrics.linf(x, truth):.2f}", *errors))
    table(["Method", "L1", "L∞", "RMSE", "RMSE at 5 % salt and pepper", "At 20 %"], rows)
    # The report appends the mirrored views, to be rid of a shadow. Views that are weighted by their arcs leave none.
    doubled = tg.Projector(tg.ParallelBeam(np.arange(360) * np.pi / 180, 513))
    change = metrics.linf(tg.fbp(doubled, np.r_[clean, clean[:, ::-1]]), images[0]["ram-lak"])
    print(f"Doubling the angles changes no pixel of FBP by more than {change:.1e}.\n")


def comparison(folder):
    positive = {"bounds": (0, None)}
    methods = {
        "fbp": tg.fbp,
        "dfi": tg.dfi,
        "sirt": partial(tg.sirt, **positive),
        "sart": partial(tg.sart, iterations=3, relaxation=0.5, **positive),
        "cgls": partial(tg.cgls, iterations=10),
        "tv": partial(tg.tv, **positive),
    }
    scans = {
        "180 views": (180, 180, 1e5),
        "16 views": (16, 180, 1e5),
        "noisy": (180, 180, 1e3),
        "120° arc": (120, 120, 1e5),
    }
    rows = []
    for label, (views, arc, photons) in scans.items():
        A = tg.Projector(tg.ParallelBeam(np.deg2rad(np.arange(views) * arc / views), 160))
        shapes = simulate.shepp_logan(A.grid)
        truth, y = simulate.rasterize(shapes, A.grid, samples=3), simulate.project_exactly(shapes, A.geometry)
        images = {name: run(A, simulate.poisson_noise(y, photons, scale=y.max())) for name, run in methods.items()}
        rows.append({f"{name}, {label}: {metrics.rmse(x, truth):.3f}": x for name, x in images.items()})
    pictures(folder / "methods.png", rows, high=0.6)


if __name__ == "__main__":
    target = Path(sys.argv[1] if sys.argv[1:] else "figures")
    target.mkdir(parents=True, exist_ok=True)
    for experiment in (fan, fourier, comparison):
        experiment(target)
