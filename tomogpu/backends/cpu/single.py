"""The matched pair for one slice. Packets of rays are summed together, and rays are added back one by one.

Both follow the same fixed-point positions, so they have the same weights. Parallel rays that are a pixel or more
apart go backwards more quickly by `gathering`, in fixed point too.
"""

import numpy as np

from tomogpu.backends.cpu import gathering, layout, walk
from tomogpu.backends.cpu.interpolation import BITS, ONE, fixed, march, within
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.scratch import aligned
from tomogpu.backends.cpu.vector import PAIR_WINDOW, WINDOW, add_product, leading, load, load_ints
from tomogpu.common.machine import thread_count
from tomogpu.common.threads import spread
from tomogpu.geometry.rays import Rays

# A packet follows all its rays for as long as one of them is within the image.
PAD = WINDOW + 2 * walk.STEPS
_STRIP, _ADJOINT_STRIP, _RUNS, _RAYS = 64, 128, 8, 32
# A ray in fixed point, and the planes in which it meets the image. A packet has the same for its lowest ray and
# for all of its rays, with their number and the first one's index.
_RAY = [("start", "i8"), ("step", "i4"), ("first", "i4"), ("stop", "i4")]
PACKET = np.dtype([*_RAY, ("size", "i4"), ("ray", "i8")])
_U = np.uint64


@kernel
def _plan(
    runs: np.ndarray,
    start: np.ndarray,
    slope: np.ndarray,
    shape: tuple[int, int],
    rays: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Fill `rays`. Each is exact in the middle of the image, which halves the error of its slope."""
    for r in range(first, stop):
        view, axis = runs[r, 0], runs[r, 3]
        for k in range(runs[r, 1], runs[r, 2]):
            ray, middle = rays[view, k], shape[axis] // 2
            ray.first, ray.stop = within(start[view, k], slope[view, k], -1, shape[1 - axis], 0, shape[axis])
            if ray.first < ray.stop:
                ray.step = fixed(slope[view, k])
                ray.start = fixed(start[view, k] + slope[view, k] * middle + PAD) - ray.step * middle


@kernel
def _pack(runs: np.ndarray, rays: np.ndarray, packets: np.ndarray, ends: np.ndarray) -> int:
    """Group neighbouring rays that stay within one window. Note where each run's packets end; return the count."""
    count = 0
    for r in range(len(runs)):
        row, k = rays[runs[r, 0]], runs[r, 1]
        while k < runs[r, 2]:
            lead, n = row[k], 1
            first, stop, lowest = lead.first, lead.stop, k
            while first < stop and n < min(LANES, runs[r, 2] - k) and row[k + n].first < row[k + n].stop:
                other = row[k + n]
                j0, j1 = min(first, other.first), max(stop, other.stop)
                near, far = (
                    other.start - lead.start + np.int64(other.step - lead.step) * j0,
                    other.start - lead.start + np.int64(other.step - lead.step) * (j1 - 1),
                )
                # Rays that fixed point barely tells apart might swap places.
                if max(abs(near), abs(far)) >= (PAIR_WINDOW - 1) * ONE or min(near, far) <= 0 <= max(near, far):
                    break
                first, stop, lowest, n = j0, j1, k if near > 0 else k + n, n + 1
            if first < stop:
                packet = packets[count]
                packet.start, packet.step, packet.first, packet.stop = row[lowest].start, row[lowest].step, first, stop
                packet.size, packet.ray = n, runs[r, 0] * len(row) + k
                count += 1
            k += n
        ends[r + 1] = count
    return count


@kernel
def project_runs(
    image: np.ndarray,
    packets: np.ndarray,
    ends: np.ndarray,
    lanes: np.ndarray,
    length: np.ndarray,
    y: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """A task owns some runs. `lanes` holds the low bits of every ray's start, and of its step."""
    line, steps, columns = image.shape[1], lanes.shape[1], y.shape[1]
    sums = aligned(min(_RUNS, stop - first), columns + LANES)
    for block in range(first, stop, _RUNS):
        last = min(block + _RUNS, stop)
        for strip in range(0, len(image), _STRIP):
            for r in range(block, last):
                row = (r - block) * sums.shape[1] - packets[min(ends[r], len(packets) - 1)].ray // columns * columns
                for p in range(ends[r], ends[r + 1]):
                    packet = packets[_U(p)]
                    j0, j1 = max(packet.first, strip), min(packet.stop, strip + _STRIP)
                    if j0 < j1:
                        step, lead = load_ints(lanes, steps + packet.ray), packet.start + np.int64(packet.step) * j0
                        value = march(
                            image,
                            j0 * line,
                            line,
                            j1 - j0,
                            lead,
                            packet.step,
                            step * j0 + load_ints(lanes, packet.ray),
                            step,
                        )
                        add_product(sums, row + packet.ray, leading(value, packet.size), load(length, packet.ray))
        for r in range(block, last):
            if ends[r] < ends[r + 1]:
                view, k0 = divmod(packets[ends[r]].ray, columns)
                end = packets[ends[r + 1] - 1]
                for k in range(k0, k0 + end.ray + end.size - packets[ends[r]].ray):
                    y[view, k], sums[r - block, k] = sums[r - block, k], 0


@inline
def _add_runs(image: np.ndarray, j0: int, j1: int, runs: np.ndarray, rays: np.ndarray, y: np.ndarray) -> None:
    """Add runs to the planes ``j0:j1``. Neighbouring rays of neighbouring views go together."""
    strip, line, finer = image[j0:], image.shape[1] * walk.ONE, 32 - BITS
    for block in range(0, len(runs), _RUNS):
        for group in range(0, y.shape[1], _RAYS):
            for r in range(block, min(block + _RUNS, len(runs))):
                view = _U(runs[r, 0])
                for k in range(max(group, runs[r, 1]), min(group + _RAYS, runs[r, 2])):
                    ray = rays[view, _U(k)]
                    first, stop = max(ray.first // walk.STEPS * walk.STEPS, j0), min(ray.stop, j1)
                    if first < stop and ray.first < ray.stop:
                        position = ((ray.start + np.int64(ray.step) * first) << finer) + line * (first - j0)
                        walk.walk(strip, position, (np.int64(ray.step) << finer) + line, stop - first, y[view, _U(k)])


@kernel
def _adjoint(
    image: np.ndarray, runs: np.ndarray, rays: np.ndarray, y: np.ndarray, strip: int, first: int, stop: int
) -> None:
    """A task owns some strips. `y` holds the projections times the rays' lengths."""
    for j0 in range(first * strip, stop * strip, strip):
        _add_runs(image, j0, j0 + strip, runs, rays, y)


class SlicePair:
    """Projects one image at a time: first the rays along y, then those along x through its transpose."""

    def __init__(self, rays: Rays) -> None:
        tracks, shape, self.terms = rays.tracks, rays.shape[1:], gathering.parallel_terms(rays)
        self._tracks, self._shape, size = tracks, shape, tracks.start.size
        self._rays = np.zeros(tracks.start.shape, _RAY)
        spread(_plan, len(tracks.runs), 20 * size, tracks.runs, tracks.start, tracks.slope, shape, self._rays)
        self.lanes = np.zeros((2, size + LANES), np.int32)
        self.lanes[:, :size] = self._rays["start"].ravel().astype(np.int32), self._rays["step"].ravel()
        self.length = np.r_[tracks.length.ravel(), np.zeros(LANES, np.float32)]
        self.axes = []
        for axis, runs in enumerate(tracks.runs_by_axis):
            packets, ends = np.empty(size, PACKET), np.zeros(len(runs) + 1, np.int64)
            if count := _pack(runs, self._rays, packets, ends):
                self.axes.append((axis, runs, packets[:count].copy(), ends))

    def padded_shape(self, axis: int) -> tuple[int, int]:
        """Return the shape of the image whose lines are the planes of a main axis."""
        # An odd number of cache lines keeps the image's lines out of each other's cache sets.
        return -(-self._shape[axis] // walk.STEPS) * walk.STEPS + 1, (
            -(-(self._shape[1 - axis] + 2 * PAD) // 16) | 1
        ) * 16

    def _image(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Return such an image, empty, and its inside."""
        image = layout.borrowed(*self.padded_shape(axis))
        return image, image[: self._shape[axis], PAD : PAD + self._shape[1 - axis]]

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        """Project an image to a sinogram."""
        y = out if out.flags.c_contiguous else np.empty(out.shape, np.float32)
        y.fill(0)
        for axis, runs, packets, ends in self.axes:
            image, inside = self._image(axis)
            if axis:
                layout.transpose(x[None], inside[None])
            else:
                inside[...] = x
            spread(project_runs, len(runs), x.size * len(runs) / 2, image, packets, ends, self.lanes, self.length, y)
        if y is not out:
            out[...] = y

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        """Back-project a sinogram to an image."""
        if self.terms is not None:
            gathering.parallel_adjoint(y, self._tracks.length, self.terms, out)
            return
        weighted = y * self._tracks.length
        if not self.axes:
            out.fill(0)
        for done, (axis, runs, _, _) in enumerate(reversed(self.axes)):
            image, inside = self._image(axis)
            strip = min(max(len(inside) // (32 * thread_count()), 2) * 16, _ADJOINT_STRIP)
            spread(_adjoint, -(-len(inside) // strip), out.size * len(runs), image, runs, self._rays, weighted, strip)
            if axis:
                layout.transpose(inside[None], out[None])
            elif done:
                out += inside
            else:
                out[...] = inside
