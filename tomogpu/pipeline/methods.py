"""The methods by name, and how their options are checked, recorded and cut to a slab."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from tomogpu import _checks
from tomogpu.analytic.dfi import dfi
from tomogpu.analytic.fbp import fbp
from tomogpu.discrete.bart import bart
from tomogpu.discrete.dart import dart
from tomogpu.discrete.sdart import sdart
from tomogpu.discrete.segment import segment
from tomogpu.discrete.tvmin_dart import tvmin_dart
from tomogpu.iterative.art import art
from tomogpu.iterative.cgls import cgls
from tomogpu.iterative.sart import sart
from tomogpu.iterative.sirt import landweber, sirt
from tomogpu.iterative.tsvd import tsvd
from tomogpu.iterative.tv import tv

_FUNCTIONS: list[Callable[..., Any]] = [fbp, dfi, art, sirt, sart, landweber, cgls, tsvd, tv]
_FUNCTIONS += [segment, dart, sdart, tvmin_dart, bart]
METHODS = {function.__name__: function for function in _FUNCTIONS}
ANALYTIC = ("fbp", "dfi")
SLICE_BY_SLICE = (*ANALYTIC, "sirt", "sart", "landweber")
"""The methods that give a slice of a stack the same value whatever is solved with it."""
_IMAGES = ("x0", "mask", "prior", "reference", "tikhonov")


def check_options(method: str, options: dict[str, Any]) -> None:
    """Refuse an unknown method, an option that it lacks, and the lack of one that it needs."""
    parameters = list(inspect.signature(METHODS[_checks.choice("method", method, METHODS)]).parameters.values())[2:]
    names = [parameter.name for parameter in parameters]
    for name in options:
        if name not in names:
            raise TypeError(f"the method {method} has no option {name!r}; it takes {', '.join(names)}")
    for parameter in parameters:
        if parameter.default is parameter.empty and parameter.name not in options:
            raise TypeError(f"the method {method} needs --{parameter.name} ({parameter.name}=)")


def plain(value: Any, other: Callable[[Any], str] = lambda value: f"<{type(value).__name__}>") -> Any:
    """Return a setting as JSON holds it. Images and functions go through `other`, which by default only names them."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim < 2):
        return value.tolist()
    if isinstance(value, slice):
        return [plain(end) for end in (value.start, value.stop, value.step)]
    if isinstance(value, dict):
        return {name: plain(item, other) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, other) for item in value]
    return value if isinstance(value, str | int | float | None) else other(value)


def cut_options(options: dict[str, Any], slices: Any, rows: Any, counts: tuple[int, int]) -> dict[str, Any]:
    """Return the options for some slices and detector rows, of which there are `counts` in all."""
    cut = dict(options)
    for name, value in options.items():
        if name in _IMAGES and np.ndim(value) == 3 and (name != "tikhonov" or len(value) > 1):
            if len(value) != counts[0]:
                raise ValueError(f"{name} has {len(value)} slices, but the grid has {counts[0]}")
            cut[name] = value[slices]
        elif name == "weights" and np.ndim(value) > 1 and np.shape(value)[-2] > 1:
            if np.shape(value)[-2] != counts[1]:
                raise ValueError(f"weights has {np.shape(value)[-2]} rows, but the detector has {counts[1]}")
            cut[name] = np.asarray(value)[..., rows, :]
    return cut
