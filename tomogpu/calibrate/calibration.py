"""What is known of a scan once its views have been looked at, and how an estimator adds to that."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from tomogpu.calibrate.line_integrals import Reader
from tomogpu.calibrate.shadow import Glance, Outline
from tomogpu.common.messages import note
from tomogpu.geometry import Geometry, VectorBeam
from tomogpu.geometry.beams import TurningBeam
from tomogpu.geometry.parts import PARTS
from tomogpu.settings.recipe import Recipe


class Finding(NamedTuple):
    """A value that the views show. An estimator that cannot decide yields none, and warns with the setting that would.

    The `name` of a field of `Calibration` replaces that field. Any other goes into `found`, and so into the volume's
    record; if it is a part of the geometry, such as ``center``, it replaces that part too.
    """

    name: str
    value: Any
    error: float | None = None
    note: str = ""


@dataclass(frozen=True, eq=False)
class Calibration:
    """A scan that is ready to be read."""

    reader: Reader
    geometry: Geometry
    """Of all stored views."""
    unit: str | None = None
    dropped: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    shifts: np.ndarray | None = None
    """How many rows down and columns right each stored view lies."""
    glance: Glance = field(default_factory=Glance)
    outline: Outline | None = None
    """Where on the detector the object is seen, if that is known."""
    sinogram: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """For the estimators and the check: the mean of a few rows in the `used` views, ``(view, column)``."""
    settled: bool = False
    """Whether the remaining estimators have nothing to go by, and are skipped."""
    in_doubt: bool = False
    """A warning has said that the data may be misread, so what would only follow from that is not warned of."""
    needs_check: bool = False
    """Whether it remains to see that the scan adds up. It does not if a warning has said why it cannot."""
    found: Mapping[str, Any] = field(default_factory=dict)

    @property
    def used(self) -> np.ndarray:
        """The stored views that are not dropped."""
        return np.setdiff1d(np.arange(len(self.reader.scan.projections)), self.dropped)

    @property
    def beam(self) -> TurningBeam:
        """The geometry, for those who have made sure that it turns about an axis."""
        assert isinstance(self.geometry, TurningBeam)
        return self.geometry

    def taking(self, finding: Finding) -> Self:
        """Return it with a finding, whose note is told."""
        name, value, error, text = finding
        if text:
            note(text)
        if name in vars(self):
            return replace(self, **{name: value})
        geometry = replace(self.beam, **{name: value}) if name in PARTS else self.geometry
        errors = {} if error is None else {f"{name}_error": error}
        return replace(self, geometry=geometry, found={**self.found, name: value, **errors})

    def finds_center(self, recipe: Recipe) -> bool:
        """Say whether the centre is to be found."""
        unknown = recipe.center is None and not self.reader.scan.center_known
        return (unknown or isinstance(recipe.center, str)) and not isinstance(self.geometry, VectorBeam)

    def is_vouched_for(self, recipe: Recipe) -> bool:
        """Say whether the file's centre and direction stand without a look at the views."""
        scan = self.reader.scan
        return scan.center_known and scan.direction_known and recipe.angles is None and not self.finds_center(recipe)

    def corrections(self) -> dict[str, object]:
        """Return what is done to the data beyond the plain formula."""
        dropped = {"dropped_views": self.dropped} if len(self.dropped) else {}
        moved = {} if self.shifts is None else {"shifts": self.shifts.round(3).tolist()}
        return {**self.reader.corrections(), **dropped, **moved}

    def record(self) -> dict[str, object]:
        """Return all that was decided."""
        return {"log": bool(self.reader.log), "open_beam": self.reader.open_beam, **self.corrections(), **self.found}


Findings = Iterator[Finding]
Estimator = Callable[[Calibration, Recipe], Findings]
