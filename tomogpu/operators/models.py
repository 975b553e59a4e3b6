"""The models of projection. Every matrix is made here, or from another of its model."""

from functools import cached_property

from tomogpu.backends.base import Backend, Pair
from tomogpu.backends.fourier import bytes_per_slice
from tomogpu.backends.sweeps import Sweeps
from tomogpu.geometry.sampling import Sampling
from tomogpu.operators.projection import Projection


class FourierProjection(Projection):
    """The Fourier model along the parallel rays of a stack."""

    model = "fourier"

    @cached_property
    def _whole_pair(self) -> Pair:
        return self.backend.fourier_pair(self.sampling.rays, self.sampling.period)

    def _working_bytes(self, amount: float) -> float:
        return super()._working_bytes(amount) + bytes_per_slice(self.sampling.rays, self.sampling.period)

    def sweeper(self, sweeps: Sweeps) -> None:
        """The fused passes are Joseph's."""


_KINDS = {kind.model: kind for kind in (Projection, FourierProjection)}


def projection_of(backend: Backend, sampling: Sampling) -> Projection:
    """Return the matrix of a sampling's model."""
    return _KINDS[sampling.model](backend, sampling)
