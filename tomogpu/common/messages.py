"""Telling the user what goes on: notes of what is assumed, and the progress bar."""

import itertools
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

notes = logging.getLogger("tomogpu")


@contextmanager
def bar(name: str, total: int | None, unit: str, shown: bool, done: int = 0) -> Iterator[Callable[[float], object]]:
    """Give a function that counts work, beyond what is `done` already, on a bar on standard error if `shown`."""
    if not shown:
        yield lambda work: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=name, unit=unit, initial=done) as meter:
        exact = float(done)

        def advance(work: float) -> None:
            nonlocal exact
            exact += work
            meter.update(int(exact + 1e-6) - meter.n)

        yield advance


def listed(indices: Iterable[int], most: int = 12) -> str:
    """Return ascending indices as people write them: ``3, 17 to 19``."""
    runs = [
        [k for _, k in run]
        for _, run in itertools.groupby(enumerate(map(int, indices)), lambda pair: pair[1] - pair[0])
    ]
    named = [str(run[0]) if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    return ", ".join(named[:most]) + " and more" * (len(named) > most)
