"""Where a run's time goes."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

STAGES = ("calibrating", "reading", "preparing", "solving", "writing")


class Clock:
    """Seconds by stage. Threads may use it at once, each for other stages."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._start = time.perf_counter()

    @contextmanager
    def __call__(self, stage: str, within: str = "") -> Iterator[None]:
        """Count a block's time towards a stage, and not towards the one that it lies `within`."""
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[stage] += (spent := time.perf_counter() - start)
            if within:
                self.seconds[within] -= spent

    def add(self, other: "Clock") -> None:
        """Count the time of another process too."""
        for stage, seconds in other.seconds.items():
            self.seconds[stage] += seconds

    def report(self) -> str:
        """Return one line on the time so far."""
        parts = ", ".join(f"{stage} {self.seconds[stage]:.1f} s" for stage in STAGES)
        return f"the run took {time.perf_counter() - self._start:.1f} s: {parts} (reading and writing overlap the rest)"
