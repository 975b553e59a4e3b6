"""Judging one plane of a scan: whether its misfit matters, and which cause explains it."""

from dataclasses import replace

import numpy as np

from tomogpu.calibrate.consistency.breaks import broken, most_abrupt, standing, unclosed
from tomogpu.calibrate.consistency.causes import ABRUPT, CAUSES, Cause, Trial
from tomogpu.calibrate.consistency.model import Misfit
from tomogpu.calibrate.consistency.sketch import Sketch
from tomogpu.calibrate.consistency.verdict import Verdict, inconsistent, jumped, moved
from tomogpu.calibrate.shadow import Shadow, shadow_of, usual_reading
from tomogpu.iterative.noise import noise_level

# As shares of the usual reading: the misfit from which causes are tried, and that which needs no cause to be warned of.
_SUSPECT = 0.002
_PLAIN = 0.015
# So does one that reaches this share in a few views, and there stands out by this factor in the square.
_PEAK = 0.015
_PEAKED = 12
# The share of a view's unusual detail that the model's windows let through.
_LEAK = 0.025
# Hardening and scatter follow no polynomial exactly. They may leave these shares of what one takes up.
_HARDENING = 0.5
_PEAK_OF_HARDENING = 3
# A cause explains a misfit if it leaves at most this share of it. It matters if it moves features by so many pixels.
_LEFT = 0.4
_BLUR = 0.2
# What it leaves must be what a sound scan has, as a share of the usual reading; or only this trace of what there was.
_SOUND = 0.008
_TRACE = 0.03
# A misfit stands in all views if this share of it does, in the square.
_STEADY = 0.8
# Causes fit alike if their misfits are within this factor.
_ALIKE = 1.4
_FURTHER = 1.5


def _is_wide(sketch: Sketch, shadow: Shadow) -> bool:
    """Say whether the object goes on beyond the field. An offset detector's short side does not tell that."""
    lead = 2 * sketch.center / sketch.y.shape[1] - 1
    return any(shadow.cut) if abs(lead) < 0.3 else shadow.cut[int(lead < 0)]


def _radius(sketch: Sketch, shadow: Shadow) -> float:
    """Return how far matter may lie from the axis. A disc that is cut off shows its size by what its edge reads."""
    reach = shadow.reach(sketch.center)
    if not _is_wide(sketch, shadow):
        return 1.08 * reach + 2
    return reach * np.clip(max(1 - max(shadow.edges) ** 2, 0.01) ** -0.5, 1.15, 3)


class Plane:
    """A sketch under judgement."""

    def __init__(self, sketch: Sketch, shadow: Shadow) -> None:
        self._trial = Trial(replace(sketch, radius=_radius(sketch, shadow)))
        self._is_cut = _is_wide(sketch, shadow)
        self._is_offset = any(shadow.cut) and not self._is_cut
        self._usual = usual_reading(sketch.y)
        self._noise = noise_level(sketch.y, 0) ** 2 * self._trial.model.noise_gain
        if self._is_cut and self.misfit > _SUSPECT:  # an object that is not round may reach much further
            wider = Trial(replace(sketch, radius=_FURTHER * self._trial.sketch.radius))
            if wider.misfit.lasting < _LEFT * self._trial.misfit.lasting:
                self._trial = wider
                self._noise = noise_level(sketch.y, 0) ** 2 * wider.model.noise_gain

    def _excess(self, misfit: Misfit) -> float:
        """Return the part of a misfit that is no noise."""
        chance = misfit.total / np.sqrt(misfit.left.size / 2.5)
        return max(misfit.lasting * (misfit.lasting > 3 * chance), misfit.total - 2.5 * self._noise, 0)

    @property
    def misfit(self) -> float:
        """As RMS, and a share of the usual reading."""
        return np.sqrt(self._excess(self._trial.misfit)) / self._usual

    def _explains(self, cause: Cause) -> bool:
        before, after = self._trial.misfit, cause.misfit
        excess = self._excess(before)
        if cause.freedom >= len(before.left):  # a shift for each view takes up a part of any misfit
            fits = after.total < 0.35 * before.total
        else:
            fits = before.total - after.total > (1 - _LEFT) * excess and after.lasting < _LEFT * excess
        sound = self._excess(after) < max((_SOUND * self._usual) ** 2, _TRACE * excess)
        # A far shorter arc has no opposite rays, so it also takes up stripes, and any shape of a wide object.
        is_shorter = cause.verdict.code == "angles-misfit" and cause.freedom > 2
        is_easy = is_shorter and (before.steady > excess / 2 or (self._is_cut and self.misfit < _PLAIN))
        return fits and sound and not is_easy

    def _causes(self, abrupt: bool) -> list[Cause]:
        """Return those that explain the misfit about as well as the best, the simplest first."""
        misfit = self._trial.misfit
        excess = self._excess(misfit)
        if self.misfit < _SOUND and misfit.steady > _STEADY * excess and not abrupt:
            return []  # faint stripes, or the sharp wall of something round, which many a cause would seem to explain
        is_faint = self.misfit < _SOUND and excess <= misfit.lasting and not abrupt
        if is_faint and misfit.total - self._trial.bent().total < _LEFT * excess:
            return []
        found: list[Cause] = []
        for find in ABRUPT if abrupt else CAUSES:
            found += filter(self._explains, find(self._trial))
            if any(cause.freedom < 3 and self._excess(cause.misfit) < _TRACE * excess for cause in found):
                break
        least = min((cause.misfit.total for cause in found), default=0)
        limit = _ALIKE * least + self._noise / 2 + (_SUSPECT * self._usual) ** 2 / 2
        alike = [cause for cause in found if cause.misfit.total < limit]
        return sorted(alike, key=lambda cause: (cause.freedom, cause.misfit.total))

    def _told(self, best: Cause, others: list[Cause]) -> Verdict:
        """Return a cause's verdict, with another's if that does as well. All do where the centre alone is off."""
        for other in sorted(others, key=lambda cause: cause.misfit.total) if best.freedom > 1 else ():
            rival = other.verdict.code != best.verdict.code and other.misfit.total < 1.1 * best.misfit.total
            if rival and other.blur > _BLUR and other.freedom < len(self._trial.sketch.y):
                return best.verdict._replace(text=f"{best.verdict.text}. Or else {other.verdict.text}")
        return best.verdict

    def _leaks(self) -> np.ndarray:
        """Return the misfit that each view may have from detail that is too fine for the model, as a plate edge on."""
        from scipy.ndimage import gaussian_filter1d, maximum_filter1d

        y = self._trial.sketch.y
        fine = (y - gaussian_filter1d(y, self._trial.sketch.radius / 10, mode="nearest")).std(axis=1)
        return _LEAK * (maximum_filter1d(fine, len(y) // 24 * 2 + 1) - np.median(fine))

    def _worst_views(self) -> np.ndarray | None:
        """Return the stored views in which the misfit stands out and matters, if there are any."""
        from scipy.ndimage import uniform_filter1d

        sizes = uniform_filter1d((self._trial.misfit.left**2).mean(axis=1), 3)
        least = _PEAK * self._usual + _PEAK_OF_HARDENING * self._trial.misfit.hardening
        if not np.any(sizes >= np.maximum(_PEAKED * np.median(sizes), (least + self._leaks()) ** 2)):
            return None
        worst = self._trial.sketch.views[sizes > sizes.max() / 3]
        return np.concatenate([np.arange(first, last + 1) for first, last in worst])

    def _of_causes(self, causes: list[Cause], abrupt: Verdict | None) -> Verdict | None:
        best, *others = causes
        if best.blur <= _BLUR:
            return abrupt
        if best.verdict.code == "sample-moved" and best.freedom < len(self._trial.sketch.y):
            # The model sees the course of a motion only roughly. A jump is one if it makes a break.
            slowly = moved("the sample seems to drift, or to jump a little")
            best = best._replace(verdict=jumped(most_abrupt(self._trial.sketch)) if abrupt else slowly)
        return self._told(best, others)

    def verdict(self) -> Verdict | None:
        """Return what is wrong, if anything."""
        sketch, misfit = self._trial.sketch, self._trial.misfit
        # An offset detector sees half of the object, which may be round for a while. Then the scan still adds up.
        may_be_round = self._is_offset and self.misfit <= _SUSPECT
        if not may_be_round and (stall := standing(sketch, self._is_cut)):
            return stall
        abrupt = broken(sketch, self._usual)
        if self.misfit > _SUSPECT and (causes := self._causes(abrupt is not None)):
            return self._of_causes(causes, abrupt)
        if found := abrupt or unclosed(sketch, self._usual):
            return found
        # A wide plate changes faster than the model can as it turns edge on.
        worst = self._worst_views() if self.misfit > _SUSPECT and not self._is_cut else None
        # What the model lacks of a wide object is shared by neighbouring views.
        is_excused = self._is_cut and misfit.lasting > self._excess(misfit) / 2
        plain = _PLAIN * (1 + is_excused) + _HARDENING * misfit.hardening / self._usual
        is_plain = self.misfit > plain and misfit.steady < self._excess(misfit) / 2
        return inconsistent(worst) if worst is not None or is_plain else None


def plane_of(sketch: Sketch) -> Plane | None:
    """Return a sketch for judgement; None if it is too small or too empty to tell anything."""
    if len(sketch.y) < 24 or sketch.y.shape[1] < 32 or not (shadow := shadow_of(sketch.y)):
        return None
    return Plane(sketch, shadow)
