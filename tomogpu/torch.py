"""The projector and FBP as differentiable functions of PyTorch tensors, and the learning of a prior for `segment`.

Axes before those of a volume or of projections are a batch. The result has the tensor's device and type, but
is float32 for float16 and under autocast. The work on a GPU tensor is queued on PyTorch's current stream, and is not
waited for.
"""

import math
import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from tomogpu.analytic import filters
from tomogpu.analytic.bands import Bands
from tomogpu.analytic.fbp import add_fbp, add_transposed_fbp
from tomogpu.backends import Array
from tomogpu.common import checks
from tomogpu.common.checks import Seed
from tomogpu.discrete.learned.learning import learned
from tomogpu.discrete.learned.prior import Prior
from tomogpu.discrete.learned.tensors import torch
from tomogpu.io.label_images import read_examples
from tomogpu.operators.checked import binding_of, holding
from tomogpu.operators.described import described, projector_of
from tomogpu.operators.projector import Projector, checked, derived

__all__ = ["adjoint", "fbp", "forward", "learn"]

if not hasattr(torch.library, "register_vmap"):
    raise ImportError(f"tomogpu.torch needs PyTorch 2.5 or later, not {torch.__version__}")

# Up to this many rays times the grid's width, float64 tensors go through the reference backend in float64, as
# `torch.autograd.gradcheck` expects. All else is computed in float32.
_SMALL = 2**18
# The filters that are functions, by the names that stand for them in a graph. The latest so many are kept.
_FUNCTIONS: dict[str, filters.Filter] = {}
_MOST_FUNCTIONS = 1024


@dataclass(frozen=True)
class _Linear:
    """A map and its transpose. Each takes a projector and an array with three axes, and returns one."""

    apply: Callable[[Projector, Array], Array]
    transpose: Callable[[Projector, Array], Array]
    from_volume: bool

    @property
    def T(self) -> "_Linear":
        return _Linear(self.transpose, self.apply, not self.from_volume)


def _project(A: Projector, x: Array) -> Array:
    return binding_of(A).matrix.forward(x)


def _back_project(A: Projector, y: Array) -> Array:
    return binding_of(A).matrix.adjoint(y)


def _fbp(A: Projector, y: Array, filter: filters.Filter, cutoff: float) -> Array:
    backend = binding_of(A).backend
    shape = binding_of(A).matrix.x_shape
    add_fbp(A, y, out := backend.accumulator(shape).astype(y.dtype, copy=False), Bands(A, filter, cutoff))
    return backend.asarray(out, y.dtype)


def _transposed_fbp(A: Projector, x: Array, filter: filters.Filter, cutoff: float) -> Array:
    add_transposed_fbp(A, x, out := A.xp.zeros(binding_of(A).matrix.y_shape, x.dtype), filter, cutoff)
    return out


@contextmanager
def _on_device(tensor: torch.Tensor) -> Iterator[None]:
    """Make the tensor's GPU, and PyTorch's stream on it, CuPy's current ones."""
    import cupy

    stream = SimpleNamespace(__cuda_stream__=lambda: (0, torch.cuda.current_stream(tensor.device).cuda_stream))
    with cupy.cuda.Device(tensor.device.index), cupy.cuda.Stream.from_external(stream):
        yield


def _fill(A: Projector, linear: _Linear, given: Array, out: Array) -> None:
    """Apply a map to each item of a batch. The arrays are NumPy's or CuPy's, in any shape."""
    binding = binding_of(A)
    backend = binding.backend
    shape = binding.matrix.x_shape if linear.from_volume else binding.matrix.y_shape
    items = given.reshape(-1, *shape)
    for item, target in zip(items, out.reshape(len(items), -1), strict=True):
        item = backend.asarray(item, given.dtype)
        if linear.from_volume:
            result = linear.apply(A, item if binding.mask is None else item * binding.mask)
        else:
            result = binding.masked(linear.apply(A, item))
        target[...] = (backend.to_host(result) if isinstance(out, np.ndarray) else result).ravel()


@torch.compiler.disable
def _named_function(filter: filters.Filter) -> str:
    name = next((name for name, known in list(_FUNCTIONS.items()) if known is filter), uuid.uuid4().hex)
    _FUNCTIONS.pop(name, None)
    _FUNCTIONS[name] = filter
    for old in list(_FUNCTIONS)[:-_MOST_FUNCTIONS]:
        del _FUNCTIONS[old]
    return name


def _linear(filter: str, cutoff: float) -> _Linear:
    """Return the map from a volume: the projection or, given the name of a filter, the transpose of FBP."""
    if not filter:
        return _Linear(_project, _back_project, True)
    if filter not in filters.NAMES and filter not in _FUNCTIONS:
        raise RuntimeError(
            "this program's fbp has a function as its filter, which an exported program cannot hold; "
            "export it with a filter's name"
        )
    window: dict[str, Any] = {"filter": _FUNCTIONS.get(filter, filter), "cutoff": cutoff}
    return _Linear(partial(_transposed_fbp, **window), partial(_fbp, **window), True)


def _empty(tensor: torch.Tensor, shape: Sequence[int]) -> torch.Tensor:
    """A volume and its projections have as many axes."""
    return tensor.new_empty((*tensor.shape[: -len(shape)], *shape))


@torch.library.custom_op("tomogpu::apply", mutates_args=())
def _operator(
    tensor: torch.Tensor, projector: str, filter: str, cutoff: float, from_volume: bool, shape: Sequence[int]
) -> torch.Tensor:
    """All of our functions, as one operator that PyTorch can record. `shape` is that of one result."""
    A = projector_of(projector)
    linear = _linear(filter, cutoff) if from_volume else _linear(filter, cutoff).T
    if tensor.is_cuda and A.backend != "cuda":
        raise TypeError(f"the tensor is on {tensor.device}, which this program's {A.backend} backend cannot use")
    exact = tensor.dtype == torch.float64 and math.prod(A.projection_shape) * max(A.volume_shape) <= _SMALL
    given = (
        tensor.detach().to("cpu" if exact else tensor.device, torch.float64 if exact else torch.float32).contiguous()
    )
    out = _empty(given, shape)
    if exact and A.backend != "numpy":
        A = derived(A, backend="numpy")
    if out.numel() and given.is_cuda:
        with _on_device(given):
            _fill(A, linear, A.xp.from_dlpack(given), A.xp.from_dlpack(out))
    elif out.numel():
        amount = 12 * (math.prod(A.volume_shape) + math.prod(A.projection_shape))
        _fill(holding(A, amount), linear, given.resolve_neg().numpy(), out.numpy())
    return out.to(tensor.device, tensor.dtype)


class _Context(Protocol):
    """What is kept in PyTorch's context for the derivatives: the operator's further arguments."""

    same: tuple[Any, ...]
    transposed: tuple[Any, ...]


class _Function(torch.autograd.Function):
    """The gradient of a linear map is its transpose, so it can be differentiated again.

    ``torch.func`` and forward derivatives need this class: an operator's own formula serves only ``backward``.
    """

    @staticmethod
    def forward(tensor: torch.Tensor, *rest: Any) -> torch.Tensor:
        return _operator(tensor, *rest)

    @staticmethod
    def setup_context(ctx: _Context, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        tensor, *names, from_volume, shape = inputs
        ctx.same = inputs[1:]
        ctx.transposed = *names, not from_volume, tuple(map(int, tensor.shape[-len(shape) :]))

    @staticmethod
    def backward(ctx: _Context, *gradients: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return _Function.apply(gradients[0], *ctx.transposed), *[None] * len(ctx.same)

    @staticmethod
    def vmap(info: object, axes: tuple[int, ...], tensor: torch.Tensor, *rest: Any) -> tuple[torch.Tensor, int]:
        return _Function.apply(tensor.movedim(axes[0], 0), *rest), 0

    @staticmethod
    def jvp(ctx: _Context, *tangents: torch.Tensor) -> torch.Tensor:
        return _Function.apply(tangents[0], *ctx.same)


_operator.register_fake(lambda tensor, *rest: _empty(tensor, rest[-1]))
_operator.register_autograd(_Function.backward, setup_context=_Function.setup_context)
_operator.register_vmap(lambda info, axes, tensor, *rest: (_operator(tensor.movedim(axes[0], 0), *rest), 0))
# An exported graph would hold the bare operator, whose forward derivative PyTorch takes for zero. It gets this one.
torch.library.define(
    "tomogpu::linear",
    "(Tensor tensor, str projector, str filter, float cutoff, bool from_volume, int[] shape) -> Tensor",
)
torch.library.impl("tomogpu::linear", "CompositeImplicitAutograd", _Function.apply)
torch.library.register_vmap(
    "tomogpu::linear",
    lambda info, axes, tensor, *rest: (torch.ops.tomogpu.linear(tensor.movedim(axes[0], 0), *rest), 0),
)


@torch.compiler.allow_in_graph
def _differentiable(tensor: torch.Tensor, *rest: Any) -> torch.Tensor:
    is_exporting = hasattr(torch.compiler, "is_exporting") and torch.compiler.is_exporting()  # from PyTorch 2.7 on
    return (torch.ops.tomogpu.linear if is_exporting else _Function.apply)(tensor, *rest)


@torch.compiler.assume_constant_result
def _facts(A: Projector, identity: int) -> tuple[str, str, tuple[int, ...], tuple[int, ...]]:
    """Return what a call needs of a projector. Its `identity` makes ``torch.compile`` notice another one."""
    if (type(checked(A)).forward, type(A).adjoint) != (Projector.forward, Projector.adjoint):
        raise TypeError(
            f"{type(A).__name__} projects in its own way, which has no gradient here; pass a plain Projector"
        )
    return described(A), A.backend, A.volume_shape, A.projection_shape


def _call(A: Projector, tensor: torch.Tensor, from_volume: bool, filter: str = "", cutoff: float = 1.0) -> torch.Tensor:
    text, backend, volume, projections = _facts(A, id(A))
    name, shape, result = ("x", volume, projections) if from_volume else ("y", projections, volume)
    if not isinstance(tensor, torch.Tensor) or tensor.is_complex():
        raise TypeError(
            f"{name} must be a real torch.Tensor, not {getattr(tensor, 'dtype', '')} {type(tensor).__name__}"
        )
    if tuple(tensor.shape[-len(shape) :]) != shape:
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but must end in {shape}")
    if tensor.device.type not in ("cpu", "cuda") or (tensor.is_cuda and backend != "cuda"):
        raise TypeError(
            f"{name} is on {tensor.device}, which the {backend} backend cannot use; "
            'move it to the CPU, or pass backend="cuda" for a CUDA tensor'
        )
    given = tensor if tensor.dtype == torch.float64 else tensor.float()
    out = _differentiable(given, text, filter, float(cutoff), from_volume, result)
    # Sums overflow float16. They cannot overflow bfloat16, so a model that is in that type throughout gets it back.
    stays = tensor.dtype == torch.bfloat16 and not torch.is_autocast_enabled(tensor.device.type)
    return out.bfloat16() if stays else out


def forward(A: Projector, x: torch.Tensor) -> torch.Tensor:
    """Return the line integrals ``(..., *A.projection_shape)`` of the volumes ``(..., *A.volume_shape)``."""
    return _call(A, x, True)


def adjoint(A: Projector, y: torch.Tensor) -> torch.Tensor:
    """Return the exact transpose of `forward`, applied to the projections ``(..., *A.projection_shape)``."""
    return _call(A, y, False)


def fbp(A: Projector, y: torch.Tensor, filter: filters.Filter = "ram-lak", cutoff: float = 1.0) -> torch.Tensor:
    """Return ``tomogpu.fbp`` of the line integrals ``(..., *A.projection_shape)``, with its exact gradient."""
    if not (callable(filter) or filter is None or (isinstance(filter, str) and filter in filters.NAMES)):
        checks.choice("filter", filter, filters.NAMES)  # torch.compile cannot follow this, so it only serves to raise
    return _call(A, y, False, _named_function(filter) if callable(filter) else filter or "none", cutoff)


def learn(
    A: Projector,
    levels: ArrayLike,
    examples: Any = None,
    minutes: float = 20,
    *,
    y: ArrayLike | None = None,
    outline: str | None = None,
    steps: int | None = None,
    seed: Seed = 0,
    progress: bool = False,
) -> Prior:
    """Learn what the parts look like, for ``segment(..., prior=)`` on any scan with this beam and arc.

    Parameters
    ----------
    A
        The projector of a slice or a stack, in a parallel or fan beam. Its backend says where to train.
    levels
        The number of materials, from 2 to 4 with air; or their attenuations, from 0 up.
    examples
        Label images that span the grid: an array ``(example, y, x)``, a list of images or of results of `segment`, or
        the path of a folder or a file of them. The lowest value is air. The default is a wide family of drawn shapes.
    minutes
        How long it may take.
    y
        The line integrals of one scan. They tell the noise and the levels; without them it trains for a wide range.
    outline
        ``"smooth"`` if `segment` will be given that. The prior works without it too, but less well.
    steps
        Train for so many steps in place of `minutes`. With a `seed`, the result then repeats on one machine.
    progress
        Whether to show a progress bar.

    Returns
    -------
    Prior
        ``prior.save(path)`` writes it. ``prior.record["score"]`` has the shares of wrong labels, with it and without
        it, on simulated scans of parts that it was not trained on.
    """
    examples = read_examples(examples) if isinstance(examples, str | os.PathLike) else examples
    return learned(checked(A), levels, examples, minutes, y, outline, steps, seed, progress)
