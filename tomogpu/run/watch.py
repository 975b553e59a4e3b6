"""Reconstructing a scan while its frames arrive."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomogpu.calibrate.estimators import calibrate
from tomogpu.calibrate.source import given_files, open_source
from tomogpu.common import events, messages
from tomogpu.io import formats, lazy, tiff
from tomogpu.io.outputs import Outputs
from tomogpu.io.scan import Scan
from tomogpu.preprocess.intensity import BlankError
from tomogpu.run.executor import solve
from tomogpu.run.feed import Feed
from tomogpu.run.growing import Growing
from tomogpu.run.incoming import Incoming, log_in
from tomogpu.run.live_run import LiveRun
from tomogpu.run.planning import plan
from tomogpu.run.problem import prepare
from tomogpu.run.stream import Stream, channel_in
from tomogpu.run.targets import check_targets, spare
from tomogpu.settings.recipe import Recipe

# The seconds between two looks; or so many times as long as one took, as in a folder of many files.
_POLL, _REST = 0.1, 3
# So many views that are mostly blank are an error.
_BLANK = 12
# The most seconds to wait for a frame that later ones have overtaken, for a writer to close, or for a lost connection.
_GRACE = 30.0


class _Watcher:
    """Takes a feed's views into a live reconstruction."""

    def __init__(self, feed: Feed, recipe: Recipe, refresh: float) -> None:
        self._feed = feed
        self._recipe = recipe
        self._refresh = refresh
        self._identity = feed.identity
        self._drawn = -math.inf, 0
        self.live: LiveRun | None = None
        self.start_anew()

    def start_anew(self) -> None:
        """Forget the views that were taken."""
        if self.live:
            self.live.close()
        self.live = None
        self.taken: set[int] = set()
        self._stamps: dict[object, object] = {}

    def _started(self) -> LiveRun | None:
        """Return None while the few views so far are too few to go by, or blank, as behind a closed shutter."""
        feed = self._feed
        if feed.count is None or len(feed.views) < min(feed.count, 2):
            return None
        try:
            return LiveRun(feed.scan(feed.views), self._recipe, feed.count)
        except BlankError:
            if len(feed.views) >= min(feed.count, _BLANK):
                raise
            return None

    def take(self) -> bool:
        """Take the new views, for as long as a picture stands. Say whether there were any."""
        feed = self._feed
        if feed.identity != self._identity:
            self._identity = feed.identity
            self.start_anew()
        before, begun = len(self.taken), time.monotonic()
        new = sorted(set(feed.views) - self.taken)
        while new:
            try:
                self.live = self.live or self._started()
                if not self.live:
                    break
                views, new = new[: self.live.at_once], new[self.live.at_once :]
                self.live.push(views, feed.scan(views))
            except (ValueError, OSError):
                if not feed.changed():
                    raise
                break
            # The references count as they were at the first view, as the live volume has no others.
            references = feed.stamps([]) if self.taken else {}
            self._stamps |= {key: stamp for key, stamp in feed.stamps(views).items() if key not in references}
            self.taken.update(views)
            if time.monotonic() - begun >= self._refresh:
                break
        return len(self.taken) > before

    @property
    def ends_soon(self) -> bool:
        """Whether no more views are to come than came since the last picture."""
        shown = self._drawn[1]
        return shown > 0 and (self._feed.count or 0) - len(self.taken) <= len(self.taken) - shown

    def draw(self) -> None:
        """Renew the picture, if that is due. Near the end it waits longer, so as not to hold up the volume."""
        when, shown = self._drawn
        is_due = time.monotonic() - when >= self._refresh * (2 if self.ends_soon else 1)
        if self.live and self._recipe.preview and is_due and len(self.taken) not in (shown, self._feed.count):
            self.live.draw(self._recipe.preview)
            self._drawn = time.monotonic(), len(self.taken)

    @property
    def is_current(self) -> bool:
        """Whether it has taken every view, and nothing has changed since."""
        feed = self._feed
        is_same = feed.identity == self._identity
        return is_same and len(self.taken) == feed.count and self._stamps == feed.stamps(self.taken)


def _count(recipe: Recipe, frames: int | None, logged: float | None) -> int | None:
    """Return how many views will come, if that is told."""
    angles = recipe.inherited.get("angles") if recipe.angles is None and not logged else recipe.angles
    listed = None if angles is None or isinstance(angles, str) else len(angles)
    if frames and listed and frames != listed:
        raise ValueError(f"--frames is {frames}, but there are {listed} angles")
    return int(frames or listed or logged or 0) or None


def _feed(recipe: Recipe, name: str, frames: int | None, first: int | None) -> Feed:
    assert recipe.out
    given = given_files(recipe)
    path = Path(name)
    channel = channel_in(name)
    is_file = not (channel or path.is_dir())
    if is_file and formats.suffix_of(path) not in formats.suffixes_read_as("HDF5"):
        raise NotADirectoryError(f"{path} is no folder, and no HDF5 file")
    if recipe.dataset and not is_file:
        raise ValueError("--dataset names an array in an HDF5 file, which is not what is watched")
    out = recipe.out.resolve()
    if out == path.resolve() or (out.parent == path.resolve() and out.suffix.lower() in tiff.SUFFIXES):
        raise ValueError(f"cannot write {recipe.out}: it would lie among the scan's own frames")
    log = log_in(path) if path.is_dir() else None
    count = _count(recipe, frames, log.count if log else None)
    check_targets([*given, *((log.log.path, *log.files, *log.frames().values()) if log else ())], recipe)
    needs_angles = recipe.angles is None and "angles" not in recipe.inherited
    if is_file:
        return Growing(path, recipe.dataset, count, recipe.angles is None)
    if count is None or (channel and needs_angles):
        raise ValueError("nothing says which views will come; pass --angles FILE, or --angles 0:180 with --frames N")
    if channel:
        return Stream(channel, count, first, recipe.out.parent)
    return Incoming(path, count, first, log, {file.resolve() for file in given}, needs_angles)


def _follow(feed: Feed, watcher: _Watcher, recipe: Recipe, timeout: float) -> None:
    """Return when the scan is whole, or nothing more comes."""
    arrived, seen, shown = time.monotonic(), 0, 0
    with messages.bar("watch", feed.count, "view", recipe.progress) as advance:
        while True:
            begun = time.monotonic()
            feed.look()
            looked = time.monotonic() - begun
            spare(feed.inputs, recipe.targets().values())
            is_busy = watcher.take()
            watcher.draw()
            if is_busy or len(feed.views) != seen:
                arrived, seen = time.monotonic(), len(feed.views)
            advance(max(seen - shown, 0))
            shown = max(seen, shown)
            if len(watcher.taken) == feed.count and not feed.is_open:
                return
            has_ended = feed.is_cut_off or (feed.count or 0) - 1 in feed.views
            patience = min(timeout, _GRACE) if has_ended else timeout
            if not is_busy and (feed.is_over or time.monotonic() - arrived > patience):
                return
            if not is_busy or len(watcher.taken) == seen:
                time.sleep(_POLL if watcher.ends_soon else max(_POLL, _REST * looked))


def _of_what_came(feed: Feed, timeout: float) -> Scan:
    """Return the scan with all its views. A lost one holds a neighbour's frame, and is marked to be dropped."""
    views = np.array(sorted(feed.views), int)
    cause = f"; {feed.lack}" if feed.lack else ""
    if len(views) < min(feed.count or 2, 2):
        of = f" of {feed.count}" if feed.count else ""
        raise TimeoutError(f"no view came for {timeout:g} s, after {len(views)}{of}{cause}")
    if feed.count is None:
        feed.count = len(views)
        text = f"no view came for {timeout:g} s, so the scan may be cut short; the volume is of its {len(views)} views"
        messages.warn("frames-lost", None, text)
    scan = feed.scan(views)
    if not len(lost := np.setdiff1d(np.arange(feed.count), views)):
        return scan
    text = f"of {feed.count} views, those numbered {messages.listed(lost)} (from 0) never came{cause}"
    messages.warn("frames-lost", None, f"{text}. The volume is made of the others")
    nearest = np.searchsorted(views, np.arange(feed.count)).clip(None, len(views) - 1)
    at = scan.context.flats_at
    at = None if at is None else np.where(at >= len(views), feed.count, at)  # those that followed the views
    context = replace(scan.context, lost=lost, flats_at=at)
    return replace(scan, projections=lazy.Picked(scan.projections, nearest), context=context)


def _each_note_once() -> Callable[[events.Event], events.Event | None]:
    """The whole scan repeats much of what its first views told."""
    said: set[str | None] = set()

    def change(event: events.Event) -> events.Event | None:
        if event.kind != "note":
            return event
        is_new = event.text not in said
        said.add(event.text)
        return event if is_new else None

    return change


def watch(recipe: Recipe, name: str, frames: int | None, first: int | None, refresh: float, timeout: float) -> Outputs:
    """Renew the recipe's preview as the views arrive in a folder, a file or a channel, then write its outputs."""
    with closing(_feed(recipe, name, frames, first)) as feed, events.relayed(_each_note_once()):
        watcher = _Watcher(feed, recipe, refresh)
        _follow(feed, watcher, recipe, timeout)
        source = open_source(feed.described() or _of_what_came(feed, timeout), recipe)
        spare(source.inputs, recipe.targets().values())
        problem = prepare(calibrate(source, recipe), recipe)
        if watcher.live and watcher.is_current and watcher.live.is_result_of(problem):
            return solve(watcher.live.plan(problem))
        watcher.start_anew()
        messages.note("the live volume is only a preview here, so the whole scan is reconstructed in its place")
        return solve(plan(problem))
