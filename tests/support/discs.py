"""A small scan of two materials in any form, projected exactly, and what counts as its right image."""

import h5py
import numpy as np
import tifffile

import tomogpu as tg
from tests.support.cases import error, turn
from tomogpu.simulate import Ellipsoid, project_exactly

SHAPES = [
    Ellipsoid(0.02, (2, -1, 0), (20, 16, 60)),
    Ellipsoid(0.04, (9, 5, 1), (4, 6, 9)),
    Ellipsoid(-0.02, (-8, -4, 0), 5),
]
BEAM = tg.ParallelBeam(turn(90, np.pi), (8, 64), center=33.2)
DEGREES = np.rad2deg(BEAM.angles)
Y = project_exactly(SHAPES, BEAM)
GAIN = 20000 * (1 + 0.05 * np.random.default_rng(1).standard_normal((8, 64)))
FLAT, DARK = np.round(GAIN + 300).astype(np.uint16), np.full((8, 64), 300, np.uint16)


def counts(y=Y, beam=1.0):
    return np.round(300 + beam * GAIN * np.exp(-y)).astype(np.uint16)


def miss(volume, beam=BEAM, y=Y):
    """The error against the image from the true geometry and line integrals."""
    return error(np.asarray(volume), tg.fbp(tg.Projector(beam), y))


def frames(pattern, images, folder, first=0, **options):
    for number, image in enumerate(images, first):
        (path := folder / pattern.format(number)).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(path, image, **options)


def hdf5(path, datasets):
    """Write datasets; a pair gives one its attributes."""
    with h5py.File(path, "w") as file:
        for name, value in datasets.items():
            if value is not None:
                file[name], attributes = value if isinstance(value, tuple) else (value, {})
                for key, attribute in attributes.items():
                    file[name].attrs[key] = attribute
    return path


def exchange(path, more=(), **changes):
    own = {"data": counts(), "data_white": FLAT[None], "data_dark": DARK[None], "theta": DEGREES} | changes
    return hdf5(path, {f"exchange/{name}": value for name, value in own.items()} | dict(more))


def nxtomo(path, more=(), frames=None, keys=(2, 1, *[0] * 90)):
    own = {
        "instrument/detector/data": np.array([DARK, FLAT, *counts()]) if frames is None else frames,
        "instrument/detector/image_key": np.array(keys),
        "sample/rotation_angle": (np.r_[0, 0, DEGREES, np.zeros(len(keys) - 92)], {"units": "degree"}),
    }
    return hdf5(path, {f"entry/{name}": value for name, value in (own | dict(more)).items()})
