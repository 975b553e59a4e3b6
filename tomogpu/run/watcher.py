"""Taking a feed's views into a live run, and renewing its picture."""

import math
import time

from tomogpu.common import messages
from tomogpu.preprocess.intensity import BlankError
from tomogpu.run.feed import Feed
from tomogpu.run.live_run import LiveRun
from tomogpu.settings.recipe import Recipe

# So many views that are mostly blank are an error.
_BLANK = 12


class Watcher:
    """It starts anew if the frames turn out to be other views. A picture stands for `refresh` seconds."""

    def __init__(self, feed: Feed, recipe: Recipe, refresh: float) -> None:
        self._feed = feed
        self._recipe = recipe
        self._refresh = refresh
        self._identity = feed.identity
        self._drawn = -math.inf, 0
        self._has_failed = False
        self.live: LiveRun | None = None
        self.start_anew()

    def start_anew(self) -> None:
        """Forget the views that were taken."""
        if self.live:
            self.live.close()
        self.live = None
        self.taken: set[int] = set()
        self.first_references: dict[object, object] = {}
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
        if self._has_failed:
            self.taken = set(feed.views)
        new = sorted(set(feed.views) - self.taken)
        while new:
            try:
                self.live = self.live or self._started()
                if not self.live:
                    break
                views, new = new[: self.live.at_once], new[self.live.at_once :]
                self.live.push(views, feed.scan(views))
            except messages.EXPECTED as error:
                if feed.changed():
                    break
                if not feed.is_fleeting:
                    raise
                self.start_anew()
                self._has_failed = True
                messages.note(f"there is no live volume, but the frames are kept: {error}")
                break
            # The references count as they were at the first view, as the live volume has no others.
            references = feed.stamps([])
            if not self.taken:
                self.first_references = references
                self._stamps |= references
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
