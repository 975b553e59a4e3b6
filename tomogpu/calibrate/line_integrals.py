"""Reading a scan as line integrals, a few views at a time. A pixel's value does not depend on what is read with it."""

from dataclasses import dataclass, replace

import numpy as np

from tomogpu.calibrate import logarithm
from tomogpu.calibrate.references import References
from tomogpu.common.messages import note, warn
from tomogpu.io.scan import Scan
from tomogpu.preprocess import intensity, marks, reference, shadows
from tomogpu.settings.cache import remembered

_PROBED_VIEWS = 12
_PROBED_ROWS = 64
# The gap between two modules is no taller. Beyond a taller one, the whole view is read.
_GAP_ROWS = 40


def _check_counts(counts: np.ndarray) -> None:
    """Warn of counts that met the end of their range."""
    if counts.dtype.kind not in "ui" or counts.shape[-1] < 3:
        return
    top = int(counts.max())
    bends = np.abs(np.diff(counts[..., :4096].astype(np.float32), 2))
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


def counts_of(scan: Scan, views: np.ndarray, rows: slice) -> np.ndarray:
    """Return ascending views of some rows as they are stored, ``(view, row, column)``."""
    frames = scan.projections
    step = max(np.diff(views), default=1)
    even = views[-1] - views[0] == step * (len(views) - 1)
    index = slice(int(views[0]), int(views[-1]) + 1, int(step)) if even else views
    return np.asarray(frames[index, rows]) if len(frames.shape) == 3 else np.asarray(frames[index, :])[:, None]


@dataclass(frozen=True, eq=False)
class Reader:
    """Applies the flats, the darks and the logarithm."""

    scan: Scan
    references: References
    rows: int
    lit: slice
    """The columns that get the beam."""
    log: bool = False
    vote: float = logarithm.SURE
    open_beam: float = 1.0
    shift: np.ndarray | None = None
    """What is taken from each view's line integrals."""
    first_mark: float = np.inf
    """Counts from this one on stand for gaps and faults of the detector."""

    def fields(self, views: np.ndarray, rows: slice) -> reference.Fields:
        """Return what turns the counts of some views and rows into line integrals."""
        shift = None if self.shift is None else self.shift[views]
        places = self.references.places(views) if len(self.references.groups) > 1 else None
        lit = self.lit.start, self.lit.stop
        flats, dark = self.references.fields(rows)
        return reference.Fields(flats, dark, places, shift, self.open_beam, self.log, lit, self.first_mark)

    def raw(self, views: np.ndarray, rows: slice) -> np.ndarray:
        """Return their line integrals, with NaN or infinity where a pixel has no value."""
        return reference.line_integrals(counts_of(self.scan, views, rows), self.fields(views, rows))

    def _bridged(self, view: int, rows: slice) -> np.ndarray:
        """Return some rows of a view without gaps; or, if it has no valid pixel, those of the nearest view that has."""
        wanted = np.arange(self.rows)[rows]
        for near in np.argsort(np.abs(np.arange(len(self.scan.projections)) - view), kind="stable"):
            for reach in (_GAP_ROWS, self.rows):
                around = slice(max(wanted[0] - reach, 0), min(wanted[-1] + reach + 1, self.rows))
                frame = self.raw(near[None], around)[0]
                valid = around.start + np.flatnonzero(np.isfinite(frame).any(axis=1))
                if len(valid) and (reach == self.rows or (valid[0] <= wanted[0] and wanted[-1] <= valid[-1])):
                    intensity.fill_gaps(frame)
                    return frame[wanted - around.start]
        raise LookupError("no view has a valid pixel")

    def read(self, views: np.ndarray, rows: slice) -> np.ndarray:
        """Return them without gaps, even where a whole row or view is lost."""
        y = self.raw(views, rows)
        y = reference.mend(y, counts := np.zeros(y.shape[:2], np.int32))
        for k in np.flatnonzero(counts.max(axis=1) == y.shape[2]):
            y[k] = self._bridged(views[k], rows)
        return y

    def corrections(self) -> dict[str, object]:
        """Return what is done beyond the plain formula."""
        done = dict(self.references.found)
        if self.shift is not None:
            done["subtracted"] = [round(float(end), 4) for end in (self.shift.min(), self.shift.max())]
        if self.lit != slice(0, self.scan.projections.shape[-1]):
            done["lit_columns"] = [self.lit.start, self.lit.stop]
        return done


def _takes_logarithm(stated: bool | None, vote: float) -> bool:
    log = vote > 0 if stated is None else stated
    if stated is None and abs(vote) < logarithm.SURE:
        taken = "intensities, and are logged; if they are line integrals, pass --no-log (else --log)"
        warn(
            "log-undecided",
            "log",
            "the views do not show clearly what they hold. They are taken as "
            + (taken if log else "line integrals; if they are intensities, pass --log (else --no-log)"),
        )
    elif stated and vote <= -logarithm.SURE:
        warn("log-contradicted", "log", "the views look like line integrals; if they are logged already, pass --no-log")
    else:
        note("the data are intensities, and are logged" if log else "the data are line integrals already")
    return log


def _lit_columns(reader: Reader, values: np.ndarray, rows: slice) -> slice:
    flats, dark = reader.references.fields(rows)
    beam = np.ones(1) if flats is None else flats[0] - (0 if dark is None else dark)
    intensity.fill_gaps(beam)
    lit = reader.lit if flats is None else shadows.lit_part(np.median(beam, axis=0))
    if lit == reader.lit:
        lit = shadows.lit_part(np.median(values.max(axis=0) * beam, axis=0))
    if lit != reader.lit:
        note(
            f"only the columns {lit.start} to {lit.stop - 1} get the beam; those in the shadow take the nearest "
            "one's value"
        )
    return lit


def _open_beam(values: np.ndarray) -> float:
    edge = max(values.shape[-1] // 40, 1)
    side = max(float(np.median(values[..., :edge])), float(np.median(values[..., -edge:])))
    if (brightest := float(np.quantile(values, 0.99))) <= 2:
        return 1.0
    level = side if side > 0.8 * brightest else brightest
    where = "the air at the detector's edge" if level == side else "the brightest pixels"
    note(f"there is no flat field, so the open beam is taken from {where}: {level:g}")
    return level


def _first_mark(scan: Scan, stored: np.ndarray, views: np.ndarray, rows: slice) -> float:
    """Return it from the `stored` counts of some views and rows. In 8 or 16 bits, hits reach the top too."""
    first = marks.first_mark(stored)
    if first >= 2**16 or stored.max() >= first:
        return first
    ends = stored if rows.step == 1 else counts_of(scan, np.unique(views[[0, -1]]), slice(None))
    return first if (ends >= first).all(axis=0).any() else np.inf


def _unmarked(counts: np.ndarray, first_mark: float) -> np.ndarray:
    """Return counts with the detector's marks filled in, for the guesses to go by."""
    if (measured := marks.without_marks(counts, first_mark)) is counts:
        return counts
    intensity.check_valid(int(np.isnan(measured).sum()), measured.size)
    intensity.fill_gaps(measured)
    return measured.astype(counts.dtype)


@remembered
def reader_of(scan: Scan, log: bool | None) -> Reader:
    """Return a scan's reader. What the file leaves open is decided from a few views."""
    shape = scan.projections.shape
    height = shape[1] if len(shape) == 3 else 1
    views = np.arange(0, shape[0], -(-shape[0] // _PROBED_VIEWS))
    rows = slice(None, None, -(-height // _PROBED_ROWS))
    stored = counts_of(scan, views, rows)
    first_mark = _first_mark(scan, stored, views, rows)
    counts = _unmarked(stored, first_mark)
    peaks = np.abs(np.nan_to_num(counts.reshape(len(counts), -1), posinf=0, neginf=0), dtype=float).mean(axis=1)
    views, counts = (part[peaks >= 0.1 * np.median(peaks[peaks >= np.median(peaks)])] for part in (views, counts))
    if log is None and scan.logged is not None:
        log = not scan.logged

    references = References(scan, rows, None if log is False else counts)
    reader = Reader(scan, references, height, slice(0, shape[-1]), first_mark=first_mark)
    values = reference.line_integrals(counts, reader.fields(views, rows))
    intensity.fill_gaps(values)
    values = np.nan_to_num(values, posinf=0, neginf=0)
    # Flats of 1 only fill their place in a file, and say nothing of the views.
    if not (references.groups and np.any(references.fields(rows)[0] != 1)):
        reader = replace(reader, vote=logarithm.vote(values, counts.dtype.kind in "ui"))
    _check_counts(counts)
    if _takes_logarithm(log, reader.vote):
        lit = _lit_columns(reader, values, rows)
        open_beam = 1.0 if references.groups else _open_beam(logarithm.lit_pixels(values))
        reader = replace(reader, log=True, lit=lit, open_beam=open_beam)
    y = reference.line_integrals(counts, reader.fields(views, rows))
    intensity.check_valid(int(np.count_nonzero(~np.isfinite(y))), y.size)
    return reader
