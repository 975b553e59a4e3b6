"""The frames of an EPICS areaDetector, as NTNDArrays over pvAccess."""

import os
import shutil
import tempfile
import threading
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.io.assembly import scan_of
from tomogpu.io.lazy import MappedFrames, Picked
from tomogpu.io.scan import Scan
from tomogpu.run.feed import Feed

SCHEME = "pva://"
# The server holds back so many frames for us, where it would otherwise keep only the newest few.
_REQUEST = "record[pipeline=true,queueSize=256]field()"
# What the attributes of a frame call it: NXtomo's image_key, and tomoScan's names.
_ROLES = {"0": "view", "1": "flats", "2": "darks", "3": "other", "-1": "other"}
_PLACES = {"/exchange/data_white": "flats", "/exchange/data_dark": "darks", "FlatField": "flats", "DarkField": "darks"}


def _role(value: Any) -> str:
    for attribute in value.get("attribute") or ():
        name, text = attribute["name"].lower().replace("_", ""), str(attribute["value"]).strip()
        if name == "imagekey" and text in _ROLES:
            return _ROLES[text]
        if name in ("savedest", "frametype") and text in _PLACES:
            return _PLACES[text]
    return "view"


def _frame(value: Any) -> np.ndarray:
    if codec := value.get("codec.name"):
        raise ValueError(f"the frames are compressed by {codec!r}; connect the pvAccess plugin ahead of the codec's")
    shape = [dimension["size"] for dimension in reversed(value["dimension"])]
    pixels = np.asarray(value["value"])
    if len(shape) != 2 or pixels.size != np.prod(shape) or pixels.dtype.kind not in "uif":
        raise ValueError(f"a frame has {pixels.size} values and the axes {shape}; grey (row, column) are needed")
    return pixels.reshape(shape)


class Stream(Feed):
    """Keeps the frames in a scratch file as they come, so that a slow reconstruction loses none."""

    is_fleeting = takes_flats = True

    def __init__(self, channel: str, count: int, first: int | None, folder: Path) -> None:
        try:
            from p4p.client.thread import Context
        except ImportError as error:
            raise ImportError("pvAccess needs p4p; install it with `pip install 'tomogpu[epics]'`") from error
        self.count = count
        self._channel = channel
        self._first = first
        self._folder = Path(tempfile.mkdtemp(prefix=".tomogpu-frames-", dir=folder))
        self._file = (self._folder / "frames").open("wb", buffering=0)
        self._lock = threading.Lock()
        self._stored: list[tuple[str, int]] = []
        """Each frame's role, and its view or the number of views before it."""
        self._known: list[tuple[str, int]] = []
        self._views: dict[int, int] = {}
        self._form: tuple[tuple[int, ...], np.dtype] | None = None
        self._last: tuple[str, int] | None = None
        self._next = 0
        self._doubts: list[tuple[int, int]] = []
        """Where frames were lost beside a reference: how many were stored before them, and how many they were."""
        self._is_fresh = False
        self._failure: Exception | None = None
        self.lack = f"no server has the channel {channel}"
        self._context = Context("pva", nt=False)
        self._monitor = self._context.monitor(channel, self._hear, request=_REQUEST, notify_disconnect=True)

    def _hear(self, value: Any) -> None:
        """On p4p's thread. The first value after each connection is an old one, such as the last scan's last frame."""
        if isinstance(value, Exception):
            self.is_cut_off = self._is_fresh or self.is_cut_off
            self.lack = f"the connection to {self._channel} was lost" if self.is_cut_off else self.lack
            self._is_fresh = False
        elif not self._is_fresh:
            self._is_fresh, self.is_cut_off, self.lack = True, False, ""
        elif not self._failure:
            try:
                self._keep(_frame(value), _role(value), int(value["uniqueId"]))
            except KeyError as error:
                self._failure = ValueError(f"{self._channel} is no NTNDArray: {error}")
            except (ValueError, OSError) as error:
                self._failure = error

    def _keep(self, frame: np.ndarray, role: str, number: int) -> None:
        """Frames that the camera counted, and that never came, are views if views stand on both sides."""
        assert self.count
        if role == "view" and self._first is not None and not self._next:
            if number < self._first:
                return
            self._next = number - self._first
        elif role == "view" and self._last and self._last[0] == "view":
            self._next += max(number - self._last[1] - 1, 0)
        elif self._last and number > self._last[1] + 1 and "view" in (role, self._last[0]):
            self._doubts.append((len(self._stored), number - self._last[1] - 1))
        self._last = role, number
        if role == "other" or (role == "view" and self._next >= self.count):
            self.is_over |= role == "view"
            return
        self._form = self._form or (frame.shape, frame.dtype)
        if (frame.shape, frame.dtype) != self._form:
            raise ValueError(f"frame {number} is {frame.shape} of {frame.dtype}, but the first was {self._form}")
        frame.tofile(self._file)
        with self._lock:
            self._stored.append((role, self._next))
        self._next += role == "view"

    @property
    def views(self) -> dict[int, int]:
        return self._views

    def look(self) -> None:
        if self._failure:
            raise self._failure
        with self._lock:
            self._known = self._stored.copy()
        self._views = {view: place for place, (role, view) in enumerate(self._known) if role == "view"}

    def conclude(self) -> None:
        """Frames that were lost beside a reference were views, if just as many views are missing at the end."""
        assert self.count
        missing = self.count - 1 - max(self._views, default=-1)
        doubted = sum(count for _, count in self._doubts)
        if missing and missing == doubted:
            with self._lock:
                for first, count in self._doubts:
                    self._stored[first:] = [(role, view + count) for role, view in self._stored[first:]]
            self.identity = object()
            self.look()
        elif missing and doubted:
            self.lack = f"{doubted} frames were lost beside flats or darks; if any was a view, the angles are wrong"

    def rescue(self, beside: Path) -> Path | None:
        import h5py

        self._monitor.close()
        self._failure = None
        self.look()
        if not self._views:
            return None
        scan = self.scan(self._views)
        path = beside.with_name(f"{beside.stem}-frames-{time.strftime('%Y%m%d-%H%M%S')}.h5")
        with h5py.File(path, "x") as file:
            file["view_numbers"] = sorted(self._views)
            for name, frames in (("data", scan.projections), ("data_white", scan.flats), ("data_dark", scan.darks)):
                if frames is not None:
                    stored = file.create_dataset(f"exchange/{name}", frames.shape, frames.dtype)
                    for k in range(len(frames)):
                        stored[k] = frames[k]
        return path

    def _places(self, wanted: str) -> np.ndarray:
        return np.array([place for place, (role, _) in enumerate(self._known) if role == wanted], int)

    def scan(self, views: Iterable[int]) -> Scan:
        assert self._form
        shape, dtype = self._form
        frames = MappedFrames(Path(self._file.name), (len(self._known), *shape), dtype, 0)
        found: dict[str, Any] = {
            role: Picked(frames, places) for role in ("flats", "darks") if len(places := self._places(role))
        }
        found["flats_at"] = np.array([view for role, view in self._known if role == "flats"], int)
        own = Picked(frames, np.array([self._views[view] for view in sorted(views)]))
        notes = [f"the frames of {SCHEME}{self._channel}"]
        return scan_of(own, {}, notes, logged=False if "flats" in found else None, growing=True, **found)

    def stamps(self, views: Iterable[int]) -> dict[object, object]:
        return {role: len(self._places(role)) for role in ("flats", "darks")}

    def close(self) -> None:
        self._monitor.close()
        self._context.close()
        self._file.close()
        shutil.rmtree(self._folder, ignore_errors=True)


def channel_in(name: str | os.PathLike[str]) -> str | None:
    """Return the channel that a name stands for, if it is one."""
    return name.removeprefix(SCHEME) if isinstance(name, str) and name.startswith(SCHEME) else None
