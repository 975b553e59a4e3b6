"""Which flats and darks are sound, and which flat belongs to each view."""

from typing import Any

import numpy as np

from tomogpu.common.messages import listed, note, warn
from tomogpu.io.scan import Scan
from tomogpu.iterative.noise import noise_level
from tomogpu.preprocess import intensity
from tomogpu.preprocess.marks import without_marks
from tomogpu.preprocess.reference import binned

# A flat is blank below this share of the brightest ones, and a dark is lit above that share of the beam.
_BLANK, _LIT = 0.3, 0.02
# A flat shows the sample if a part of it is darker than this share of the rest.
_SHADED = 0.85
# Noise alone may make a part darker by so many deviations.
_CHANCE = 4
# All flats are blank if they hold less than this share of the views' counts.
_NO_BEAM = 0.05
# A smaller change of the beam than this share is not worth the noise that following it adds.
_STEADY = 0.005


def _batches(frames: Any, chosen: np.ndarray, rows: slice) -> Any:
    for first in range(0, len(chosen), 4):
        some = chosen[first : first + 4]
        batch = np.asarray(frames[slice(some[0], some[-1] + 1) if np.ptp(some) < len(some) else some, rows])
        yield from map(without_marks, batch)


def _filled(frame: np.ndarray) -> np.ndarray:
    """Return a frame without gaps, which would pass for shadows; or zeros, if it has no value at all."""
    if np.isfinite(frame).all():
        return frame
    intensity.fill_gaps(frame := frame.astype(np.float32))
    return np.nan_to_num(frame, posinf=0, neginf=0)


def _profiles(frames: Any, rows: slice) -> np.ndarray:
    """Return the mean row of each frame, ``(frame, column)``."""
    if frames is None or not len(frames):
        return np.zeros((0, 1))
    images = map(_filled, _batches(frames, np.arange(len(frames)), rows))
    return np.array([np.atleast_2d(image).mean(axis=0, dtype=float) for image in images])


def _shaded(flats: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return which profiles of flats have a shadow that the brightest one of their time lacks."""
    shaded = np.zeros(len(flats), bool)
    width = max(flats.shape[1] // 16, 1)
    for own in (times == time for time in np.unique(times)):
        best = flats[own][flats[own].mean(axis=1).argmax()]
        blocks = binned(np.r_[[best], flats[own]], (1, width))
        if (lit := blocks[0] > max(0.5 * blocks[0].max(), 0)).any():
            ratios = blocks[1:, lit] / blocks[0, lit]
            noises = [noise_level((flat - best)[None], 0) / np.sqrt(width) for flat in flats[own]]
            slack = _CHANCE * np.array(noises) / blocks[0, lit].mean()
            shaded[own] = ratios.min(axis=1) + slack < _SHADED * np.minimum(ratios.max(axis=1), 1)
    return shaded


class References:
    """`counts` are some views of the `rows` from which the references are judged; None leaves them unjudged."""

    def __init__(self, scan: Scan, rows: slice, counts: np.ndarray | None) -> None:
        self._flats, self._darks, self._views = scan.flats, scan.darks, len(scan.projections)
        flats, self.darks = (np.arange(0 if frames is None else len(frames)) for frames in (scan.flats, scan.darks))
        self._means: tuple[Any, Any] | None = None
        self.found: dict[str, Any] = {}
        """What departs from the plain mean of all frames."""
        self.groups = [flats] if len(flats) else []
        self._at = np.zeros(1)
        if counts is not None:
            at = np.asarray(scan.context.flats_at if np.shape(scan.context.flats_at) == flats.shape else 0 * flats)
            self._leave_out_faulty(_profiles(scan.flats, rows), _profiles(scan.darks, rows).mean(axis=1), counts, at)
            if self.groups:
                self._group(at, rows)

    def _leave_out_faulty(self, profiles: np.ndarray, darks: np.ndarray, counts: np.ndarray, at: np.ndarray) -> None:
        flats = profiles.mean(axis=1)
        views = np.nan_to_num(counts.view(np.uint8) if counts.dtype == bool else counts, posinf=0, neginf=0)
        bright, written = float(np.quantile(views, 0.95)), darks[darks != 0]
        floor = darks.min() if len(darks) else 0
        if len(written) and written.min() < 0.5 * bright:
            floor = written.min()
        if (
            len(flats)
            and len(darks)
            and flats.max() < 0.5 * darks.min()
            and darks.min() > 0.5 * bright
            and flats.max() > 1
        ):
            raise intensity.BlankError(
                "the darks are brighter than the flats; check that the flats and darks are not swapped"
            )
        if counts.dtype.kind == "f" and 0.5 < bright < 2 and flats.max(initial=0) > 100:
            raise intensity.BlankError(
                f"the views read {bright:.2g} and the flats {flats.max():.0f}, so the views are corrected already; "
                "pass --flats 1 --darks 0, or --no-log for line integrals"
            )
        beam = max(bright, flats.max(initial=0))
        bad = {"darks": (darks > floor + _LIT * (beam - floor)) | ((darks == 0) & (floor > 0))}
        if len(darks) and floor > np.quantile(views, 0.25) > 0:  # a quarter of the pixels would be below it
            bad["darks"][:], floor = True, 0
        top = np.quantile(flats, 0.9, method="higher") if len(flats) else 0
        bad["flats"] = (flats - floor < _BLANK * (top - floor)) | (top - floor <= _NO_BEAM * (bright - floor))
        bad["flats"] |= _shaded(profiles - floor, at)
        for role, fault in (
            ("flats", "are blank, show the sample or were never written"),
            ("darks", "are lit or were never written"),
        ):
            if bad[role].any():
                self.found[f"{role}_left_out"] = (which := np.flatnonzero(bad[role])).tolist()
                named = (
                    f"all {role}" if bad[role].all() else f"of {len(bad[role])} {role}, those numbered {listed(which)}"
                )
                warn("references-left-out", role, f"{named} {fault}, and are left out; --{role} ({role}=) gives others")
        self.darks = np.flatnonzero(~bad["darks"])
        self.groups = [] if bad["flats"].all() else [np.flatnonzero(~bad["flats"])]

    def _group(self, at: np.ndarray, rows: slice) -> None:
        """Keep the flats of different times apart, if the beam changed between them."""
        (together,), times = self.groups, np.unique(at[self.groups[0]])
        if len(times) < 2:
            return
        self.groups = [together[at[together] == time] for time in times]
        flats, dark = self.fields(rows)
        beams = np.nan_to_num(np.subtract(flats, 0 if dark is None else dark))
        changes = (beams - beams.mean(axis=0)) / (beams.mean() or 1)
        block = min(8, changes.shape[1]), min(8, changes.shape[2])
        noise = np.diff(changes).std() / np.sqrt(2 * np.prod(block)) if changes.shape[2] > 1 else 0
        if np.sqrt(np.mean(binned(changes, block) ** 2)) > max(_STEADY, 2 * noise):
            self._at, self.found["flats_at"] = times - 0.5, times.tolist()
            note(f"the beam changed between the {len(times)} sets of flats, so each view's flat is interpolated")
        else:
            self.groups, self._means = [together], None

    def _mean(self, frames: Any, chosen: np.ndarray) -> np.ndarray:
        return np.atleast_2d(intensity.mean_frame(_batches(frames, chosen, slice(None))))

    def fields(self, rows: slice) -> tuple[Any, Any]:
        """Return the mean flat of each group, ``(group, row, column)``, and the mean dark, for some rows; or None."""
        if self._means is None:
            flats = np.array([self._mean(self._flats, group) for group in self.groups]) if self.groups else None
            self._means = flats, _filled(self._mean(self._darks, self.darks)) if len(self.darks) else None
        flats, dark = self._means
        return None if flats is None else flats[:, rows], None if dark is None else dark[rows]

    def places(self, views: np.ndarray) -> np.ndarray:
        """Return where each view lies among the groups: 1.25 takes three quarters of the second's flat."""
        return np.interp(views, self._at, np.arange(len(self._at)))

    def monitored(self, monitor: Any) -> np.ndarray | None:
        """Return what a change of the beam adds to each view's line integrals, if a monitor shows one."""
        readings, views = np.asarray(() if monitor is None else monitor, float), self._views
        if len(readings) not in (views, views + (0 if self._flats is None else len(self._flats))):
            return None
        own = readings[:views]
        sound = np.isfinite(own) & (own > 0)
        if sound.mean() < 0.5:
            return None
        own = np.interp(np.arange(views), np.flatnonzero(sound), own[sound])
        at_flats = [readings[views + group].mean() for group in self.groups] if len(readings) > views else []
        if not at_flats or not min(at_flats) > 0:
            at_flats = np.interp(self._at, np.arange(views), own).tolist() if self.groups else [own.mean()]
        added = np.log(np.interp(self.places(np.arange(views)), np.arange(len(at_flats)), at_flats) / own)
        return added if np.abs(added).max() > 2 * _STEADY else None
