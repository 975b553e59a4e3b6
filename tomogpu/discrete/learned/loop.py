"""The iteration that a prior is trained in and used in: a data step, and then the network."""

from functools import cached_property
from typing import Any

import numpy as np

from tomogpu.backends import Array
from tomogpu.discrete.data_step import Copies, DataStep
from tomogpu.discrete.learned.frame import Frame
from tomogpu.discrete.learned.network import Network
from tomogpu.discrete.learned.tensors import Device, torch

# The iterations of a data step, and of its gradient.
_ITERATIONS, _GRADIENT_ITERATIONS = 6, 4
# What the coarse grid adds to a ray's noise, in voxels; and how far an image is trusted, as a share of the top level.
_MODEL_ERROR, _TRUST = 0.15, 0.2
# The share of the earlier data steps that is remembered, and the factors that bring small steps into view.
_KEPT, _STEP_GAIN, _MEMORY_GAIN = 0.75, 20.0, 6.0
# The polynomials across a view that the rough inverse treats exactly, per voxel of the frame's width.
_ORDERS = 0.75
# The most that a level moves in one iteration, and how firmly it stays, as a share of all that the data say.
_LEVEL_STEP, _STIFFNESS = 0.05, 1e-4


class Rays:
    """The projection of `count` images of a frame, and what their data steps share."""

    def __init__(self, frame: Frame, count: int) -> None:
        self.frame, self.A, self.device = frame, Copies(frame.A, count), Device(frame.backend)
        self.disc = self.A.volumes(frame.backend.asarray(frame.disc[None]))

    @cached_property
    def _modes(self) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor, float]:
        """On a disc, AAᵀ links only Chebyshev polynomials of one order, from view to view (Logan and Shepp 1975)."""
        (distances, turns), radius = self.frame.lines, self.frame.width / 2 + 1
        spacing, orders = np.median(np.abs(np.diff(distances))), np.arange(1, _ORDERS * self.frame.width + 1)
        across = np.arccos(np.clip(distances / radius, -0.998, 0.998))[..., None]
        basis = np.sin(across * orders) / np.sin(across) * (np.abs(distances) < 0.998 * radius)[..., None]
        apart, orders = turns[:, None] - turns + 1e-7, orders[:, None, None]
        sizes, vectors = np.linalg.eigh(2 * radius / spacing * np.sin(orders * apart) / (orders * np.sin(apart)))
        basis *= np.sqrt(2 * spacing / (np.pi * radius))
        return *(self.device.tensor(v) for v in (basis, vectors, sizes.clip(0))), 3 * radius / spacing

    def rough_inverse(self, y: torch.Tensor, ridge: float) -> torch.Tensor:
        """Return about ``(AAᵀ + ridge)⁻¹ y``. With it, six iterations do what sixty would with a ramp."""
        basis, vectors, sizes, typical = self._modes
        modes = (y @ basis).permute(2, 1, 0).contiguous() @ vectors / (sizes[:, None] + ridge) @ vectors.mT
        return modes.permute(2, 1, 0).contiguous() @ basis.mT + y / (typical + ridge)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Project the images, without a gradient."""
        return self.device.tensor(self.A.forward(self.device.array(x)))


class _Step(torch.autograd.Function):
    """The data step is a constant, less a symmetric matrix times the image."""

    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, loop: "Loop") -> torch.Tensor:
        ctx.loop = loop
        return loop.step(x, loop.paths, _ITERATIONS)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor, None]:
        loop = ctx.loop
        return loop.step(gradients[0] * loop.allowed, torch.zeros_like(loop.paths), _GRADIENT_ITERATIONS), None


class Loop:
    """Some images on their way from nothing to labels.

    `paths` are the data ``(view, image, column)``, in voxels of the top level, and `noise` is that of a ray of weight
    1. `hints` is 1 where an image is known to be solid, -1 where it is known to be empty, and else 0. `levels` has a
    row for each image.
    """

    def __init__(
        self, rays: Rays, paths: np.ndarray, weights: np.ndarray, noise: float, hints: np.ndarray, levels: np.ndarray
    ) -> None:
        self._rays, device, self.done = rays, rays.device, 0
        self.paths, self.levels = device.tensor(paths), device.tensor(levels)
        self._hints = device.tensor(np.where(rays.frame.disc, hints, -1))
        self.allowed, self._noise = (self._hints > -0.99).float(), float(np.hypot(noise, _MODEL_ERROR))
        self._weights = device.tensor(weights)
        self._ridge, self._scales = (self._noise / _TRUST) ** 2, device.tensor((weights > 0) / np.sqrt(weights + 0.1))
        self._data = DataStep(rays.A, device.backend.asarray(weights), rays.disc, self._ridge, self._even)
        self.shares = self.paths.new_zeros((len(hints), levels.shape[1], *hints.shape[1:]))
        self._memory = torch.zeros_like(self._hints)

    def _even(self, y: Array) -> Array:
        rays = self._rays
        return rays.device.array(self._scales * rays.rough_inverse(self._scales * rays.device.tensor(y), self._ridge))

    def step(self, x: torch.Tensor, paths: torch.Tensor, iterations: int) -> torch.Tensor:
        """Return the least change of the images that meets these paths."""
        device = self._rays.device
        self._data.forget()
        return device.tensor(self._data(device.array(x), device.array(paths), iterations))

    @property
    def x(self) -> torch.Tensor:
        """The images that the labels' shares give."""
        return (self.shares * self.levels[:, :, None, None]).sum(1) * self.allowed

    @torch.no_grad()
    def fit_levels(self) -> None:
        """Move each image's levels to those at which its shares best give its paths."""
        columns = torch.stack([self._rays.forward(share * self.allowed) for share in self.shares.unbind(1)[1:]])
        normal = torch.einsum("avic,bvic->iab", columns * self._weights, columns).double()
        moments = torch.einsum("avic,vic->ia", columns * self._weights, self.paths).double()
        own, eye = self.levels[:, 1:].double(), torch.eye(len(columns), device=normal.device)
        # The level of a material that is absent stays as it is.
        stiffness = normal + (_STIFFNESS * normal.sum((1, 2), keepdim=True) + 1) * eye
        change = torch.linalg.solve(stiffness, moments - (normal @ own[..., None])[..., 0])
        moved = torch.cat([self.levels[:, :1], (own + change.clamp(-_LEVEL_STEP, _LEVEL_STEP)).float()], 1)
        self.levels = torch.where((moved.diff() > _LEVEL_STEP).all(1, keepdim=True), moved, self.levels)

    def advance(self, network: Network, mirrored: bool = False) -> torch.Tensor:
        """Take one iteration, and return the network's answer. If `mirrored`, it sees every other image so."""

        def shown(images: torch.Tensor) -> torch.Tensor:
            odd = torch.arange(len(images), device=images.device).reshape(-1, 1, 1, 1) % 2 == 1
            return torch.where(odd, images.flip(-1), images) if mirrored else images

        step = _Step.apply(x := self.x, self)
        self._memory, self.done = _KEPT * self._memory + step, self.done + 1
        seen = [2 * x - 1, 2 * (x + step) - 1, (_STEP_GAIN * step).asinh(), (_MEMORY_GAIN * self._memory).asinh()]
        seen += [self._hints, torch.full_like(x, np.log(self._noise) / 2), *self.shares[:, 1:-1].unbind(1)]
        answer = shown(network(shown(torch.stack(seen, 1))))
        self.shares = answer.exp()
        return answer

    def detach(self) -> None:
        """Let later gradients stop here."""
        self.shares, self._memory = self.shares.detach(), self._memory.detach()
