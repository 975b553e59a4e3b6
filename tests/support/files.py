"""Scan files for tests, and the command line."""

import h5py
import numpy as np
from click.testing import CliRunner

import tomogpu as tg
from tests.support.cases import GEOMETRIES, turn
from tomogpu.cli import main
from tomogpu.io import exchange

SHAPES = [tg.simulate.Ellipsoid(0.03, (3, -2, 0), (12, 9, 40))]
BEAM = tg.ParallelBeam(turn(60, np.pi), (4, 40), center=21)
TRUTH = tg.simulate.rasterize(SHAPES, tg.Grid((4, 40, 40)), samples=3)


def exchange_file(path, change=lambda datasets: None):
    """Write a Data Exchange scan of `SHAPES`, after `change` has edited its datasets."""
    beam = np.broadcast_to(np.linspace(900, 1100, 40), (3, 4, 40))
    datasets = {
        "data": 50 + beam[0] * np.exp(-tg.simulate.project_exactly(SHAPES, BEAM)),
        "data_white": 50 + beam,
        "data_dark": np.full((2, 4, 40), 50.0),
        "theta": np.rad2deg(BEAM.angles),
    }
    change(datasets)
    with h5py.File(path, "w") as file:
        for name, value in datasets.items():
            file[f"exchange/{name}"] = value
    return path


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def simulated(name, views=24, n=32, photons=None):
    """A scan in memory, of two ellipsoids in one of the listed geometries."""
    beam = GEOMETRIES[name](turn(views), n)
    shapes = [((1, -1, 0), (0.35 * n, 0.3 * n, 0.45 * n), 0.03), ((3, 2, n / 4), n / 7, 0.03)]
    y = tg.simulate.project_exactly([tg.simulate.Ellipsoid(v, c, r) for c, r, v in shapes], beam)
    return tg.Scan(projections=tg.simulate.poisson_noise(y, photons) if photons else y, geometry=beam, logged=True)


def saved(scan, path):
    """Write such a scan as counts."""
    exchange.write(path, scan.geometry, 1000 * np.exp(-scan.projections), 1000)
    return path
