"""Reconstruction while the views arrive."""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from tomogpu import backends
from tomogpu.analytic import filters
from tomogpu.analytic.algorithms import resolved
from tomogpu.backends import Array, arrays
from tomogpu.calibrate import logarithm
from tomogpu.calibrate.references import References
from tomogpu.common import checks
from tomogpu.common.messages import listed, warn
from tomogpu.io.scan import Scan
from tomogpu.methods import method_of
from tomogpu.operators.projector import Projector, checked
from tomogpu.preprocess import intensity
from tomogpu.preprocess.placement import on_host, views_of
from tomogpu.run.running_sum import RunningSum


def _check_logged(view: int, values: np.ndarray) -> None:
    frame = values.reshape(1, -1, values.shape[-1])
    is_lit = np.isfinite(frame).all() and frame.shape[2] >= 4 and np.quantile(frame, 0.05) > 0
    if is_lit and logarithm.vote(frame, values.dtype.kind in "ui") >= logarithm.SURE:
        text = f"view {view} looks like intensities, but is taken for line integrals; pass flats= and darks= for counts"
        warn("log-contradicted", "flats", text)


def _references(flats: Any, darks: Any, shape: tuple[int, ...]) -> list[np.ndarray | None]:
    """Return the mean flat and dark. Of several frames, the faulty ones are left out, as a run does."""
    given = {"flats": flats} if darks is None else {"flats": flats, "darks": darks}
    means = {name: intensity.mean_reference(name, frames, shape) for name, frames in given.items()}
    stacks: dict[str, Any] = {}
    for name, frames in given.items():
        is_stack = np.ndim(frames) == len(shape) + 1
        stacks[name] = np.reshape(on_host(name, frames), (-1, *means[name].shape)) if is_stack else means[name][None]
    if max(map(len, stacks.values())) > 1:
        brightest = np.nan_to_num(stacks["flats"]).max(axis=0, keepdims=True)
        judged = References(Scan(projections=brightest, **stacks), slice(None), brightest)
        flats_kept = judged.groups[0] if judged.groups else np.empty(0, int)
        for name, kept in (("flats", flats_kept), ("darks", judged.darks)):
            if len(kept):
                means[name] = intensity.mean_reference(name, stacks[name][kept], means[name].shape)
    return [means["flats"], means.get("darks")]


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
        How many views may wait before `push` does; half as many are summed at a time. The default is a sixteenth of
        the scan, from 2 to 64. For the tiled algorithm it is a quarter, and for the Fourier algorithm two thirds.
    keep
        Keep the views, so that `result` can go on to another method.
    flats, darks
        Frames without the object and without the beam: each a number, a frame or several. With them, `push` takes the
        camera's counts.
    algorithm
        As for `fbp`. All but the direct one wait for a batch of views. A look at the volume makes them sum what has
        come, which is costly, so look seldom.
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
        algorithm: str = "direct",
    ) -> None:
        self._A = checked(A)
        algorithm = resolved(algorithm, A.geometry, A.grid, A.backend)
        self._options = {"filter": filter, "cutoff": cutoff, "algorithm": algorithm}
        backlog = None if backlog is None else checks.count("backlog", backlog)
        self._sum = RunningSum(A, filter, cutoff, algorithm, backlog)
        self._backend = self._sum.backend
        self._keep = bool(keep)
        self._views: dict[int, Array] = {}
        self._lock = threading.Lock()
        self._like: Any = None
        if flats is None and darks is not None:
            raise ValueError("darks need flats too; pass a number if the open beam is even")
        self._references = [None, None] if flats is None else _references(flats, darks, A.geometry.detector_shape)
        self._repaired = 0
        self._has_looked = False

    @property
    def missing(self) -> np.ndarray:
        """The indices of the views that have not been pushed."""
        with self._lock:
            return np.setdiff1d(np.arange(self._A.projection_shape[0]), list(self._views))

    def push(self, view_index: int, projection: Any, timeout: float | None = None) -> None:
        """Add a view, ``(row, column)`` or ``(column,)``: counts if there are flats, and else line integrals.

        It is copied, so a buffer can be reused.

        If the backlog is full, this waits. After `timeout` seconds it raises ``TimeoutError``, and the view can be
        pushed again. No view is ever dropped.
        """
        view, A = checks.count("view_index", view_index, least=0), self._A
        if view >= (count := A.projection_shape[0]):
            raise ValueError(f"view_index must be below the geometry's {count} views, not {view}")
        y = arrays.as_array(self._backend, "projection", projection)
        if y.shape != A.geometry.detector_shape:
            raise ValueError(f"view {view} has shape {y.shape}, but the detector has {A.geometry.detector_shape}")
        holder = self._backend if arrays.on_device(y) else backends.select("numpy")
        y, repaired = self._line_integrals(view, y)
        # On a GPU the check also waits for the copy, which the worker's stream would not.
        arrays.check_finite(holder, f"view {view}", y := holder.asarray(y).copy(), "index")
        timeout = None if timeout is None else checks.between("timeout", timeout, 0)
        self._sum.push(view, y, timeout)
        with self._lock:
            self._like = y[:0].copy()
            self._repaired += repaired
            self._views[view] = y if self._keep else None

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
        return self._read(np.s_[:])[0].reshape(self._A.volume_shape)

    def slices(self, at: tuple[int, int, int] | None = None) -> tuple[Any, ...]:
        """Return `preview`'s three planes ``(y, x)``, ``(z, x)`` and ``(z, y)`` through a voxel, by default the middle.

        This is much cheaper than the volume. An image counts as one slice.
        """
        shape = self._sum.shape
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
        missing = self.missing
        count = self._A.projection_shape[0]
        if len(missing) and not (incomplete and len(missing) < count):
            raise ValueError(
                f"{len(missing)} views are missing: {listed(missing)}; use preview(), or pass incomplete=True"
            )
        intensity.report_repairs(self._repaired, (count - len(missing)) * math.prod(self._A.geometry.detector_shape))
        if method is None and not options and not len(missing):
            return self.preview()
        if not self._keep:
            raise ValueError("this needs the views, which were not kept; make the reconstruction with keep=True")
        known = method_of(method or "fbp")
        function = method if callable(method) else known.function
        with self._lock:
            views, kept = zip(*sorted(self._views.items()), strict=True)
        A = self._A.subset(views) if len(views) < count else self._A
        y = self._sum.stacked(kept) if arrays.on_device(self._like) else np.stack(kept)
        return function(A, y.reshape(A.projection_shape), **(self._options if known.by_views else {}) | options)

    def _read(self, *parts: Any) -> list[Any]:
        return self._sum.read(parts, self._like)
