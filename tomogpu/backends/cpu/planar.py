"""The matched pair for rays that stay within their slices."""

from collections.abc import Iterator
from functools import cached_property

from tomogpu.backends.base import Array
from tomogpu.backends.cpu import stack
from tomogpu.backends.cpu.layout import Laid
from tomogpu.backends.cpu.listing import Listable
from tomogpu.backends.cpu.single import SlicePair
from tomogpu.geometry.rays import Rays


def slice_groups(slices: int) -> Iterator[int | slice]:
    """Split a stack into groups for the stack kernels, and single slices where too few are left."""
    for first in range(0, slices, stack.DEPTH):
        stop = min(first + stack.DEPTH, slices)
        yield from range(first, stop) if stop - first < stack.FEWEST else [slice(first, stop)]


class PlanarPair(Listable):
    """Takes each group of slices to the kernels that suit it."""

    def __init__(self, rays: Rays) -> None:
        self.rays, self._tracks = rays, rays.tracks

    @cached_property
    def single(self) -> SlicePair:
        """The pair for one slice."""
        return SlicePair(self.rays)

    def volume(self) -> Laid | None:
        """Return zeros in the kernels' layout, if the slices are one group."""
        return stack.volume(self.rays.shape) if stack.FEWEST <= self.rays.shape[0] <= stack.DEPTH else None

    def forward(self, x: Array, out: Array) -> None:
        for z in slice_groups(len(x)):
            if isinstance(z, slice):
                stack.forward(self._tracks, x if isinstance(x, Laid) else x[z], out[:, z])
            else:
                self.single.forward(x[z], out[:, z])

    def adjoint(self, y: Array, out: Array) -> None:
        for z in slice_groups(len(out)):
            if isinstance(z, slice):
                stack.adjoint(self._tracks, y[:, z], out if isinstance(out, Laid) else out[z])
            else:
                self.single.adjoint(y[:, z], out[z])
