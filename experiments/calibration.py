"""How well the roll, the shifts and the hardening are found, on exact projections of seeded random objects.

Run ``python -m experiments.calibration [roll | shifts | hardening]``. With ``TOMOGPU_DATA`` set, it adds real scans.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import scipy.ndimage

import tomogpu as tg
from experiments.drawing import table
from tests.support.cases import turn
from tests.support.instruments import ellipsoids, scan, shaken, shift_error, two_energies

SEEDS = range(int(os.environ.get("SEEDS", "3")))


def roll(data):
    kinds = {
        "parallel, half a turn": (turn(180, np.pi), None),
        "parallel, a full turn": (turn(90), None),
        "cone, a full turn": (turn(121), 700),
        "cone, a short scan": (turn(160, 3.7), 700),
    }
    rows = []
    for name, (angles, distance) in kinds.items():
        errors = []
        for seed in SEEDS:
            true, center = np.random.default_rng(seed).uniform((-3, 120), (3, 135))
            shapes = ellipsoids(seed, 256, rod=seed % 2)
            found = tg.calibrate(
                scan(shapes, angles, (256, 256), roll=np.deg2rad(true), center=center, distance=distance)
            )
            errors.append((abs(np.rad2deg(found.geometry.roll) - true), abs(found.geometry.center - center)))
        rows.append((name, *(f"{error:.3f}" for error in np.max(errors, axis=0))))
    table(["Scan, 256²", "Roll's largest error, °", "Centre's, in columns"], rows)
    if data:
        setup = {"axis": "horizontal", "angles": "0:-360", "source_axis": 30.87, "source_detector": 45.77}
        for asked in (0, "auto"):
            x = tg.reconstruct(data / "cylinder", roll=asked, pixel_size=0.037026, **setup)
            slopes = np.square(np.gradient(scipy.ndimage.gaussian_filter(x[20:-20, 60:-60, 60:-60], 1), axis=(1, 2)))
            print(f"The cylinder's mean squared slope with --roll {asked}: {slopes.mean():.5g}")


def shifts(data):
    kinds = {
        "half a turn": (turn(120, np.pi), None, 0),
        "±60°": (np.deg2rad(np.arange(-60, 61.0, 2)), None, 0),
        "±60°, the axis at 12°": (np.deg2rad(np.arange(-60, 61.0, 2)), None, np.deg2rad(12)),
        "cone, a full turn": (turn(120), 500, 0),
    }
    rows, size = [], 160
    for name, (angles, distance, true) in kinds.items():
        found = []
        for seed in SEEDS:
            shapes, moves = ellipsoids(seed, size, rod=seed % 2 and not true), shaken(seed, len(angles), 10)
            own, still = (
                scan(shapes, angles, (size, size), shifts=s, roll=true, distance=distance) for s in (moves, 0)
            )
            start = time.perf_counter()
            result = tg.calibrate(own, roll=True, align=True)
            taken, A = time.perf_counter() - start, tg.Projector(own.geometry)
            start = time.perf_counter()
            tg.sirt(A, own.projections, 10)
            cost = 10 * taken / (time.perf_counter() - start)
            total = result.shifts + np.array([0, result.center - (size - 1) / 2])
            images = (
                tg.reconstruct(own, align=True, filter="hann"),
                tg.reconstruct(still, roll=true, center=(size - 1) / 2, filter="hann"),
            )
            errors = [_image_error(x, shapes, A.grid) for x in images]
            roll_error = abs(np.rad2deg((result.roll or 0) - true))
            found.append((shift_error(total, moves, angles, true), roll_error, errors[0] / errors[1], cost))
        rows.append((name, *(f"{value:.2f}" for value in np.max(found, axis=0))))
    table(
        ["Scan, 160²; the worst case", "Shifts' RMS error", "Roll's, °", "Image's, over unshaken", "SIRT iterations"],
        rows,
    )


def _image_error(x, shapes, grid):
    """Return the RMSE in the middle slices, once the object is moved to where the image has it."""
    from skimage.registration import phase_cross_correlation

    window = np.hanning(len(x))[:, None, None]
    truth = tg.simulate.rasterize(shapes, grid)
    move = phase_cross_correlation(
        np.diff(x, axis=0) * window[1:], np.diff(truth, axis=0) * window[1:], upsample_factor=20, normalization=None
    )[0]
    moved = tg.Grid(grid.shape, offset=(move * (1, 1, -1)).tolist())
    return np.sqrt(np.mean((x - tg.simulate.rasterize(shapes, moved))[25:-25] ** 2))


def cupping(x, inside):
    """Return how much brighter an object is near its surface than deep inside, as a share."""
    depth = scipy.ndimage.distance_transform_edt(
        scipy.ndimage.binary_fill_holes(inside)
    ) * scipy.ndimage.binary_erosion(inside, iterations=4)
    return x[(depth > 0) & (depth < 0.15 * depth.max())].mean() / x[depth > 0.6 * depth.max()].mean() - 1


def hardening(data):
    rows = []
    for name, distance in (("parallel", None), ("cone", 600)):
        found = []
        for seed in SEEDS:
            body, *rest = ellipsoids(seed, 256)
            body = tg.simulate.Ellipsoid(2 * body.value, body.center[:2], body.radii[:2], body.angle)
            shapes = [body, *(tg.simulate.Ellipsoid(-body.value, s.center[:2], s.radii[:2]) for s in rest[:1])]
            own = scan(shapes, turn(240), (8, 256), 1e5, respond=two_energies, distance=distance)
            inside = tg.simulate.rasterize(shapes, tg.Grid((256, 256))) > 0
            found.append(
                [abs(cupping(tg.reconstruct(own, hardening=h)[2:6].mean(axis=0), inside)) for h in (None, "auto")]
            )
        rows.append((f"two energies, {name}", *(f"{value:.1%}" for value in np.max(found, axis=0))))
    if data:
        images = [tg.reconstruct(data / "htc2022/htc2022_solid_disc_full.mat", hardening=h) for h in (None, "auto")]
        inside = scipy.ndimage.gaussian_filter(images[0], 2) > 0.5 * np.quantile(images[0], 0.8)
        rows.append(("the Helsinki solid disc", *(f"{abs(cupping(x, inside)):.1%}" for x in images)))
    table(["Cupping", "Without", "With `--hardening auto`"], rows)


if __name__ == "__main__":
    for experiment in (roll, shifts, hardening):
        if sys.argv[1:] in ([], [experiment.__name__]):
            experiment(Path(os.environ["TOMOGPU_DATA"]) if os.environ.get("TOMOGPU_DATA") else None)
