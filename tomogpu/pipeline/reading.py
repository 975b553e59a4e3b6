"""Reading a scan as line integrals, a few views at a time."""

import logging

import numpy as np

from tomogpu import _checks
from tomogpu.io.scan import Scan
from tomogpu.preprocess import intensity
from tomogpu.preprocess.defects import remove_outliers
from tomogpu.preprocess.detector import block_means

notes = logging.getLogger("tomogpu")
_BATCH, _PROBED_VIEWS = 2**24, 12


class Reader:
    """Applies the flats, the darks and the logarithm. What the file leaves open is decided once, from a few views."""

    def __init__(self, scan: Scan, log: bool | None) -> None:
        self._scan, self._open_beam, self.repaired, self.pixels = scan, 1.0, 0, 0
        self._log = log if log is not None else None if scan.logged is None else not scan.logged
        if scan.flats is None and self._log is not False:
            self._probe()
        notes.info("the data are intensities, and are logged" if self._log else "the data are line integrals already")

    def _probe(self) -> None:
        views = len(self._scan.projections)
        counts = np.asarray(self._scan.projections[:: -(-views // _PROBED_VIEWS)])
        darks = None if self._scan.darks is None else intensity.mean_frame(np.asarray(self._scan.darks))
        values = np.nan_to_num(intensity.transmission(counts, None, darks), posinf=0, neginf=0)
        edge = max(values.shape[-1] // 40, 1)
        sides = float(np.median(values[..., :edge])), float(np.median(values[..., -edge:]))
        if self._log is None:
            self._log = max(sides) > values.mean() > 0
        elif max(sides) < values.mean() / 1.5:
            _checks.warn("the views are darker at their edges than within; if they are logged already, pass --no-log")
        brightest = float(np.quantile(values, 0.99))
        if self._log and brightest > 2:
            air = max(sides) > 0.8 * brightest
            self._open_beam = max(sides) if air else brightest
            where = "the air at the detector's edge" if air else "the brightest pixels"
            notes.info(f"there is no flat field, so the open beam is taken from {where}: {self._open_beam:g}")

    def read(self, views: range, rows: slice, factors: tuple[int, int] = (1, 1), outliers: bool = False) -> np.ndarray:
        """Return some views and rows, binned by `factors`."""
        scan, out = self._scan, None
        flat, dark = (
            None if f is None else intensity.mean_frame(np.asarray(f[:, rows])) for f in (scan.flats, scan.darks)
        )
        size = len(range(scan.projections.shape[1])[rows]) * int(np.prod(scan.projections.shape[2:]))
        for part in np.array_split(np.arange(len(views)), -(-len(views) // max(_BATCH // size, 2))):
            some = views[part[0] : part[-1] + 1]
            y = intensity.transmission(
                np.asarray(scan.projections[some.start : some.stop : some.step, rows]), flat, dark
            )
            if self._log:
                y /= np.float32(self._open_beam)
                intensity.negative_log(y)
            self.repaired, self.pixels = self.repaired + intensity.repair(y), self.pixels + y.size
            y = remove_outliers(y) if outliers else y
            y = y if factors == (1, 1) else block_means(y, factors)
            out = np.empty((len(views), *y.shape[1:]), np.float32) if out is None else out
            out[part] = y
        assert out is not None
        return out

    def mean_sinogram(self, rows: slice) -> np.ndarray:
        """Return the mean of some rows, in all views. Its repairs are not counted."""
        counted, shape = (self.repaired, self.pixels), self._scan.projections.shape
        factors = (len(range(shape[1])[rows]) if len(shape) == 3 else 1, 1)
        y = self.read(range(shape[0]), rows, factors)
        self.repaired, self.pixels = counted
        return y.reshape(len(y), -1)
