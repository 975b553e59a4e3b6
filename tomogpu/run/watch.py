"""Reconstructing a scan while its frames arrive."""

import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tomogpu.calibrate.estimators import calibrate
from tomogpu.calibrate.source import given_files, open_source
from tomogpu.common import events, messages
from tomogpu.io import formats, lazy, tiff
from tomogpu.io.outputs import Outputs
from tomogpu.io.scan import Scan
from tomogpu.run.executor import solve
from tomogpu.run.feed import Feed
from tomogpu.run.growing import Growing
from tomogpu.run.incoming import Incoming, log_in
from tomogpu.run.planning import plan
from tomogpu.run.problem import prepare
from tomogpu.run.stream import Stream, channel_in
from tomogpu.run.targets import check_targets, spare
from tomogpu.run.watcher import Watcher
from tomogpu.settings.recipe import Recipe

# The seconds between two looks; or so many times as long as one took, as in a folder of many files.
_POLL, _REST = 0.1, 3
# The most seconds to wait for a frame that later ones have overtaken, for a writer to close, or for a lost connection.
_GRACE = 30.0
# The seconds to wait for flats after the last view if there were none before, and for more once some have come.
_LINGER, _BETWEEN_FLATS = 15.0, 3.0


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


def _follow(feed: Feed, watcher: Watcher, recipe: Recipe, timeout: float) -> None:
    """Return when all views are there, or nothing more comes."""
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
            if seen > shown:
                advance(seen - shown)
                shown = seen
            if len(watcher.taken) == feed.count and not feed.is_open:
                return
            has_ended = feed.is_cut_off or (feed.count or 0) - 1 in feed.views
            patience = min(timeout, _GRACE) if has_ended else timeout
            if not is_busy and (feed.is_over or time.monotonic() - arrived > patience):
                return
            if not is_busy or len(watcher.taken) == seen:
                time.sleep(_POLL if watcher.ends_soon else max(_POLL, _REST * looked))


def _references(feed: Feed) -> object:
    """Return what changes while flats or darks arrive."""
    feed.look()
    return feed.stamps([]) if not feed.lack else feed.lack


def _linger(feed: Feed, watcher: Watcher, seconds: float | None, timeout: float) -> None:
    """Wait for references that follow the last view, until none has come for a while."""
    if not feed.takes_flats or feed.count != len(feed.views):
        return
    if seconds is None:
        lacks_flats = watcher.live and watcher.live.lacks_flats and feed.stamps([]) == watcher.first_references
        seconds = min(_LINGER, timeout) if lacks_flats else 0
        if seconds:
            messages.note(f"there are no flats yet, so they get {seconds:g} s to come; --linger sets that time")
    state, since = _references(feed), time.monotonic()
    if state != watcher.first_references:
        seconds = max(seconds, _BETWEEN_FLATS)
    while time.monotonic() - since < seconds:
        time.sleep(_POLL)
        if (now := _references(feed)) != state:
            state, since, seconds = now, time.monotonic(), _BETWEEN_FLATS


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


class Timing(NamedTuple):
    """In seconds, as the flags of these names give them."""

    refresh: float
    timeout: float
    linger: float | None = None


def _watch(feed: Feed, recipe: Recipe, timing: Timing) -> Outputs:
    watcher = Watcher(feed, recipe, timing.refresh)
    _follow(feed, watcher, recipe, timing.timeout)
    _linger(feed, watcher, timing.linger, timing.timeout)
    feed.conclude()
    source = open_source(feed.described() or _of_what_came(feed, timing.timeout), recipe)
    spare(source.inputs, recipe.targets().values())
    problem = prepare(calibrate(source, recipe), recipe)
    if watcher.live and watcher.is_current and watcher.live.is_result_of(problem):
        return solve(watcher.live.plan(problem))
    watcher.start_anew()
    messages.note("the live volume is only a preview here, so the whole scan is reconstructed in its place")
    return solve(plan(problem))


def _warn_of_late_references(feed: Feed) -> None:
    used = feed.stamps([])
    with suppress(*messages.EXPECTED):  # such as the next scan's frames
        if feed.takes_flats and feed.count == len(feed.views) and _references(feed) != used:
            text = "flats or darks came too late for the volume; pass --linger SECONDS to wait for them"
            messages.warn("references-left-out", "flats", text)


def watch(recipe: Recipe, name: str, frames: int | None, first: int | None, timing: Timing) -> Outputs:
    """Renew the recipe's preview as the views arrive in a folder, a file or a channel, then write its outputs."""
    assert recipe.out
    with closing(_feed(recipe, name, frames, first)) as feed, events.relayed(_each_note_once()):
        try:
            outputs = _watch(feed, recipe, timing)
        except BaseException:
            if saved := feed.rescue(recipe.out):
                messages.warn("scan-failed", None, f"there is no volume, so the frames that came are saved in {saved}")
            raise
        _warn_of_late_references(feed)
        return outputs
