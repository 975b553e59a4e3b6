"""A method's options that are arrays: whose axes each follows, so that it is cut as the volume or the data are."""

from collections.abc import Mapping

import numpy as np

from tomogpu.backends import Array
from tomogpu.common.messages import warn
from tomogpu.methods import Follows, Method, Options

Shape = tuple[int, ...]
Index = slice | np.ndarray
_AXES = {"volume": -3, "data": -2}


def _fitting(shape: Shape, shapes: Mapping[Follows, Shape]) -> list[Follows]:
    """Return those of the `shapes` to which an array broadcasts."""
    return [
        kind
        for kind, own in shapes.items()
        if len(shape) <= len(own) and all(n in (1, size) for n, size in zip(shape[::-1], own[::-1], strict=False))
    ]


def _is_cut(shape: Shape, kind: Follows) -> bool:
    return len(shape) >= -_AXES[kind] and shape[_AXES[kind]] > 1


def arranged(
    method: Method, options: Options, volume: Shape, detector: Shape, kept: np.ndarray
) -> tuple[Options, dict[str, list[Follows]]]:
    """Return the options for the views that are `kept`, and whose axes they follow, the likelier first."""
    options = dict(options)
    follows = {}
    for name, value in options.items():
        kinds = [method.arrays[name]] if name in method.arrays else []
        if method.foreign and hasattr(value, "shape"):
            fitting = _fitting(value.shape, {"volume": volume, "data": (len(kept), *detector)})
            kinds = fitting if len(fitting) == 1 else kinds or fitting
        if kinds == ["data"] and not kept.all() and np.shape(value)[: -len(detector)] == kept.shape:
            options[name] = np.asarray(value)[kept]
        if any(_is_cut(np.shape(value), kind) for kind in kinds):
            follows[name] = kinds
    return options, follows


def cut(
    options: Options,
    follows: Mapping[str, list[Follows]],
    parts: Mapping[Follows, Index],
    counts: Mapping[Follows, int],
) -> Options:
    """Return the options for some `parts` of the slices and of the detector's rows, of which there are `counts`."""

    def part_of(name: str, value: Array) -> Array:
        kind, *others = follows[name]
        index = parts[kind]
        if others and len(np.arange(counts[kind])[index]) < counts[kind]:
            text = f"the shape of {name} fits both the volume and the data, and it is taken to belong to the {kind}; "
            warn("option-shape-ambiguous", "memory", f"{text}if it does not, raise --memory (memory=) to need no slabs")
        if not _is_cut(np.shape(value), kind):
            return value
        if (size := np.shape(value)[_AXES[kind]]) != counts[kind]:
            what = "slices, but the grid" if kind == "volume" else "rows, but the detector"
            raise ValueError(f"{name} has {size} {what} has {counts[kind]}")
        return value[index] if kind == "volume" and isinstance(index, slice) else _taken(value, index, _AXES[kind])

    return {name: part_of(name, value) if name in follows else value for name, value in options.items()}


def _taken(value: Array, index: Index, axis: int) -> Array:
    array = value if hasattr(value, "device") else np.asarray(value)
    return array[(..., index, *[slice(None)] * (-1 - axis))]
