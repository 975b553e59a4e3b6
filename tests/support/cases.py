"""One list of geometries for every property test, and independent answers to compare with."""

import numpy as np
from skimage.io import imread

import tomogpu as tg
from tomogpu.simulate import Ellipsoid


def turn(views, arc=2 * np.pi, start=0.0):
    return start + np.arange(views) * arc / views


def wobbling(angles, n, parallel, flat):
    """A beam whose detector shifts from view to view, and whose rows run upwards."""
    c, s, zero = np.cos(angles), np.sin(angles), 0 * angles
    across, ahead = np.c_[c, s, zero], np.c_[-s, c, zero]
    shift = 0.4 * np.sin(3 * angles)[:, None] * np.add(across, (0, 0, 1))
    vectors = {"detector": n * ahead + shift, "column_step": across * (1 if parallel else 1.5)}
    vectors |= {"direction": ahead} if parallel else {"source": -2 * n * ahead}
    if flat:
        return tg.VectorBeam(n, **{name: value[:, :2] for name, value in vectors.items()})
    return tg.VectorBeam((n, n), row_step=(0, 0, 1 if parallel else 1.5), **vectors)


def _divergent(n):
    return {"source_axis": 3.0 * n, "source_detector": 4.5 * n, "pixel_size": 1.5}


# Each takes the angles and the detector's width, and has pixels of about 1 at the axis.
GEOMETRIES = {
    "parallel": lambda t, n: tg.ParallelBeam(t, n),
    "parallel off centre": lambda t, n: tg.ParallelBeam(t, n, center=n / 2 + 0.8),
    "stack": lambda t, n: tg.ParallelBeam(t, (n, n)),
    "fan": lambda t, n: tg.FanBeam(t, n, **_divergent(n)),
    "curved fan": lambda t, n: tg.FanBeam(t, n, curved=True, center=n / 2 - 1.2, **_divergent(n)),
    "fan stack": lambda t, n: tg.FanBeam(t, (n, n), **_divergent(n)),
    "cone": lambda t, n: tg.ConeBeam(t, (n, n), **_divergent(n)),
    "cone off centre": lambda t, n: tg.ConeBeam(t, (n, n), center=n / 2 + 0.7, center_row=n / 2, **_divergent(n)),
    "rolled cone": lambda t, n: tg.ConeBeam(t, (n, n), roll=0.08, **_divergent(n)),
    "helix": lambda t, n: tg.ConeBeam(2 * (t - np.pi), (n, n), pitch=n / 4, **_divergent(n)),
    "flat vectors": lambda t, n: wobbling(t, n, parallel=False, flat=True),
    "cone vectors": lambda t, n: wobbling(t, n, parallel=False, flat=False),
    "parallel vectors": lambda t, n: wobbling(t, n, parallel=True, flat=False),
}


def projector(name, views, n, backend):
    geometry = GEOMETRIES[name](turn(views), n)
    return tg.Projector(geometry, tg.Grid((n,) * (len(geometry.detector_shape) + 1)), backend=backend)


def ball(A, radius, value=1.0, center=(0, 0, 0)):
    return [Ellipsoid(value, center[: len(A.volume_shape)], radius)]


def distance(grid, center=(0, 0, 0)):
    return np.sqrt(sum((at - c) ** 2 for at, c in zip(grid.coordinates()[::-1], center, strict=False)))


def error(found, expected):
    """The relative L2 error."""
    return np.linalg.norm(np.asarray(found, float) - expected) / np.linalg.norm(np.asarray(expected, float))


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def mismatch(A):
    """``|<Ax, y> - <x, Aᵀy>|`` for zero-mean x and y, over the typical size of either."""
    x, y = noise(A.volume_shape, 1), noise(A.projection_shape, 2)
    forward, adjoint = A.forward(x).astype(float), A.adjoint(y).astype(float)
    typical = np.linalg.norm(forward) * np.linalg.norm(y) / np.sqrt(y.size)
    return abs(np.vdot(forward, y) - np.vdot(x, adjoint)) / typical


def dense(A):
    """The matrix of a small projector, from the reference backend."""
    reference = tg.Projector(A.geometry, A.grid, backend="numpy", model=A.model)
    units = np.eye(np.prod(A.volume_shape)).reshape(-1, *A.volume_shape)
    return np.array([reference.forward(unit).ravel() for unit in units], float).T


HARDER = ("03b", "03c", "05a", "05b", "05c")
FEW_VIEWS = {"paw": 8, "cloud": 8, "semilunar": 14, "alien": 14}


def public_phantom(data, name, views=None):
    """A projector, one of the public discrete phantoms at 256², and its projections."""
    truth = imread(data / f"phantoms/{name}_0.png", as_gray=True)[::2, ::2].astype(np.float32)
    truth /= truth.max()
    A = tg.Projector(tg.ParallelBeam(turn(views or FEW_VIEWS[name], np.pi), 256))
    return A, truth, A.forward(truth)


def helsinki(data, name, arc, start=0):
    """Return the projector, the sinogram and the true labels of an arc of a Helsinki scan. Angles are degrees."""
    (path,) = data.glob(f"htc2022*/htc2022_{name}_full.mat")
    (picture,) = path.parent.glob(f"htc2022_{name}_*seg.png")
    scan, views = tg.load(path), np.arange(2 * start, 2 * (start + arc) + 1) % 720
    A = tg.Projector(scan.geometry, tg.Grid((512, 512), voxel_size=0.148322)).subset(views)
    return A, np.asarray(scan.projections)[views], imread(picture, as_gray=True) > 0


CASTINGS = {"casting.2.225": 8696, "cast_pore_motor75": 3492}


def casting(data, name):
    """Return the projector and the line integrals of a measured metal part. Lengths are pixels."""
    from scipy.io import loadmat

    y = np.ascontiguousarray(loadmat(data / f"castings/{name}.mat")["data"].T, np.float32)
    distance = CASTINGS[name]
    return tg.Projector(tg.FanBeam(-turn(360), y.shape[1], source_axis=distance, source_detector=distance)), y
