"""What `watch` asks of the places where frames arrive."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomogpu.geometry.parts import parts_of
from tomogpu.io.scan import Scan


class Feed(ABC):
    """A scan that is being taken."""

    count: int | None
    """How many views will come, if that is known."""
    identity: Hashable = None
    """It changes if the frames turn out to be other views, or of another geometry, than they seemed."""
    is_over = False
    """Whether no more will come."""
    is_open = False
    """Whether more than the views may still come, such as flats."""
    is_cut_off = False
    """Whether the connection is lost, so that a long wait is of no use."""
    is_fleeting = False
    """Whether the frames are kept nowhere else."""
    takes_flats = False
    """Whether flats may follow the last view, with nothing to say that they will."""
    lack = ""
    """What is known of why no more views come."""

    @property
    @abstractmethod
    def views(self) -> Collection[int]:
        """Those that can be read."""

    @property
    def inputs(self) -> Iterable[Path]:
        """The files that have come, and that an output might replace."""
        return ()

    @abstractmethod
    def look(self) -> None:
        """See what has come."""

    @abstractmethod
    def scan(self, views: Iterable[int]) -> Scan:
        """Return the scan of some views' frames, with the geometry of all."""

    @abstractmethod
    def stamps(self, views: Iterable[int]) -> dict[object, object]:
        """Return the state of the references and of some views, by which a later change shows."""

    def changed(self) -> bool:
        """Say whether a failure to read may come from a change since the last look."""
        return False

    def conclude(self) -> None:  # noqa: B027
        """Settle which views the frames are, now that no more will come."""

    def rescue(self, beside: Path) -> Path | None:
        """Save the frames of a fleeting feed whose run has failed, and return where."""
        return None

    def described(self) -> Scan | None:
        """Return the whole scan, if more is known of it at the end than its frames show."""
        return None

    def close(self) -> None:  # noqa: B027
        """Let go of all that it holds."""


def with_all_angles(scan: Scan, views: np.ndarray, angles: np.ndarray, count: int) -> Scan:
    """Return a scan with the `angles` of some ascending `views`, and with even steps between and beyond them."""
    if len(views) < min(count, 2):
        raise ValueError("one view does not show the step of the angles")
    step = (angles[-1] - angles[0]) / max(views[-1] - views[0], 1)
    every = np.arange(count)
    planned = np.interp(every, views, angles) + step * (every - every.clip(views[0], views[-1]))
    parts = parts_of(scan.geometry) if scan.geometry else scan.partial_geometry
    return replace(scan, geometry=None, partial_geometry=parts | {"angles": planned})
