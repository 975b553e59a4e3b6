"""Reading a scan as line integrals, a few views at a time. A pixel's value does not depend on what is read with it."""

from typing import Any

import numpy as np

from tomogpu.calibrate import logarithm
from tomogpu.calibrate.references import References
from tomogpu.common.messages import note, warn
from tomogpu.io.scan import Scan
from tomogpu.preprocess import intensity, reference
from tomogpu.preprocess.shadows import lit_part

_PROBED_VIEWS, _PROBED_ROWS = 12, 64
_ALL = slice(None)


def _check_counts(counts: np.ndarray) -> None:
    """Warn of counts that met the end of their range."""
    if counts.dtype.kind not in "ui" or counts.shape[-1] < 3:
        return
    top, bends = int(counts.max()), np.abs(np.diff(counts[..., :4096].astype(np.float32), 2))
    if counts.dtype.kind == "i" and np.mean(bends > 1.5 * np.iinfo(counts.dtype).max) > 0.001:
        warn(
            "counts-wrapped",
            None,
            "the views jump between the ends of their signed type; unsigned counts may have been stored in it",
        )
    full = top > 1000 and 2 ** top.bit_length() - top <= 1 + top // 1000 and (share := np.mean(counts == top)) > 0.01
    if full and bends.any() and np.median(bends[bends > 0]) > 0.002 * top:  # without noise, it is a drawing's white
        warn(
            "counts-saturated",
            None,
            f"{share:.0%} of the pixels are saturated at {top}, so the attenuations come out too low",
        )


class Reader:
    """Applies the flats, the darks and the logarithm. What the file leaves open is decided once, from a few views."""

    def __init__(self, scan: Scan, log: bool | None) -> None:
        shape, self.scan, self.open_beam = scan.projections.shape, scan, 1.0
        self.rows, self.lit = shape[1] if len(shape) == 3 else 1, slice(0, shape[-1])
        self.shift: np.ndarray | None = None
        """What is taken from each view's line integrals."""
        views, rows = (
            np.arange(0, shape[0], -(-shape[0] // _PROBED_VIEWS)),
            slice(None, None, -(-self.rows // _PROBED_ROWS)),
        )
        counts, self.log = self.counts(views, rows), False
        peaks = np.abs(np.nan_to_num(counts.reshape(len(counts), -1), posinf=0, neginf=0), dtype=float).mean(axis=1)
        views, counts = (part[peaks >= 0.1 * np.median(peaks[peaks >= np.median(peaks)])] for part in (views, counts))
        log = log if log is not None else None if scan.logged is None else not scan.logged
        self.references = references = References(scan, rows, None if log is False else counts)
        values = np.nan_to_num(reference.line_integrals(counts, self.fields(views, rows)), posinf=0, neginf=0)
        # Flats of 1 only fill their place in a file, and say nothing of the views.
        measured = references.groups and np.any(references.fields(rows)[0] != 1)
        self.vote = logarithm.SURE if measured else logarithm.vote(values, counts.dtype.kind in "ui")
        _check_counts(counts)
        self.log = self.vote > 0 if log is None else log
        if log is None and abs(self.vote) < logarithm.SURE:
            taken = "intensities, and are logged; if they are line integrals, pass --no-log (else --log)"
            warn(
                "log-undecided",
                "log",
                "the views do not show clearly what they hold. They are taken as "
                + (taken if self.log else "line integrals; if they are intensities, pass --log (else --no-log)"),
            )
        elif log and self.vote <= -logarithm.SURE:
            warn(
                "log-contradicted",
                "log",
                "the views look like line integrals; if they are logged already, pass --no-log",
            )
        else:
            note("the data are intensities, and are logged" if self.log else "the data are line integrals already")
        if self.log:
            self._find_shadows(values, rows)
        if self.log and not references.groups:
            self._find_open_beam(logarithm.lit_pixels(values))
        y = reference.line_integrals(counts, self.fields(views, rows))
        intensity.check_valid(int(np.count_nonzero(~np.isfinite(y))), y.size)

    def _find_shadows(self, values: np.ndarray, rows: slice) -> None:
        flats, dark = self.references.fields(rows)
        beam = 1 if flats is None else flats[0] - (0 if dark is None else dark)
        lit = lit_part(np.median(values.max(axis=0) * beam, axis=0))
        lit = (
            lit_part(np.median(beam, axis=0))
            if flats is not None and lit_part(np.median(beam, axis=0)) != self.lit
            else lit
        )
        if lit != self.lit:
            self.lit = lit
            note(
                f"only the columns {lit.start} to {lit.stop - 1} get the beam; those in the shadow take the nearest "
                "one's value"
            )

    def _find_open_beam(self, values: np.ndarray) -> None:
        edge = max(values.shape[-1] // 40, 1)
        side = max(float(np.median(values[..., :edge])), float(np.median(values[..., -edge:])))
        if (brightest := float(np.quantile(values, 0.99))) > 2:
            air = side > 0.8 * brightest
            self.open_beam = side if air else brightest
            where = "the air at the detector's edge" if air else "the brightest pixels"
            note(f"there is no flat field, so the open beam is taken from {where}: {self.open_beam:g}")

    def fields(self, views: np.ndarray, rows: slice) -> reference.Fields:
        """Return what turns the counts of some views and rows into line integrals."""
        references, shift = self.references, None if self.shift is None else self.shift[views]
        places, lit = references.places(views) if len(references.groups) > 1 else None, (self.lit.start, self.lit.stop)
        return reference.Fields(*references.fields(rows), places, shift, self.open_beam, self.log, lit)

    def counts(self, views: np.ndarray, rows: slice) -> np.ndarray:
        """Return ascending views of some rows as they are stored, ``(view, row, column)``."""
        frames, step = self.scan.projections, max(np.diff(views), default=1)
        even = views[-1] - views[0] == step * (len(views) - 1)
        index = slice(int(views[0]), int(views[-1]) + 1, int(step)) if even else views
        return np.asarray(frames[index, rows]) if len(frames.shape) == 3 else np.asarray(frames[index, :])[:, None]

    def raw(self, views: np.ndarray, rows: slice) -> np.ndarray:
        """Return their line integrals, with NaN or infinity where a pixel has no value."""
        return reference.line_integrals(self.counts(views, rows), self.fields(views, rows))

    def _mended(self, view: int) -> np.ndarray:
        """Return a whole view without gaps; or, if it has no valid pixel, the nearest view that has."""
        nearest = np.argsort(np.abs(np.arange(len(self.scan.projections)) - view), kind="stable")
        for near in nearest:
            if np.isfinite(frame := self.raw(near[None], _ALL)[0]).any():
                intensity.fill_gaps(frame)
                return frame
        raise LookupError("no view has a valid pixel")

    def read(self, views: np.ndarray, rows: slice) -> np.ndarray:
        """Return them without gaps, even where a whole row or view is lost."""
        y = self.raw(views, rows)
        y = reference.mend(y, counts := np.zeros(y.shape[:2], np.int32))
        for k in np.flatnonzero(counts.max(axis=1) == y.shape[2]):
            y[k] = self._mended(views[k])[rows]
        return y

    def corrections(self) -> dict[str, Any]:
        """Return what is done beyond the plain formula."""
        shadowed = self.lit != slice(0, self.scan.projections.shape[-1])
        shifted = (
            {} if self.shift is None else {"subtracted": [round(float(f(self.shift)), 4) for f in (np.min, np.max)]}
        )
        return self.references.found | shifted | ({"lit_columns": [self.lit.start, self.lit.stop]} if shadowed else {})
