"""What the user is told of a scan that does not add up."""

from typing import NamedTuple

import numpy as np

from tomogpu.common.messages import listed


class Verdict(NamedTuple):
    """The arguments of a warning."""

    code: str
    setting: str | None
    text: str


def off_center(columns: float) -> Verdict:
    """The axis lies so many columns further right."""
    place = f"{abs(columns):.1f} columns further {'right' if columns > 0 else 'left'}"
    return Verdict(
        "center-misfit", "center", f"the views fit far better with the centre about {place}; check --center (center=)"
    )


def moved(what: str) -> Verdict:
    """The sample or the axis did not stay in place."""
    return Verdict("sample-moved", "align", f"{what}, which blurs the image; pass --align (align=)")


def jumped(view: int) -> Verdict:
    """It lies elsewhere from this view on."""
    return moved(f"the sample seems to jump at about view {view}")


def stalled(first: int, last: int, lag: float) -> Verdict:
    """The stage stood still during these views, and then stayed behind by an angle; or caught up, if that is 0."""
    start = f"the stage seems to have stood still during the views {listed(range(first, last + 1))}"
    if not lag:
        return Verdict("stage-stalled", "drop_views", f"{start}; pass --drop-views {first}:{last + 1} (drop_views=)")
    text = f"{start}, and then lagged by about {np.rad2deg(abs(lag)):.0f}°; pass the true --angles (angles=)"
    return Verdict("stage-stalled", "angles", text)


def inconsistent(views: np.ndarray | None) -> Verdict:
    """No usual cause explains the misfit, which lies in some `views`, or in all."""
    where = "throughout the scan" if views is None else f"most in the views {listed(views, 6)}"
    text = (
        f"the scan is inconsistent: no one object gives all its views, and the misfit shows {where}. The sample may "
        "have changed or moved (--align), the frames may be out of order, or some may be faulty (--drop-views)"
    )
    return Verdict("scan-inconsistent", "drop_views", text)
