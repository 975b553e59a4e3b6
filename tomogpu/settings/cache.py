"""Keeping the values of stages, so that a changed setting redoes its own stage and the later ones, and no other."""

import functools
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, TypeVar

from tomogpu.common import events
from tomogpu.settings.hashes import digest
from tomogpu.settings.recipe import Recipe, Stage

_Before = TypeVar("_Before")
_Value = TypeVar("_Value")
Kept = OrderedDict[Hashable, tuple[Any, list[events.Event]]]
KEPT: ContextVar[Kept | None] = ContextVar("kept", default=None)
"""Where values are kept. Only the browser, which tries one recipe after another, sets it."""
# A sweep of a setting, and the slice before it, need so many.
_MOST = 32


def remembered(function: Callable[..., _Value]) -> Callable[..., _Value]:
    """Keep the values of a pure function of a frozen value and some settings. It repeats its notes and warnings."""

    @functools.wraps(function)
    def call(before: object, *settings: object) -> _Value:
        kept = KEPT.get()
        if kept is None:
            return function(before, *settings)
        key = function, before, digest([vars(item) if isinstance(item, Recipe) else item for item in settings])
        if key in kept:
            for event in kept[key][1]:
                events.emit(event)
        else:
            with events.collected(shown=True) as heard:
                kept[key] = function(before, *settings), heard
        kept.move_to_end(key)
        if len(kept) > _MOST:
            kept.popitem(last=False)
        return kept[key][0]

    return call


def stage(name: Stage) -> Callable[[Callable[[_Before, Recipe], _Value]], Callable[[_Before, Recipe], _Value]]:
    """Make a function a `remembered` stage. It sees only the settings that its key holds, so it cannot go stale."""

    def decorate(function: Callable[[_Before, Recipe], _Value]) -> Callable[[_Before, Recipe], _Value]:
        kept = remembered(function)
        return functools.wraps(function)(lambda before, recipe: kept(before, recipe.up_to(name)))

    return decorate
