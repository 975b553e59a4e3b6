"""The linear map inside a solver. It takes a backend's own arrays, unchecked, always with three axes."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from tomogpu.backends import Array, Backend
from tomogpu.backends.sweeps import Sweeper, Sweeps

# In the Fourier model a shadow's edge rings by this share of its height, so a smaller sum cannot be divided by.
_RINGING = 0.1


def take_views(backend: Backend, y: Array, views: np.ndarray) -> Array:
    """Return some views, given in ascending order; a range of them is not copied."""
    if views[-1] - views[0] == len(views) - 1:
        return y[views[0] : views[-1] + 1]
    return backend.xp.take(y, backend.asarray(views, np.int64), axis=0)


class Matrix(ABC):
    """From unknowns of `x_shape` to projections of `y_shape`, ``(view, row, column)``.

    The unknowns are a volume ``(z, y, x)`` or, after `restrict`, a list of its voxels.
    """

    backend: Backend
    x_shape: tuple[int, ...]
    y_shape: tuple[int, ...]
    voxel_size: tuple[float, ...]
    model = "joseph"
    cheap_subsets = True
    """Whether some of the views cost less than all."""
    is_shapeless = False
    """Whether the unknowns are flat only because nobody has told their shape."""
    # Each step of `norm` costs about one SIRT iteration. In cone beam, ten leave it about 0.1 % low.
    norm_steps = 10

    @abstractmethod
    def forward(self, x: Array, out: Array | None = None) -> Array:
        """Return ``A x``."""

    @abstractmethod
    def adjoint(self, y: Array, out: Array | None = None) -> Array:
        """Return ``Aᵀ y``."""

    @abstractmethod
    def subset(self, views: np.ndarray) -> "Matrix":
        """Return the rows of some views."""

    @abstractmethod
    def restrict(self, voxels: Array) -> "Matrix":
        """Return the columns of some voxels of the volume, given by ascending flat indices."""

    def placed(self, array: Array, shape: tuple[int, ...]) -> Array:
        """Return one of the backend's arrays in this shape, `x_shape` or `y_shape`, and where such arrays lie."""
        return array.reshape(shape)

    def holding(self, amount: float) -> "Matrix":
        """Return this matrix or, if its GPU lacks `amount` bytes, one that keeps its arrays on the host."""
        return self

    def sweeper(self, sweeps: Sweeps) -> Sweeper | None:
        """Return fused passes of SART, if there are kernels for them and they would be quicker."""
        return None

    def zeros(self) -> Array:
        """Return unknowns of zero."""
        return self.backend.xp.zeros(self.x_shape, np.float32)

    def laid_out(self) -> Any:
        """Return unknowns of zero in the kernels' own layout, if projections are quicker with those; else None.

        They have z innermost, and can `load` and `store` plain ones.
        """
        return None

    def above_ringing(self, sums: Array) -> Array:
        """Raise the row or column sums that the model's ringing may have made, in place."""
        if self.model == "fourier" and sums.size:
            self.backend.xp.maximum(sums, sums.max() * np.float32(_RINGING), out=sums)
        return sums

    def row_sums(self) -> Array:
        """Return each ray's length within the unknowns."""
        return self.above_ringing(self.forward(self.backend.xp.ones(self.x_shape, np.float32)))

    def column_sums(self, weights: Array | None = None) -> Array:
        """Return each unknown's sum over the weighted rays."""
        weights = self.backend.xp.ones(self.y_shape, np.float32) if weights is None else weights
        return self.above_ringing(self.adjoint(weights))

    def norm_start(self) -> Array:
        """Return unknowns near the first singular vector, which has no negative value if the matrix has none."""
        return self.backend.xp.ones(self.x_shape, np.float32)

    def norm(self, weights: Array | None = None, scale: Array | None = None) -> float:
        """Return the largest singular value of ``sqrt(weights) A scale``, by Lanczos's method on its square."""
        backend, v = self.backend, self.norm_start()
        if not v.size:
            return 0.0
        backend.combine(v, 1 / math.sqrt(float(backend.dot(v, v))), 0.0, v)
        before, w, y = backend.xp.zeros_like(v), backend.xp.empty_like(v), backend.xp.empty(self.y_shape, np.float32)
        tridiagonal, square, beta = np.zeros((self.norm_steps + 1,) * 2), 0.0, 0.0
        for k in range(self.norm_steps):
            self.forward(v if scale is None else v * scale, y)
            if weights is not None:
                y *= weights
            self.adjoint(y, w)
            if scale is not None:
                w *= scale
            tridiagonal[k, k] = alpha = float(backend.dot(v, w))
            square, last = float(np.linalg.eigvalsh(tridiagonal[: k + 1, : k + 1])[-1]), square
            backend.combine(w, 1.0, -alpha, v)
            backend.combine(before, -beta, 1.0, w)
            tridiagonal[k + 1, k] = beta = math.sqrt(float(backend.dot(before, before)))
            if min(beta, square - last) <= 1e-6 * square:
                break
            backend.combine(before, 1 / beta, 0.0, before)
            before, v = v, before
        return math.sqrt(max(square, 0))
