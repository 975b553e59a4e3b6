"""Reconstruction while the views arrive."""

import math
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from tomogpu import backends
from tomogpu.analytic import filters
from tomogpu.analytic.bands import Bands
from tomogpu.backends import Array, arrays
from tomogpu.calibrate import logarithm
from tomogpu.common import checks
from tomogpu.common.messages import listed, warn
from tomogpu.methods import method_of
from tomogpu.operators.checked import binding_of, holding
from tomogpu.operators.matrix import take_views
from tomogpu.operators.projector import Projector, checked
from tomogpu.preprocess import intensity
from tomogpu.preprocess.placement import on_host, views_of

# Larger batches than this save nothing. The default backlog, two batches, is this share of the scan.
_BATCH, _BACKLOG = 32, 1 / 16


def _check_logged(view: int, values: np.ndarray) -> None:
    frame = values.reshape(1, -1, values.shape[-1])
    is_lit = np.isfinite(frame).all() and frame.shape[2] >= 4 and np.quantile(frame, 0.05) > 0
    if is_lit and logarithm.vote(frame, values.dtype.kind in "ui") >= logarithm.SURE:
        text = f"view {view} looks like intensities, but is taken for line integrals; pass flats= and darks= for counts"
        warn("log-contradicted", "flats", text)


class LiveReconstruction:
    """Filtered back projection of views that arrive one at a time, in any order and from any thread.

    A thread of its own adds them to the volume, so that `fbp`'s result is ready just after the last one.

    Parameters
    ----------
    A
        The projector of the whole scan.
    filter, cutoff
        As for `fbp`.
    backlog
        How many views may wait before `push` does. The default is a sixteenth of the scan, from 2 to 64.
    keep
        Keep the views, so that `result` can go on to another method.
    flats, darks
        Frames without the object and without the beam: each a number, a frame or several. With them, `push` takes the
        camera's counts.
    """

    def __init__(
        self,
        A: Projector,
        filter: filters.Filter = "ram-lak",
        cutoff: float = 1.0,
        *,
        backlog: int | None = None,
        keep: bool = True,
        flats: Any = None,
        darks: Any = None,
    ) -> None:
        shape, views = binding_of(checked(A)).matrix.x_shape, A.projection_shape[0]
        self._given, self._A = A, holding(A, 4.0 * np.prod(shape))
        self._backend, self._keep = binding_of(self._A).backend, bool(keep)
        self._filter = {"filter": filter, "cutoff": cutoff}
        self._bands = list(Bands(self._A, filter, cutoff).of(slice(0, shape[0])))
        self._volume = self._backend.accumulator(shape)
        self._on_device = self._backend.here()
        default = int(np.clip(views * _BACKLOG, 2, 2 * _BATCH))
        backlog = default if backlog is None else checks.count("backlog", backlog)
        self._batch, self._slots = min(-(-backlog // 2), _BATCH), threading.Semaphore(backlog)
        self._lock, self._worker = threading.Lock(), ThreadPoolExecutor(1, "tomogpu-live")
        self._views: dict[int, Array] = {}
        self._waiting: deque[int] = deque()
        self._added = np.zeros(views, bool)
        self._failure: BaseException | None = None
        self._like: Any = None
        if flats is None and darks is not None:
            raise ValueError("darks need flats too; pass a number if the open beam is even")
        self._references = [
            None if frames is None else intensity.mean_reference(name, frames, A.geometry.detector_shape)
            for name, frames in (("flats", flats), ("darks", darks))
        ]
        self._repaired = 0
        self._has_looked = False

    @property
    def missing(self) -> np.ndarray:
        """The indices of the views that have not been pushed."""
        with self._lock:
            return np.setdiff1d(np.arange(len(self._added)), list(self._views))

    def push(self, view_index: int, projection: Any, timeout: float | None = None) -> None:
        """Add a view, ``(row, column)`` or ``(column,)``: counts if there are flats, and else line integrals.

        It is copied, so a buffer can be reused.

        If the backlog is full, this waits. After `timeout` seconds it raises ``TimeoutError``, and the view can be
        pushed again. No view is ever dropped.
        """
        view, A = checks.count("view_index", view_index, least=0), self._given
        if view >= len(self._added):
            raise ValueError(f"view_index must be below the geometry's {len(self._added)} views, not {view}")
        y = arrays.as_array(self._backend, "projection", projection)
        if y.shape != A.geometry.detector_shape:
            raise ValueError(f"view {view} has shape {y.shape}, but the detector has {A.geometry.detector_shape}")
        holder = self._backend if arrays.on_device(y) else backends.select("numpy")
        y, repaired = self._line_integrals(view, y)
        # On a GPU the check also waits for the copy, which the worker's stream would not.
        arrays.check_finite(holder, f"view {view}", y := holder.asarray(y).copy(), "index")
        if not self._slots.acquire(timeout=None if timeout is None else checks.between("timeout", timeout, 0)):
            raise TimeoutError(f"view {view} was not taken within {timeout} s, as the backlog is full; push it again")
        try:
            self._check()
            with self._lock:
                if view in self._views:
                    raise ValueError(f"view {view} was pushed before")
                self._worker.submit(self._add, view)
                self._views[view], self._like = y.reshape(binding_of(A).matrix.y_shape[1:]), y[:0].copy()
                self._waiting.append(view)
                self._repaired += repaired
        except BaseException:
            self._slots.release()
            raise

    def _line_integrals(self, view: int, given: Array) -> tuple[Array, int]:
        """Return them where the view lies, and how many pixels were repaired."""
        flat, dark = self._references
        if flat is None:
            if not self._has_looked:
                self._has_looked = True
                _check_logged(view, np.asarray(on_host("projection", given)))
            return given, 0
        views = views_of("projection", given.reshape(1, *flat.shape), stored=True)
        flat, dark = (None if frame is None else views.backend.asarray(frame) for frame in (flat[None], dark))
        try:
            y, repaired = intensity.converted(views, flat, dark, log=True)
        except intensity.BlankError as error:
            raise ValueError(f"view {view} is mostly no brighter than the darks, or the flats are not") from error
        return y.reshape(given.shape), repaired

    def preview(self) -> Any:
        """Return the volume from the views pushed so far, ``(z, y, x)`` or ``(y, x)``, scaled up to a whole scan."""
        return self._read(np.s_[:])[0].reshape(self._given.volume_shape)

    def slices(self, at: tuple[int, int, int] | None = None) -> tuple[Any, ...]:
        """Return `preview`'s three planes ``(y, x)``, ``(z, x)`` and ``(z, y)`` through a voxel, by default the middle.

        This is much cheaper than the volume. An image counts as one slice.
        """
        shape = self._volume.shape
        at = tuple(n // 2 for n in shape) if at is None else checks.per_axis("at", at, 3)
        z, y, x = (checks.count("each index in at", index, least=0) for index in at or ())
        if z >= shape[0] or y >= shape[1] or x >= shape[2]:
            raise ValueError(f"at must be a voxel (z, y, x) within {shape}, not {at!r}")
        return tuple(self._read(np.s_[z], np.s_[:, y], np.s_[:, :, x]))

    def result(
        self, method: str | Callable[..., Any] | None = None, *, incomplete: bool = False, **options: Any
    ) -> Any:
        """Return the finished volume, in attenuation per unit of length.

        A `method`, such as `tv` or ``"segment"``, is run with its `options` on the kept views instead. Missing
        views are an error, unless `incomplete` asks for a reconstruction from the others.
        """
        if len(missing := self.missing) and not (incomplete and len(missing) < len(self._added)):
            raise ValueError(
                f"{len(missing)} views are missing: {listed(missing)}; use preview(), or pass incomplete=True"
            )
        intensity.report_repairs(self._repaired, len(self._views) * math.prod(self._given.geometry.detector_shape))
        if method is None and not options and not len(missing):
            return self.preview()
        if not self._keep:
            raise ValueError("this needs the views, which were not kept; make the reconstruction with keep=True")
        known = method_of(method or "fbp")
        function = method if callable(method) else known.function
        with self._lock:
            views, kept = zip(*sorted(self._views.items()), strict=True)
        A = self._given.subset(views) if len(views) < len(self._added) else self._given
        y = self._stacked(kept) if arrays.on_device(self._like) else np.stack(kept)
        return function(A, y.reshape(A.projection_shape), **(self._filter if known.by_views else {}) | options)

    def _check(self) -> None:
        if self._failure:
            raise RuntimeError(f"the live reconstruction has failed: {self._failure}") from self._failure

    def _stacked(self, views: Any) -> Array:
        y = self._backend.xp.empty((len(views), *views[0].shape), np.float32)
        for k, view in enumerate(views):
            y[k] = self._backend.asarray(view)
        return y

    def _add(self, view: int) -> None:
        """On the worker: add a view, unless an earlier batch took it, and those that wait behind it."""
        if self._added[view]:
            return
        with self._lock:
            batch = np.sort([self._waiting.popleft() for _ in range(min(len(self._waiting), self._batch))])
        try:
            with self._on_device():
                y = self._stacked([self._views[k] for k in batch])
                for band in self._bands:
                    if len(own := np.flatnonzero(np.isin(batch, band.views))):
                        band.add(take_views(self._backend, y, own)[:, band.rows], batch[own], self._volume[band.slices])
        except Exception as error:
            self._failure = error
        self._added[batch] = True
        with self._lock:
            self._views.update({} if self._keep else dict.fromkeys(batch.tolist()))
        self._slots.release(len(batch))

    def _read(self, *parts: Any) -> list[Any]:
        """Return parts of the volume, once the views that were pushed before are in it."""

        def read() -> list[Any]:
            self._check()
            backend, mask, found = self._backend, binding_of(self._A).mask, []
            scale = np.float32(len(self._added) / (int(self._added.sum()) or 1))
            with self._on_device():
                for part in parts:
                    values = backend.asarray(own := self._volume[part])
                    values = values.copy() if backend.xp.may_share_memory(values, own) else values
                    if scale != 1 or mask is not None:
                        values *= scale if mask is None else scale * mask[part]
                    found.append(arrays.like(backend, values, self._like))
            return found

        return self._worker.submit(read).result()
