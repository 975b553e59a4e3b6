"""A method's options that are arrays: whose axes each follows, so that it is cut as the volume or the data are."""

from collections.abc import Mapping

import numpy as np

from tomogpu.common.messages import warn
from tomogpu.methods import Follows, Method, Options

Shape = tuple[int, ...]
Index = slice | np.ndarray
_AXES = {"volume": -3, "data": -2}


def _is_cut(shape: Shape, kind: Follows) -> bool:
    return len(shape) >= -_AXES[kind] and shape[_AXES[kind]] > 1


def _by_shape(shape: Shape, shapes: Mapping[Follows, Shape]) -> list[Follows]:
    """Return the `shapes` to which an array of three axes broadcasts; none if by one of them it needs no cut."""
    fitting = [
        kind
        for kind, own in shapes.items()
        if len(shape) == len(own) == 3 and all(n in (1, size) for n, size in zip(shape, own, strict=True))
    ]
    return fitting if all(_is_cut(shape, kind) for kind in fitting) else []


def arranged(
    method: Method, options: Options, volume: Shape, detector: Shape, kept: np.ndarray
) -> tuple[Options, dict[str, list[Follows]]]:
    """Return the options for the views that are `kept`, and whose axes they follow, the likelier first."""
    options = dict(options)
    follows = {}
    for name, value in options.items():
        kinds = [method.arrays[name]] if name in method.arrays else []
        if method.foreign and hasattr(value, "shape"):
            fitting = _by_shape(value.shape, {"volume": volume, "data": (len(kept), *detector)})
            kinds = fitting if len(fitting) == 1 else kinds or fitting
        if kinds == ["data"] and not kept.all() and np.shape(value)[: -len(detector)] == kept.shape:
            options[name] = np.asarray(value)[kept]
        if any(_is_cut(np.shape(value), kind) for kind in kinds):
            follows[name] = kinds
    return options, follows


def _moved(index: Index, by: int) -> Index:
    return slice(index.start + by, index.stop + by) if isinstance(index, slice) else index + by


def cut(
    options: Options,
    follows: Mapping[str, list[Follows]],
    parts: Mapping[Follows, Index],
    counts: Mapping[Follows, int],
    unwanted: tuple[int, int],
) -> Options:
    """Return the options for some `parts` of the slices and of the detector's rows, of which there are `counts`.

    A volume may have the `unwanted` slices above and below too. Beyond its ends, its end slices repeat.
    """
    options = dict(options)
    for name, (kind, *others) in follows.items():
        value = options[name]
        index = parts[kind]
        size = np.shape(value)[_AXES[kind]]
        if kind == "volume" and size == counts[kind] + sum(unwanted):
            index = _moved(index, unwanted[0])
        elif size != counts[kind]:
            what = "slices, but the grid" if kind == "volume" else "rows, but the detector"
            whole = f", of {counts[kind] + sum(unwanted)} in all" if kind == "volume" and any(unwanted) else ""
            raise ValueError(f"{name} has {size} {what} has {counts[kind]}{whole}")
        index = index if isinstance(index, slice) else index.clip(0, size - 1)
        if others and len(np.arange(size)[index]) < size:
            text = f"the shape of {name} fits both the volume and the data, and it is cut as a volume; if it belongs "
            warn("option-shape-ambiguous", "memory", text + "to the data, call it weights, or raise --memory (memory=)")
        if kind == "volume" and isinstance(index, slice):
            options[name] = value[index]
        else:
            array = value if hasattr(value, "device") else np.asarray(value)
            options[name] = array[(..., index, *[slice(None)] * (-1 - _AXES[kind]))]
    return options
