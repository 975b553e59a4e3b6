"""Which views make each volume of a time series."""

import numpy as np

from tomogpu.calibrate.source import choose
from tomogpu.run.preparation import Preparation
from tomogpu.settings.recipe import Recipe


def windows_of(preparation: Preparation, recipe: Recipe) -> list[np.ndarray]:
    """Return the stored views of each. A dropped view keeps its place, so that the times stay even."""
    assert recipe.time_window
    size = recipe.time_window
    chosen = np.array(choose("views", recipe.views, len(preparation.scan.projections)))
    if size > len(chosen):
        raise ValueError(f"--time-window (time_window=) is {size} views, but the scan has only {len(chosen)}")
    starts = range(0, len(chosen) - size + 1, recipe.time_step or size)
    windows = [np.intersect1d(chosen[start : start + size], preparation.views) for start in starts]
    if empty := [time for time, views in enumerate(windows) if not len(views)]:
        raise ValueError(f"all views of the time {empty[0]} are dropped; take a longer --time-window (time_window=)")
    return windows


def at_first(preparation: Preparation, recipe: Recipe) -> Preparation:
    """Return the views in which the object stays the same: all, or else those of a series' first volume."""
    return preparation.of_views(windows_of(preparation, recipe)[0]) if recipe.time_window else preparation
