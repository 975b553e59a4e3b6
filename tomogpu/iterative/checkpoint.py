"""Saving a run between two passes, and taking it up again with the same result.

An object that changes from pass to pass names those of its attributes in ``carried``. The names, less any
leading underscore, are the stored format's keys.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, Protocol

import numpy as np

from tomogpu.backends import Backend
from tomogpu.backends.arrays import in_parts
from tomogpu.common.machine import setting

CHECKPOINT_VERSION = 3
"""Version 2 adds arrays in blocks, as ``KEY@AXIS:FIRST:STOP``, and 3 the part ``refining`` of `segment`.

A checkpoint has the least version that suits it. If that is 1, it does not say so.
"""


class Keeper(Protocol):
    """Where a run's state goes."""

    def load(self) -> Mapping[str, np.ndarray]:
        """Return the latest state; it is empty if there is none."""

    def offer(self, state: Iterator[tuple[str, np.ndarray]]) -> None:
        """Save the state, if it is time to."""


_KEEPER: ContextVar[Keeper | None] = ContextVar("keeper", default=None)


def kept_by(keeper: Keeper | None) -> AbstractContextManager[None]:
    """Have the method that is called within resume from `keeper`, and offer it its state."""
    return setting(_KEEPER, keeper)


def will_restore(key: str) -> bool:
    """Say whether the state that the next `passes` takes up has this key."""
    return (keeper := _KEEPER.get()) is not None and any(name.partition("@")[0] == key for name in keeper.load())


def _leaves(prefix: str, owner: Any) -> Iterator[tuple[str, Any, Any, Any]]:
    """Yield the key, the value, and the owner and name under which it can be replaced."""
    for name in owner.carried:
        key, value = f"{prefix}.{name.lstrip('_')}", getattr(owner, name)
        if hasattr(value, "carried"):
            yield from _leaves(key, value)
        elif isinstance(value, list):
            yield from ((f"{key}.{k}", item, None, None) for k, item in enumerate(value))
        else:
            yield key, value, owner, name


def state_of(backend: Backend, done: int, parts: dict[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the state of the `parts` after `done` passes, an array at a time."""
    yield "done", np.array(done)
    if "refining" in parts:
        yield "checkpoint_version", np.array(CHECKPOINT_VERSION)
    elif any(in_parts(leaf[1]) for prefix, part in parts.items() for leaf in _leaves(prefix, part)):
        yield "checkpoint_version", np.array(2)
    for prefix, part in parts.items():
        for key, value, _, _ in _leaves(prefix, part):
            if in_parts(value):
                yield from ((f"{key}@{value.axis}:{span.start}:{span.stop}", block) for span, block in value.parts())
                continue
            if isinstance(value, np.random.Generator):
                value = json.dumps(value.bit_generator.state, default=np.ndarray.tolist)
            elif isinstance(value, backend.xp.ndarray):
                value = backend.to_host(value)
            if value is not None:
                yield key, np.asarray(value)


class _Parts:
    """An array that was saved in blocks. It can be read in others."""

    def __init__(self, state: Mapping[str, np.ndarray], key: str) -> None:
        names = [name for name in state if name.startswith(key + "@")]
        self._state, self._spans = state, {name: [int(n) for n in name[len(key) + 1 :].split(":")] for name in names}
        first, self.axis = state[(names or [key])[0]], self._spans[names[0]][0]
        self.shape = (*first.shape[: self.axis], self._spans[names[-1]][2], *first.shape[self.axis + 1 :])
        self.dtype, self.ndim = first.dtype, first.ndim

    def read(self, span: slice) -> np.ndarray:
        """Return a range of the axis along which it was cut."""
        parts = (
            self._state[name].take(np.arange(max(span.start, first), min(span.stop, stop)) - first, self.axis)
            for name, (_, first, stop) in self._spans.items()
            if first < span.stop and span.start < stop
        )
        return np.concatenate(list(parts), self.axis)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.read(slice(0, self.shape[self.axis])), dtype)


def restore(backend: Backend, state: Mapping[str, np.ndarray], parts: dict[str, Any]) -> int:
    """Put a state into the `parts`, and return how many passes it has behind it."""
    if int(state.get("checkpoint_version", 1)) > CHECKPOINT_VERSION:
        raise ValueError("the checkpoint was written by a later tomogpu; upgrade, or start anew with --overwrite")
    for prefix, part in parts.items() if state else ():
        for key, value, owner, name in _leaves(prefix, part):
            if value is None and key not in state:
                continue
            saved: Any = state[key] if key in state else _Parts(state, key)
            if isinstance(value, np.random.Generator):
                value.bit_generator.state = json.loads(saved.item())
            elif saved.ndim and (getattr(value, "shape", None), getattr(value, "dtype", None)) == (
                saved.shape,
                saved.dtype,
            ):
                # In place, as the solvers' parts share their arrays.
                value[...] = np.asarray(saved) if isinstance(value, np.ndarray) else backend.asarray(saved, saved.dtype)
            else:
                setattr(owner, name, backend.asarray(saved, saved.dtype) if saved.ndim > 1 else saved[()])
    return int(state["done"]) if state else 0


def passes(backend: Backend, count: int, **parts: Any) -> Iterator[int]:
    """Yield the numbers of the passes that are left, counted from 1, and keep the state after each."""
    keeper = _KEEPER.get()
    _KEEPER.set(None)  # a method that a callback calls has no part in it
    for number in range(restore(backend, keeper.load(), parts) + 1 if keeper else 1, count + 1):
        yield number
        if keeper and number < count:
            keeper.offer(state_of(backend, number, parts))
