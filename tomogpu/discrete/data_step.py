"""Moving many images at once to the nearest ones that meet the data, without a stored matrix."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tomogpu.backends import Array
from tomogpu.operators.projection import Projection


class Copies:
    """A projection of `count` volumes that lie on top of each other. Their rows do so too."""

    def __init__(self, A: Projection, count: int) -> None:
        self.backend, self.count, self._one, sampling = A.backend, count, A, A.sampling
        self.x_shape = (count * A.x_shape[0], *A.x_shape[1:])
        self.y_shape = (A.y_shape[0], count * A.y_shape[1], A.y_shape[2])
        self._all = None
        if sampling.rays.kind == "planar" and sampling.mix is None:  # the kernels take many slices at little cost
            rays = replace(sampling.rays, poses=replace(sampling.rays.poses, rows=self.x_shape[0]), shape=self.x_shape)
            self._all = A.along(replace(sampling, rays=rays, rows=self.y_shape[1]))

    def forward(self, x: Array) -> Array:
        """Project each volume."""
        if self._all:
            return self._all.forward(x)
        return self.backend.xp.concatenate([self._one.forward(v) for v in x.reshape(self.count, -1, *x.shape[1:])], 1)

    def adjoint(self, y: Array) -> Array:
        """Apply the transpose."""
        if self._all:
            return self._all.adjoint(y)
        out, rows = self.backend.xp.empty((self.count, *self._one.x_shape), np.float32), self._one.y_shape[1]
        for k in range(self.count):
            self._one.adjoint(self.backend.asarray(y[:, k * rows : (k + 1) * rows]), out[k])
        return out.reshape(self.x_shape)

    def volumes(self, x: Array) -> Array:
        """Return a copy of one volume for each."""
        return self.backend.xp.concatenate([x.astype(np.float32)] * self.count)

    def projections(self, y: Array) -> Array:
        """Return a copy of one set of projections for each."""
        return self.backend.xp.concatenate([y] * self.count, 1)


class DataStep:
    """Finds the change d of the `free` voxels that minimises ``‖A (x + d) - y‖² + ridge ‖d‖²``, with weighted rays.

    It takes conjugate gradients on the rays' side. `even` is a rough inverse of the matrix there. The default is a
    filter along the rows, which leaves the frequencies at the rim of a missing wedge to be gathered from call to call.
    """

    def __init__(
        self,
        A: Copies,
        weights: Array | None,
        free: Array | None,
        ridge: float,
        even: Callable[[Array], Array] | None = None,
    ) -> None:
        self._A, self._free, self._ridge = A, free, ridge
        self._roots = None if weights is None else A.backend.xp.sqrt(weights)
        self._even = even or self._row_filter()
        self.forget()

    def _row_filter(self) -> Callable[[Array], Array]:
        backend = self._A.backend
        once = self._normal(backend.asarray(np.random.default_rng(0).standard_normal(self._A.y_shape, np.float32)))[0]
        once *= np.float32(1 / (float(abs(once).max()) or 1))
        twice = self._normal(once)[0]
        size = float(abs(twice).max()) or 1.0  # whatever the unit of length, the squares stay within float32
        weak, strong = (
            backend.to_host((abs(self._spectra(y)) ** 2).sum(axis=(0, 1))) for y in (once, twice * np.float32(1 / size))
        )
        gain = size * np.sqrt(strong / np.maximum(weak, 1e-30))
        factors = backend.asarray(1 / np.maximum.accumulate(np.maximum(gain, self._ridge)[::-1])[::-1])
        return lambda y: backend.asarray(backend.fft.irfft(self._spectra(y) * factors)[..., : y.shape[-1]])

    def forget(self) -> None:
        """Have the next call start from nothing."""
        xp = self._A.backend.xp
        self._dual, self._change = xp.zeros(self._A.y_shape, np.float32), xp.zeros(self._A.x_shape, np.float32)

    def _spectra(self, y: Array) -> Array:
        backend = self._A.backend
        return backend.fft.rfft(backend.xp.concatenate([y, 0 * y[..., :1]], 2) if y.shape[2] % 2 else y)

    def _weighted(self, y: Array) -> Array:
        return y if self._roots is None else y * self._roots

    def _normal(self, u: Array) -> tuple[Array, Array]:
        """Return the matrix on the rays' side times `u`, and the image that is met on the way."""
        x = self._A.adjoint(self._weighted(u))
        if self._free is not None:
            x *= self._free
        y = self._weighted(self._A.forward(x))
        self._A.backend.combine(y, 1.0, self._ridge, u)
        return y, x

    def __call__(self, x: Array, y: Array, iterations: int) -> Array:
        """Return the change, in an array that the next call overwrites."""
        backend, direction, before = self._A.backend, None, None
        rest = self._weighted(y - self._A.forward(x + self._change))
        backend.combine(rest, 1.0, -self._ridge, self._dual)
        for _ in range(iterations):
            even = self._even(rest)
            size = backend.dot(rest, even)
            if direction is not None:
                backend.combine(even, 1.0, backend.ratio(size, before), direction)
            direction, before = even, size
            answer, image = self._normal(direction)
            step = backend.ratio(size, backend.dot(direction, answer))
            for target, sign, source in (self._dual, 1, direction), (self._change, 1, image), (rest, -1, answer):
                backend.combine(target, 1.0, sign * step, source)
        return self._change
