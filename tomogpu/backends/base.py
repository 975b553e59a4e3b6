"""What a backend must offer. Methods are written against this, and never ask which backend it is."""

import importlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from tomogpu.backends.merging import Group
from tomogpu.backends.spreading import Spreading
from tomogpu.geometry.rays import Rays

Array = Any
"""A C-contiguous array of the backend's namespace, float32 unless said otherwise."""
Scalar = Any
"""A float or, where reading it would stall a device, a 0-d float64 array."""
Forces = tuple[Array, Array, Array]
Step = Callable[[], None]


class Variation(NamedTuple):
    """The settings of `Backend.tv_step`. `steps` and `scales` have a number for each of z, y and x."""

    steps: np.ndarray
    limit: float
    isotropic: bool
    """Whether the field is shrunk as a vector, or else component by component."""
    scales: np.ndarray
    numbers: tuple[float, float, float, float]
    """``ahead, step, low, high``."""


DRAWN = 255
"""What `Backend.unlike` gives for a voxel that was drawn at random."""


class Pair(Protocol):
    """A projection along some rays, and its exact transpose. Both overwrite `out`."""

    def forward(self, x: Array, out: Array) -> None:
        """Project ``(z, y, x)`` to ``(view, row, column)``."""

    def adjoint(self, y: Array, out: Array) -> None:
        """Apply the transpose."""


@dataclass(frozen=True, eq=False)
class Voxels:
    """Some voxels of a volume."""

    flat: Array
    """Their flat indices, ascending, as int64."""
    shape: tuple[int, ...]
    views: int
    """The views of the whole scan, in all of which they will be projected."""

    @property
    def share(self) -> float:
        """Their share of the volume."""
        return len(self.flat) / math.prod(self.shape)


class _Embedded:
    """Projects a list of voxels by placing them in an empty volume."""

    def __init__(self, xp: Any, pair: Pair, voxels: Voxels) -> None:
        self._xp, self._pair, self._voxels = xp, pair, voxels

    def forward(self, x: Array, out: Array) -> None:
        volume = self._xp.zeros(self._voxels.shape, np.float32)
        volume.ravel()[self._voxels.flat] = x
        self._pair.forward(volume, out)

    def adjoint(self, y: Array, out: Array) -> None:
        volume = self._xp.empty(self._voxels.shape, np.float32)
        self._pair.adjoint(y, volume)
        out[...] = self._xp.take(volume, self._voxels.flat)


def host_array(array: Any, dtype: Any) -> np.ndarray:
    """Return a contiguous, aligned NumPy array in the machine's byte order."""
    if type(array) is np.ndarray and array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned:
        return array
    with np.errstate(over="ignore"):  # the infinity that results is reported by the caller
        return np.require(array, dtype, ["C", "A", "E"])


class Backend(ABC):
    """Arrays, projection kernels, and the fused steps of the solvers."""

    name: str
    xp: Any
    """The array namespace: NumPy or CuPy."""
    batch: int
    """How many samples a job of `in_parts` should hold."""
    fewest_views = 1
    """How many views a call of `back_project` should get, where there is room."""
    tuned_jobs: ClassVar[dict[str, str]] = {}
    """The modules that `tuned` finds."""

    @property
    @abstractmethod
    def fft(self) -> Any:
        """A namespace with ``rfft``, ``irfft`` and ``ifft`` in single precision."""

    @abstractmethod
    def describe(self) -> str:
        """Return one line on what the backend runs on."""

    @abstractmethod
    def asarray(self, array: Any, dtype: Any = np.float32) -> Array:
        """Return `array` as a contiguous array of this backend, without a copy where possible."""

    @abstractmethod
    def to_host(self, array: Array) -> np.ndarray:
        """Return `array` as a NumPy array."""

    def fetch(self, array: Array, out: np.ndarray) -> None:
        """Copy `array` into a contiguous NumPy array."""
        out[...] = self.to_host(array)

    def tuned(self, job: str) -> Any:
        """Return the module of this backend's kernels for a job that one caller alone has; None if it has none.

        The caller has a plain version. So a new backend works before it has them all.
        """
        return importlib.import_module(f"tomogpu.backends.{self.tuned_jobs[job]}") if job in self.tuned_jobs else None

    def transform_lines(self, lines: int, length: int) -> int:
        """Return to how many lines a transform of these should be filled up."""
        return lines

    def room(self) -> float:
        """Return the bytes that are free for arrays; infinity if they lie in the host's memory."""
        return math.inf

    def streamed(self) -> "Backend":
        """Return the backend for problems beyond `room`, whose arrays lie in the host's memory."""
        return self

    def here(self) -> Callable[[], AbstractContextManager[Any]]:
        """Return what makes a context in which another thread uses the caller's device, and waits for it.

        What the caller has queued by now is done before that.
        """
        return nullcontext

    def in_parts(self, job: Callable[[slice], None], count: int, size: int) -> None:
        """Call `job` on slices that cover `count` items of `size` samples. Jobs may run at the same time."""
        step = max(1, self.batch // size)
        for first in range(0, count, step):
            job(slice(first, first + step))

    @abstractmethod
    def pair(self, rays: Rays) -> Pair:
        """Return the matched kernels of Joseph's model for `rays`."""

    def fourier_pair(self, rays: Rays, length: int) -> Pair:
        """Return those of the Fourier model, for the parallel rays of a stack whose rows are padded to `length`."""
        from tomogpu.backends.fourier import FourierPair

        return FourierPair(self, rays, length)

    def restrict(self, pair: Pair, voxels: Voxels) -> Pair:
        """Return the columns of one of this backend's pairs. Its volume is a list, one value per voxel."""
        return _Embedded(self.xp, pair, voxels)

    def accumulator(self, shape: tuple[int, ...]) -> Array:
        """Return a volume of zeros for `back_project`, in any order in memory. `asarray` makes it contiguous."""
        return self.xp.zeros(shape, np.float32)

    @abstractmethod
    def back_project(self, filtered: Array, matrices: np.ndarray, planar: bool, out: Array) -> None:
        """Add ``filtered / w²``, interpolated linearly where each voxel projects, to slices of an accumulator.

        `matrices` is ``(view, 3, 4)`` and takes ``(z, y, x, 1)`` to ``w * (column, row, 1)``; it is
        quickest if only the row depends on z. If `planar`, row ``z`` serves slice ``z`` instead.
        """

    @abstractmethod
    def back_project_tiles(
        self, filtered: Array, matrices: np.ndarray, planar: bool, out: Array, groups: list[Group]
    ) -> None:
        """Do nearly the same by tiles, for the `groups` of a batch. `matrices` are those of the whole scan."""

    @abstractmethod
    def splat(self, x: Array, matrices: np.ndarray, planar: bool, out: Array) -> None:
        """Fill the zeros `out`, ``(view, row, column)``, with the transpose of `back_project` of the slices `x`."""

    @abstractmethod
    def grid_spokes(
        self, samples: Array, steps: np.ndarray, counts: np.ndarray, shape: tuple[int, int], kernel: Spreading
    ) -> Array:
        """Spread complex samples ``(view, slice, k)`` onto one grid of `shape` per slice.

        Sample k, below ``counts[view]``, lies at ``k * steps[view]`` from the cell ``(reach, shape[1] // 2)``,
        and the kernel's reach or more inside the grid. No step is negative along the first axis. The weight
        is ``kernel(da) * kernel(db)``.
        """

    @abstractmethod
    def read_spokes(self, grid: Array, steps: np.ndarray, counts: np.ndarray, length: int, kernel: Spreading) -> Array:
        """Apply the transpose of `grid_spokes`. Each spoke is filled up to `length` with zeros."""

    @abstractmethod
    def dot(self, a: Array, b: Array) -> Scalar:
        """Return the sum of ``a * b``, taken in float64."""

    @abstractmethod
    def ratio(self, top: Scalar, bottom: Scalar) -> Scalar:
        """Return ``top / bottom``, or 0 if `bottom` is 0."""

    @abstractmethod
    def combine(self, x: Array, a: Scalar, b: Scalar, y: Array) -> None:
        """Set ``x = a * x + b * y``."""

    @abstractmethod
    def residual(self, r: Array, y: Array, weights: Array | None) -> None:
        """Set ``r = weights * (y - r)``."""

    @abstractmethod
    def descend(self, x: Array, g: Array, scale: Array | None, step: float, low: float, high: float) -> None:
        """Set ``x = clip(x + step * scale * g, low, high)``."""

    @abstractmethod
    def tv_step(self, x: Array, field: Array, forces: Forces, settings: Variation, free: Array | None) -> Step:
        """Return what renews the `field`, and moves the `free` voxels. With ``push, pull, change = forces``::

            field = shrink(field + steps * forward_differences(x), limit)
            pull += change
            x = clip(x + step * (pull + ahead * change + 2 * divergence(scales * field) - push), low, high)
            push = divergence(scales * field)

        The field is ``(axis, z, y, x)``, without the axis z for a single slice.
        """

    @abstractmethod
    def classify(self, x: Array, thresholds: np.ndarray) -> Array:
        """Return, as uint8, how many of the ascending float32 thresholds lie below each value."""

    @abstractmethod
    def unlike(self, labels: Array, diagonal: bool, key: int, share: float) -> Array:
        """Count, as uint8, each voxel's neighbours with another label: across faces, or all round.

        A `share` of the voxels gets `DRAWN` instead. Which ones follows from a hash of the 32-bit
        `key` and the voxel's index, so that every backend draws the same.
        """

    @abstractmethod
    def smooth(self, x: Array, voxels: Array, taps: np.ndarray) -> Array:
        """Return the sum of ``taps`` (3 x 3 x 3) times the neighbourhood, for each flat index in `voxels`.

        The volume's edge values continue beyond it.
        """

    @abstractmethod
    def convolve(self, x: Array, taps: np.ndarray, axis: int) -> Array:
        """Return `x` convolved along an axis with an odd number of symmetric taps. Edge values continue."""

    def blur(self, x: Array, sigma: float | tuple[float, ...]) -> Array:
        """Return `x` smoothed by a Gaussian, of one width in samples or one per axis; it may be `x` itself."""
        for axis, width in enumerate(np.broadcast_to(sigma, x.ndim)):
            if width > 0.25 and x.shape[axis] > 1:
                radius = math.ceil(2.5 * width)
                taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
                x = self.convolve(x, taps / taps.sum(), axis)
        return x
