"""Several methods on one simulated scan, pass by pass in turn, with each one's errors and time."""

import queue
import threading
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tomogpu import metrics, simulate
from tomogpu.common import checks, events
from tomogpu.geometry import Grid
from tomogpu.methods import METHODS
from tomogpu.operators.projector import Projector
from tomogpu.reports.simulation import simulated_beam

# Each name's method and options. The two kinds of ART are those that Ugurlu's report compares.
CONTENDERS: dict[str, tuple[str, dict[str, Any]]] = {name: (name, {}) for name in METHODS} | {
    "art, binary weights": ("art", {"weighting": "binary"}),
    "art, intersection lengths": ("art", {"weighting": "length"}),
}
# An object with more values than this is not discrete, and the discrete methods look for a few.
_MOST_LEVELS, _FEW = 8, 3
_LIMITS = {"size": (16, 512), "views": (1, 1440), "iterations": (1, 1000)}


@dataclass(frozen=True)
class Plan:
    """`phantom` is a name or an image, and `arc` is in degrees. Without `photons` there is no noise."""

    phantom: Any
    beam: str
    size: int
    views: int
    arc: float
    iterations: int
    methods: list[str]
    photons: float | None = None
    positive: bool = False


@dataclass
class Track:
    """How one method is doing. The lists have a value for each pass."""

    name: str
    state: str = "running"
    image: np.ndarray | None = None
    rmse: list[float] = field(default_factory=list)
    ssim: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    said: list[events.Event] = field(default_factory=list)
    error: str | None = None


class _StoppedError(Exception):
    pass


def _fitted(image: np.ndarray, size: int) -> np.ndarray:
    """Return a picture from 0 to 1, on a square that the beam sees whole in every view."""
    from skimage.transform import resize

    image = checks.frozen_array("the image", image) - image.min()
    if not image.any():
        raise ValueError("the image is of one value, so there is nothing to reconstruct")
    reach = np.hypot(*Grid(image.shape).coordinates())[image > 0].max() + 1
    shape = np.maximum(np.multiply(image.shape, min(0.49 * size / reach, size / max(image.shape))).astype(int), 1)
    image = resize(image / image.max(), shape, order=int(len(np.unique(image)) > _MOST_LEVELS))
    return np.pad(image, [((size - n) // 2, (size - n + 1) // 2) for n in shape]).astype(np.float32)


class Experiment:
    """Only one method computes at a time, so that their times can be compared."""

    def __init__(self, plan: Plan) -> None:
        for name, limits in _LIMITS.items():
            checks.between(name, checks.count(name, getattr(plan, name)), *limits)
        if not plan.methods:
            raise ValueError("choose at least one method")
        self.tracks = [Track(checks.choice("method", name, CONTENDERS)) for name in dict.fromkeys(plan.methods)]
        kind, arc = checks.choice("beam", plan.beam, ("parallel", "fan")), checks.between("arc", plan.arc, 1, 360)
        self._plan, self._A = plan, Projector(simulated_beam(kind, plan.size, plan.views, arc))
        if isinstance(plan.phantom, str):
            self.truth = simulate.phantom(plan.phantom, self._A.grid)
            self.y = simulate.project_finely(plan.phantom, self._A)
        else:
            fine = _fitted(plan.phantom, 3 * plan.size)
            self.truth = fine[1::3, 1::3]
            self.y = Projector(self._A.geometry, Grid(fine.shape, voxel_size=1 / 3)).forward(fine)
        if plan.photons is not None:
            self.y = simulate.poisson_noise(self.y, plan.photons, scale=self.y.max())
        self._turns: queue.SimpleQueue[threading.Event] = queue.SimpleQueue()
        self._stopped = False

    def start(self) -> None:
        """Let the methods begin, each on a thread of its own."""
        for track in self.tracks:
            self._turns.put(turn := threading.Event())
            threading.Thread(target=self._race, args=(track, turn), daemon=True).start()
        self._hand_on()

    def stop(self) -> None:
        """Have each method end at its next pass."""
        self._stopped = True

    def _hand_on(self) -> None:
        if not self._turns.empty():
            self._turns.get().set()

    def _check(self) -> None:
        if self._stopped:
            raise _StoppedError

    def _race(self, track: Track, turn: threading.Event) -> None:
        name, options = CONTENDERS[track.name]
        method, values, began = METHODS[name], np.unique(self.truth), 0.0

        def note(image: np.ndarray, again: bool = False) -> None:
            seconds, kept = time.perf_counter() - began + sum(track.seconds[-1:]), slice(-again or None)
            latest = {
                "rmse": metrics.rmse(image, self.truth),
                "ssim": metrics.ssim(image, self.truth),
                "seconds": seconds,
            }
            # In one step, as the page may look at any time.
            vars(track).update({key: [*vars(track)[key][kept], value] for key, value in latest.items()}, image=image)

        def wait() -> None:
            nonlocal began
            turn.wait()
            turn.clear()
            began = time.perf_counter()
            self._check()

        def after_pass(iteration: int, image: np.ndarray, residual: float) -> None:
            note(image)
            self._turns.put(turn)
            self._hand_on()
            wait()

        offered = {"iterations": self._plan.iterations, "callback": after_pass}
        offered |= {"levels": values if 1 < len(values) <= _MOST_LEVELS else _FEW}
        offered |= {"bounds": (0, None)} if self._plan.positive else {}
        options = options | {key: value for key, value in offered.items() if key in method.option_names()}
        try:
            with events.collected() as track.said, events.listening(lambda event: self._check()):
                wait()
                result = method.function(self._A, self.y, **options)
                note(getattr(result, "image", result), again=True)
            track.state = "done"
        except _StoppedError:
            track.state = "stopped"
        except Exception as error:
            track.state, track.error = "failed", str(error)
        finally:
            self._hand_on()
