"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def bar(name: str, total: int | None, unit: str, shown: bool) -> Iterator[Callable[[int], object]]:
    """Give a function that counts work done, on a bar on standard error if `shown`."""
    if not shown:
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=name, unit=unit) as meter:
        yield meter.update
