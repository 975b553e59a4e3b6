"""The projector and FBP as differentiable functions of PyTorch tensors, and the learning of a prior for `segment`.

Axes before those of a volume or of projections are a batch. The result has the tensor's device and type. The work
on a GPU tensor is queued on PyTorch's current stream, and is not waited for.
"""

import math
import os
from collections.abc import Callable, Iterator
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
from tomogpu.common.checks import Seed
from tomogpu.discrete.learned.learning import learned
from tomogpu.discrete.learned.prior import Prior
from tomogpu.discrete.learned.tensors import torch
from tomogpu.io.label_images import read_examples
from tomogpu.operators.checked import binding_of, holding
from tomogpu.operators.projector import Projector, checked, derived

__all__ = ["adjoint", "fbp", "forward", "learn"]

# Up to this many rays times the grid's width, float64 tensors go through the reference backend in float64, as
# `torch.autograd.gradcheck` expects. All else is computed in float32.
_SMALL = 2**18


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


def _apply(A: Projector, linear: _Linear, tensor: torch.Tensor) -> torch.Tensor:
    shape, result = (A.volume_shape, A.projection_shape)[:: 1 if linear.from_volume else -1]
    exact = tensor.dtype == torch.float64 and math.prod(A.projection_shape) * max(A.volume_shape) <= _SMALL
    given = (
        tensor.detach().to("cpu" if exact else tensor.device, torch.float64 if exact else torch.float32).contiguous()
    )
    out = given.new_empty((*tensor.shape[: -len(shape)], *result))
    if exact and A.backend != "numpy":
        A = derived(A, backend="numpy")
    if out.numel() and given.is_cuda:
        with _on_device(given):
            _fill(A, linear, A.xp.from_dlpack(given), A.xp.from_dlpack(out))
    elif out.numel():
        _fill(holding(A, 12 * (math.prod(shape) + math.prod(result))), linear, given.numpy(), out.numpy())
    return out.to(tensor.device, tensor.dtype)


class _Context(Protocol):
    """What is kept in PyTorch's context for the derivatives."""

    A: Projector
    linear: _Linear


class _Function(torch.autograd.Function):
    """The gradient of a linear map is its transpose, so it can be differentiated again."""

    @staticmethod
    def forward(tensor: torch.Tensor, A: Projector, linear: _Linear) -> torch.Tensor:
        return _apply(A, linear, tensor)

    @staticmethod
    def setup_context(ctx: _Context, inputs: tuple[torch.Tensor, Projector, _Linear], output: torch.Tensor) -> None:
        _, ctx.A, ctx.linear = inputs

    @staticmethod
    def backward(ctx: _Context, *gradients: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        return _Function.apply(gradients[0], ctx.A, ctx.linear.T), None, None

    @staticmethod
    def vmap(
        info: object, axes: tuple[int, None, None], tensor: torch.Tensor, A: Projector, linear: _Linear
    ) -> tuple[torch.Tensor, int]:
        return _Function.apply(tensor.movedim(axes[0], 0), A, linear), 0

    @staticmethod
    def jvp(ctx: _Context, *tangents: torch.Tensor) -> torch.Tensor:
        return _Function.apply(tangents[0], ctx.A, ctx.linear)


def _call(A: Projector, linear: _Linear, name: str, tensor: torch.Tensor) -> torch.Tensor:
    shape = checked(A).volume_shape if linear.from_volume else A.projection_shape
    if (type(A).forward, type(A).adjoint) != (Projector.forward, Projector.adjoint):
        raise TypeError(
            f"{type(A).__name__} projects in its own way, which has no gradient here; pass a plain Projector"
        )
    if not isinstance(tensor, torch.Tensor) or tensor.is_complex():
        raise TypeError(
            f"{name} must be a real torch.Tensor, not {getattr(tensor, 'dtype', '')} {type(tensor).__name__}"
        )
    if tuple(tensor.shape[-len(shape) :]) != shape:
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but must end in {shape}")
    if tensor.device.type not in ("cpu", "cuda") or (tensor.is_cuda and A.backend != "cuda"):
        raise TypeError(
            f"{name} is on {tensor.device}, which the {A.backend} backend cannot use; "
            'move it to the CPU, or pass backend="cuda" for a CUDA tensor'
        )
    return _Function.apply(tensor if tensor.is_floating_point() else tensor.float(), A, linear)


def forward(A: Projector, x: torch.Tensor) -> torch.Tensor:
    """Return the line integrals ``(..., *A.projection_shape)`` of the volumes ``(..., *A.volume_shape)``."""
    return _call(A, _Linear(_project, _back_project, True), "x", x)


def adjoint(A: Projector, y: torch.Tensor) -> torch.Tensor:
    """Return the exact transpose of `forward`, applied to the projections ``(..., *A.projection_shape)``."""
    return _call(A, _Linear(_back_project, _project, False), "y", y)


def fbp(A: Projector, y: torch.Tensor, filter: filters.Filter = "ram-lak", cutoff: float = 1.0) -> torch.Tensor:
    """Return ``tomogpu.fbp`` of the line integrals ``(..., *A.projection_shape)``, with its exact gradient."""
    pair = (partial(function, filter=filter, cutoff=cutoff) for function in (_fbp, _transposed_fbp))
    return _call(A, _Linear(next(pair), next(pair), False), "y", y)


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
