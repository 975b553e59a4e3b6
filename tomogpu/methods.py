"""The table of methods: what a run must know of each, to plan its memory and to go by slabs."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from tomogpu.analytic.dfi import dfi
from tomogpu.analytic.fbp import fbp
from tomogpu.analytic.gridded import GROUP, working_bytes
from tomogpu.backends import Array
from tomogpu.backends.arrays import UserFunction
from tomogpu.backends.merging import tile_bytes
from tomogpu.common import checks
from tomogpu.common.messages import note, without_warnings
from tomogpu.discrete import levels as grey
from tomogpu.discrete.bart import bart
from tomogpu.discrete.dart import MOST_SUBSETS, dart
from tomogpu.discrete.learned.prior import Prior, suitable_prior
from tomogpu.discrete.sdart import sdart
from tomogpu.discrete.segment import segment
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.discrete.tvmin_dart import tvmin_dart
from tomogpu.geometry import Geometry
from tomogpu.iterative.art import art
from tomogpu.iterative.cgls import cgls
from tomogpu.iterative.fista import fista
from tomogpu.iterative.mlem import KEPT_SUBSETS, mlem
from tomogpu.iterative.sart import KEPT_SUMS, sart
from tomogpu.iterative.sirt import landweber, sirt
from tomogpu.iterative.system import Problem
from tomogpu.iterative.tsvd import tsvd
from tomogpu.iterative.tv import Scales, default_strength, tv
from tomogpu.operators.checked import binding_of, holding
from tomogpu.operators.projector import Projector, needs

Options = dict[str, Any]
HALO = 8
"""The slices that are solved on each side of a slab and then dropped, if slices depend on their neighbours."""
Follows = Literal["volume", "data"]
# The volumes and projection sets that a user's function is taken to hold.
_USUAL = (8, 4)
_ARRAYS: dict[str, Follows] = {
    "x0": "volume",
    "mask": "volume",
    "prior": "volume",
    "reference": "volume",
    "tikhonov": "volume",
    "weights": "data",
}


class Sample(NamedTuple):
    """A few rows that stand for a whole stack, as a problem with one slice a row."""

    A: Projector
    y: np.ndarray
    options: Options
    rows_per_slice: float
    """In the stack itself."""


@dataclass(frozen=True)
class Method:
    """A function of a projector and line integrals, and how it behaves in a run."""

    function: Callable[..., Any]
    labels: bool | None = False
    """Whether it returns a `Segmentation`; None if only its first result will tell."""
    direct: bool = False
    """It takes one pass, and gives each voxel a value that does not depend on the grid around it."""
    by_views: bool = False
    """It is FBP, which makes any slab of any geometry from a few views at a time."""
    separable: bool = False
    """A slice of a stack gets the same value whatever is solved with it."""
    all_views: bool = False
    """It projects all views at once, so a run may give it the Fourier model."""
    halo: int = 0
    group: int = 32
    """The slices that its kernels take at once."""
    group_bytes: Callable[[tuple[int, ...], int, int], int] = lambda plane, views, columns: 0
    """What a group takes on its way, by the shape of a slice, the views and the columns. A single slice needs none."""
    tables: Callable[[int, int, int, Options], float] = lambda volume, data, views, options: 0
    """The bytes that it takes beside those that `needs` declares, given those of one volume and of the data."""
    estimate: Callable[[Options, Callable[[], Sample]], Options] = lambda options, sample: {}
    """The options that each slab would otherwise estimate for itself."""
    files: Mapping[str, Callable[[object, Geometry, Options], object]] = field(default_factory=dict)
    """The options that may name a file, and what opens and checks each before any work."""
    arrays: Mapping[str, Follows] = field(default_factory=lambda: _ARRAYS)
    """The options that may be arrays, and whose axes they follow. A run cuts them as it cuts those."""
    foreign: bool = False
    """Whether it is a user's. Then any option may be such an array, which its shape shows."""
    models_tube: bool = False
    """Whether it finds the hardening and the scatter itself."""
    outputs: Mapping[str, str] = field(default_factory=dict)
    """Its result's further float32 volumes, with their flags' help. The option of that name asks for one."""
    blocks_at_once: int = 0
    """How many blocks of a volume its largest step holds, if it can work on arrays in blocks."""

    by_algorithm: Mapping[str, "Method"] = field(default_factory=dict)
    """How it behaves under each value of its option ``algorithm`` but ``"direct"``. A run's default is ``"auto"``."""

    def passes(self, options: Options) -> int:
        """Return how many passes it is to make."""
        return options.get("iterations", inspect.signature(self.function).parameters["iterations"].default)

    @property
    def name(self) -> str:
        """Its name in messages and records."""
        return self.function.__name__

    @property
    def holds(self) -> tuple[float, float]:
        """The volumes and projection sets that it holds at once."""
        return vars(self.function)["holds"]

    @property
    def takes_any_model(self) -> bool:
        """Whether it uses the model of the projector that it is given."""
        return vars(self.function)["any_model"]

    def option_names(self) -> list[str]:
        """Return the options that it names."""
        return [p.name for p in _parameters(self.function) if p.kind is not p.VAR_KEYWORD]

    def takes(self, name: str) -> bool:
        """Say whether it names an option, or takes any."""
        return any(p.name == name or p.kind is p.VAR_KEYWORD for p in _parameters(self.function))

    def check_options(self, options: Options) -> None:
        """Refuse an option that it lacks, and the lack of one that it needs."""
        for name in options:
            if not self.takes(name):
                others = ", ".join(other.name for other in METHODS.values() if other.takes(name))
                raise TypeError(
                    f"the method {self.name} has no option {name!r}; "
                    f"it takes {', '.join(self.option_names()) or 'none'}"
                    + (f". That option belongs to {others}" if others else "")
                )
        for p in _parameters(self.function):
            if p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL) and p.name not in options:
                raise TypeError(f"the method {self.name} needs --{p.name} ({p.name}=)")


def _parameters(function: Callable[..., object]) -> list[inspect.Parameter]:
    parameters = inspect.signature(function).parameters.values()
    return [p for k, p in enumerate(parameters) if k > 1 or p.kind is p.VAR_KEYWORD]


def _shared_strength(options: Options, sample: Callable[[], Sample]) -> Options:
    if options.get("strength") is not None:
        return {}
    A, y, options, rows_per_slice = sample()
    A = holding(A, 8 * (y.size + math.prod(A.volume_shape)))
    with without_warnings():  # the slabs will give their own
        system = Problem(A, y, weights=options.get("weights")).system
    # The strength grows with the root of the number of rays that meet a voxel.
    strength = default_strength(Scales(system, of_object=True)) * math.sqrt(rows_per_slice)
    note(f"all slabs take a strength of {strength:.3g}")
    return {"strength": strength}


def _discrete(function: Callable[..., Any], **more: Any) -> Method:
    def shared_levels(options: Options, sample: Callable[[], Sample]) -> Options:
        levels = grey.parse(options["levels"])[1]
        if levels is None or options.get("estimate"):
            A, y, own, _ = sample()
            with without_warnings():  # the slabs will give their own
                levels = function(A, y, **{name: v for name, v in own.items() if name != "confidence"}).levels
        return {"levels": levels.tolist()} | ({"estimate": None} if "estimate" in options else {})

    return Method(function, labels=True, halo=HALO, estimate=shared_levels, **more)


def _opened_prior(given: object, geometry: Geometry, options: Options) -> Prior:
    return suitable_prior(given, geometry, grey.parse(options["levels"])[0])


def _prior_shares(volume: int, data: int, views: int, options: Options) -> float:
    """A prior's answer and plain `segment`'s are held beside the refinement."""
    return 0 if options.get("prior") is None else 12 * volume


def _column_sums(most: float) -> Callable[[int, int, int, Options], float]:
    return lambda volume, data, views, options: min(volume * min(most, views), 4 * KEPT_SUMS)


def _gridding(function: Callable[..., Any]) -> Method:
    return Method(function, direct=True, separable=True, group=GROUP, group_bytes=working_bytes)


_FBP = Method(fbp, direct=True, by_views=True, separable=True)
METHODS = {
    method.name: method
    for method in (
        replace(_FBP, by_algorithm={"fourier": _gridding(fbp), "tiled": replace(_FBP, group_bytes=tile_bytes)}),
        _gridding(dfi),
        Method(art),
        Method(sirt, all_views=True, separable=True, blocks_at_once=4),
        Method(sart, separable=True, blocks_at_once=4),
        Method(landweber, all_views=True, separable=True, blocks_at_once=4),
        Method(cgls, all_views=True, blocks_at_once=4),
        # The matrix, and its decomposition in float64.
        Method(tsvd, tables=lambda volume, data, views, options: 2 * volume * data),
        Method(tv, halo=HALO, estimate=_shared_strength, blocks_at_once=16),
        Method(fista, all_views=True, halo=HALO),
        Method(
            mlem,
            separable=True,
            tables=lambda volume, data, views, o: volume * min(o.get("subsets") or 1, KEPT_SUBSETS),
            blocks_at_once=4,
        ),
        _discrete(
            segment,
            files={"prior": _opened_prior},
            outputs={"confidence": "Also write the probability that each label of segment is right."},
            tables=_prior_shares,
            models_tube=True,
            blocks_at_once=16,
        ),
        _discrete(dart, tables=_column_sums(MOST_SUBSETS), blocks_at_once=8),
        _discrete(sdart),
        _discrete(tvmin_dart),
        _discrete(bart),
    )
}


def _users(function: Callable[..., object]) -> Method:
    """Return the method of a user's function, whose result is checked. Its slices may depend on their neighbours."""
    name = checks.name_of(function)
    signature = inspect.signature(getattr(function, "forward", function))

    def run(A: Projector, given: np.ndarray, /, progress: bool = False, **options: object) -> Array | Segmentation:
        binding = binding_of(A)
        if "progress" in signature.parameters:
            options["progress"] = progress
        result = UserFunction(name, lambda y: function(A, y, **options), binding.backend)(
            binding.backend.asarray(given)
        )
        image = binding.image(binding.volume(f"what {name} returns", getattr(result, "image", result)), given)
        if not isinstance(result, Segmentation):
            return image
        labels = binding.image(binding.volume(f"{name}'s labels", result.labels), given).astype(np.uint8)
        return replace(result, labels=labels, levels=np.asarray(result.levels, np.float32), image=image)

    run.__name__ = name
    vars(run)["__signature__"] = signature
    return Method(needs(*_USUAL, any_model=True)(run), labels=None, halo=HALO, foreign=True)


def method_of(method: str | Callable[..., object]) -> Method:
    """Return the method of a name, of one of our functions, or of a user's."""
    if not callable(method):
        return METHODS[checks.choice("method", method, METHODS)]
    return next((known for known in METHODS.values() if known.function is method), None) or _users(method)
