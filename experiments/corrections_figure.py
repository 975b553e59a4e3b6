"""Draws each calibration and correction, before and after. Run ``python -m experiments.corrections_figure FILE``."""

import sys
import warnings
from dataclasses import replace

import numpy as np

import tomogpu as tg
from experiments.drawing import pictures
from tests.support.cases import turn
from tests.support.instruments import ellipsoids, propagated_sphere, scan, shaken, two_energies

SIZE = 128


def pairs():
    """Yield a flag, and a slice without it and with it."""

    def both(own, where, common=None, **settings):
        return [tg.reconstruct(own, **(common or {}), **more)[where] for more in ({}, settings)]

    rod, frame, hann = ellipsoids(3, SIZE, rod=True), (SIZE, SIZE), {"filter": "hann"}
    yield "--roll auto", both(scan(rod, turn(180), frame, 1e5, roll=0.06), 24, hann, roll="auto")
    moved = scan(ellipsoids(2, SIZE), turn(120, np.pi), frame, 1e5, shifts=shaken(0, 120, 6))
    yield "--align", both(moved, 64, hann, align=True)
    hard = scan(ellipsoids(2, SIZE)[:3], turn(200), frame, 1e6, respond=lambda y: two_energies(2 * y))
    yield "--hardening auto", both(hard, 64, hann, hardening="auto")
    fringes = np.random.default_rng(0).poisson(
        2e3 * propagated_sphere(40, SIZE, 1, 20, 3e4, 4e-7, 2e-9)[0], (180, *frame)
    )
    sphere = tg.Scan(
        projections=fringes,
        geometry=tg.ParallelBeam(turn(180, np.pi), frame),
        flats=np.full((1, *frame), 2e3),
        unit="um",
    )
    yield "--phase 200", both(sphere, 64, phase=200, energy=20, distance="30mm")
    beads = [tg.simulate.Ellipsoid(0.03, (x, y, 0), (6, 6, 3)) for x in range(-40, 41, 20) for y in range(-40, 41, 20)]
    yield "--tilt 30", both(scan(beads, turn(180), frame, 1e5, tilt=np.pi / 6), 64, hann, tilt=np.pi / 6)
    cone = replace(scan(rod, turn(90), frame, 1e6, distance=200), center_known=True)
    plain = tg.sirt(tg.Projector(cone.geometry), -np.log(cone.projections / 1e6), 40)
    yield "the overhang", [plain[:, 64], tg.reconstruct(cone, "sirt", iterations=40)[:, 64]]


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # most of the scans are warned of without their flag
    before, after = {}, {}
    for flag, (plain, mended) in pairs():
        top = np.quantile(mended, 0.995)
        before[f"without {flag.split()[0] if flag[0] == '-' else flag}"] = plain / (
            np.quantile(plain, 0.995) if "hard" in flag else top
        )
        after[f"with {flag}"] = mended / top
    pictures(sys.argv[1], [before, after], size=2, high=1.15)
