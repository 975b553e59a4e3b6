"""A matrix whose unknowns are the padded volume that its kernels use, so that no projection lays them out."""

from typing import Any

import numpy as np

from tomogpu.backends import Array
from tomogpu.operators.matrix import Matrix


class Padded(Matrix):
    """The padding counts as unknowns that no ray meets. `laid` is a volume of ``matrix.laid_out()``."""

    def __init__(self, matrix: Matrix, laid: Any) -> None:
        self._matrix, self._within, self._inside = matrix, type(laid).within, laid.inside
        self.backend, self.voxel_size = matrix.backend, matrix.voxel_size
        self.x_shape, self.y_shape = laid.padded.shape, matrix.y_shape

    def voxels(self, x: Array) -> Any:
        """Return the volume ``(z, y, x)`` within some unknowns."""
        return self._within(x, self._inside)

    def forward(self, x: Array, out: Array | None = None) -> Array:
        return self._matrix.forward(self.voxels(x), out)

    def adjoint(self, y: Array, out: Array | None = None) -> Array:
        out = self.zeros() if out is None else out
        self._matrix.adjoint(y, self.voxels(out)).clear_padding()
        return out

    def zeros(self) -> Array:
        return self._matrix.laid_out().padded

    def subset(self, views: np.ndarray) -> Matrix:
        raise TypeError("other views may need another padding")

    def restrict(self, voxels: Array) -> Matrix:
        raise TypeError("a list of voxels has no padding")
