"""Reading a scan as line integrals, a few views at a time. A pixel's value does not depend on what is read with it."""

from typing import Any

import numpy as np

from tomogpu.common import checks
from tomogpu.common.messages import notes
from tomogpu.io.scan import Scan
from tomogpu.preprocess import intensity

_BATCH, _PROBED_VIEWS, _PROBED_ROWS = 2**18, 12, 64
_ALL = slice(None)


class Reader:
    """Applies the flats, the darks and the logarithm. What the file leaves open is decided once, from a few views."""

    def __init__(self, scan: Scan, log: bool | None) -> None:
        self.scan, self._open_beam = scan, 1.0
        self._log = log if log is not None else None if scan.logged is None else not scan.logged
        self._references: dict[tuple[Any, ...], list[np.ndarray | None]] = {}
        shape = scan.projections.shape
        self._rows = shape[1] if len(shape) == 3 else 1
        rows = slice(None, None, -(-self._rows // _PROBED_ROWS))
        counts = np.asarray(scan.projections[:: -(-shape[0] // _PROBED_VIEWS), rows])
        if scan.flats is None and self._log is not False:
            self._probe(np.nan_to_num(intensity.transmission(counts, *self._fields(rows)), posinf=0, neginf=0))
        intensity.check_valid(self._converted(counts, rows))
        notes.info("the data are intensities, and are logged" if self._log else "the data are line integrals already")
        self.guessed = scan.flats is None and log is not False and scan.logged is not True
        """Whether other views might have led to other decisions."""

    def _probe(self, values: np.ndarray) -> None:
        edge = max(values.shape[-1] // 40, 1)
        sides = float(np.median(values[..., :edge])), float(np.median(values[..., -edge:]))
        if self._log is None:
            self._log = max(sides) > values.mean() > 0
        elif max(sides) < values.mean() / 1.5:
            checks.warn("the views are darker at their edges than within; if they are logged already, pass --no-log")
        brightest = float(np.quantile(values, 0.99))
        if self._log and brightest > 2:
            air = max(sides) > 0.8 * brightest
            self._open_beam = max(sides) if air else brightest
            where = "the air at the detector's edge" if air else "the brightest pixels"
            notes.info(f"there is no flat field, so the open beam is taken from {where}: {self._open_beam:g}")

    def _fields(self, rows: slice) -> list[np.ndarray | None]:
        """Return the mean flat and dark of some rows. The latest few are kept."""

        def mean(frames: Any) -> np.ndarray:
            batches = (np.asarray(frames[k : k + 4, rows]) for k in range(0, len(frames), 4))
            return intensity.mean_frame(frame for batch in batches for frame in batch)

        key = rows.start, rows.stop, rows.step
        if (fields := self._references.get(key)) is None:
            fields = [None if frames is None else mean(frames) for frames in (self.scan.flats, self.scan.darks)]
            self._references = dict(list(self._references.items())[-1:]) | {key: fields}
        return fields

    def _converted(self, counts: np.ndarray, rows: slice) -> np.ndarray:
        y = intensity.transmission(counts, *self._fields(rows))
        if self._log:
            if self._open_beam != 1:
                y /= np.float32(self._open_beam)
            intensity.negative_log(y)
        return y

    def _raw(self, views: np.ndarray, rows: slice) -> np.ndarray:
        """Return ``(view, row, column)``, with NaN or infinity where a pixel has no value."""
        frames, step = self.scan.projections, max(np.diff(views), default=1)
        rows = rows if len(frames.shape) == 3 else _ALL
        even = views[-1] - views[0] == step * (len(views) - 1)
        counts = np.asarray(frames[slice(int(views[0]), int(views[-1]) + 1, int(step)) if even else views, rows])
        return self._converted(counts, rows).reshape(len(views), -1, frames.shape[-1])

    def _mended(self, view: int) -> np.ndarray:
        """Return a whole view without gaps; or, if it has no valid pixel, the nearest view that has."""
        nearest = np.argsort(np.abs(np.arange(len(self.scan.projections)) - view), kind="stable")
        for near in nearest:
            if np.isfinite(frame := self._raw(near[None], _ALL)[0]).any():
                intensity.fill_gaps(frame)
                return frame
        raise LookupError("no view has a valid pixel")

    def read(self, views: np.ndarray, rows: slice, repairs: np.ndarray | None = None) -> np.ndarray:
        """Return ascending views of some rows. The count of repaired pixels in each row is added to `repairs`."""
        y = self._raw(views, rows)
        if not np.isfinite(y).all():
            bad = ~np.isfinite(y)
            if repairs is not None:
                repairs[rows] += bad.sum(axis=(0, 2))
            intensity.interpolate_rows(y, bad)
            for k in np.flatnonzero(bad.all(axis=2).any(axis=1)):
                y[k] = self._mended(views[k])[rows]
        return y

    def mean_sinogram(self, rows: slice) -> np.ndarray:
        """Return the mean of some rows, in all views."""
        count, *_, columns = self.scan.projections.shape
        height = len(range(self._rows)[rows])
        batches = np.array_split(np.arange(count), min(-(-count * height * columns // _BATCH), count))
        return np.concatenate([self.read(views, rows).mean(axis=1) for views in batches])
