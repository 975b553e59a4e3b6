"""Labelling a scan with a prior: some chains of the network's loop, and a response that is fitted along the way."""

import math
from typing import NamedTuple

import numpy as np

from tomogpu.common.messages import warn
from tomogpu.discrete.learned.frame import Frame
from tomogpu.discrete.learned.loop import Loop, Rays
from tomogpu.discrete.learned.network import Network
from tomogpu.discrete.learned.prior import Prior
from tomogpu.discrete.learned.tensors import torch
from tomogpu.discrete.pyramid import Tier
from tomogpu.geometry.beams import poses_of
from tomogpu.iterative.noise import mean_noise
from tomogpu.iterative.system import System
from tomogpu.iterative.tv import Scales
from tomogpu.operators.projection import mix_rows
from tomogpu.physics.estimate import Estimate
from tomogpu.physics.readings import Readings
from tomogpu.physics.response import Response

# The iterations of a chain. Those after `_SETTLED` are averaged.
_ITERATIONS, _SETTLED = 24, 10
# The densities from which chains start, as factors: if the density is about known, and if it is open, for one
# material and for more.
_NEAR, _FAR = (0.995, 1.005), ((1.0, 1.06, 1.12), (1.1, 0.9, 0.74, 0.6))
# So many slices go through the network at once.
_SLICES = 8
# A chain's weight falls with this power of its misfit.
_CHOOSY = 6
# A scan may be this many times as noisy as the noisiest that was trained on.
_NOISIER = 1.5
# A gap between levels may differ from the one that was trained for by this much, as a logarithm.
_OTHER_GAP = 0.6


class OnFrame:
    """A system's data on the rays of a frame, ``(view, slice, column)``, with weights that are 1 on average."""

    def __init__(self, frame: Frame, system: System) -> None:
        backend, y = frame.backend, system.y
        weights = backend.xp.ones_like(y) if system.weights is None else system.weights
        noise, sums = mean_noise(backend, y, system.weights, Scales(system).contrast * min(system.A.voxel_size[1:])), []
        for values in y * weights, weights:
            mix = system.A.sampling.mix  # type: ignore[attr-defined]
            sums.append(frame.summed(backend.to_host(mix_rows(backend, mix[1], values) if mix else values)))
        self.y, self.weights = sums[0] / (sums[1] + (sums[1] == 0)) / frame.side, sums[1] / sums[1].mean()
        self.noise = noise / frame.side / float(np.sqrt(sums[1].mean()))


class _Chain(NamedTuple):
    shares: np.ndarray
    levels: np.ndarray
    response: Response
    misfit: float


class Labelling:
    """A prior at work on the finest `tier`, from the levels and the response of a plain estimate."""

    def __init__(self, prior: Prior, tier: Tier, plain: Estimate, known: np.ndarray | None) -> None:
        record, backend = prior.record, tier.system.A.backend
        poses, self._tier, self._known = poses_of(tier.projector.geometry), tier, known
        self._frame = frame = Frame(backend, poses, tier.grid, record["width"], record["voxel_size"])
        self._readings = OnFrame(frame, tier.system)
        self._rays: dict[int, Rays] = {}
        self._levels, self._response = plain.levels, plain.response.lumped()
        if known is None and record["levels"] and record["trained_on"] != "drawn shapes":
            self._levels = np.array(record["levels"])
        elif (
            known is not None
            and record["levels"]
            and np.abs(np.log(np.diff(known / known[-1]) / np.diff(record["levels"]))).max() > _OTHER_GAP
        ):
            shown = ", ".join(f"{level:.2g}" for level in record["levels"])
            warn(
                "prior-levels",
                "levels",
                f"the prior was trained for levels in the ratios {shown}, which are far from these",
            )
        with torch.random.fork_rng(devices=[]):  # the caller's random numbers stay as they are
            self._network = Network(len(plain.levels))
        try:
            self._network.load_state_dict({name: torch.from_numpy(w) for name, w in prior.weights.items()})
        except RuntimeError as error:
            raise ValueError("the prior is damaged: its weights are not those of its network") from error
        noise, (least, most) = self._readings.noise / plain.response.slope, record["noise"]
        if noise > _NOISIER * most:
            warn(
                "prior-noise",
                "prior",
                f"this scan has {noise / most:.1f} times the most noise that the prior was trained for",
            )
        self._noise = float(np.clip(noise, least, _NOISIER * most))

    def _hints(self, z: int) -> np.ndarray:
        tier, to_host = self._tier, self._frame.backend.to_host
        free = np.ones(tier.grid.shape[1:], bool) if tier.free is None else to_host(tier.free[z])
        body = 0 if tier.body is None else to_host(tier.body[z])
        return self._frame.taken_in(np.where(free, 1, 2 * body)) - 1

    def _slice(self, z: int) -> Readings:
        """Return a slice's readings. The frame's paths are in its voxels."""
        frame = self._frame
        y, weights = (frame.backend.asarray(v[:, z : z + 1]) for v in (self._readings.y, self._readings.weights))
        return Readings(System(frame.A, None, y * np.float32(frame.side), weights))

    @torch.no_grad()
    def _chains(self, slices: list[int], response: Response, levels: np.ndarray, fit: bool) -> list[_Chain]:
        """Run each slice from its row of `levels`, plain and mirrored, and return the means of those pairs."""
        frame, twice = self._frame, np.arange(len(slices)).repeat(2)
        rays = self._rays[len(twice)] = self._rays.get(len(twice)) or Rays(frame, len(twice))
        systems, hints, device = (
            [self._slice(z) for z in slices],
            {z: self._hints(z) for z in set(slices)},
            rays.device,
        )
        network = self._network.to(device.name, memory_format=torch.channels_last)
        responses = [response.scaled(top) for top in levels[:, -1]]

        def paths() -> np.ndarray:
            each = (system.straightened(own).y for own, system in zip(responses, systems, strict=True))
            return np.hstack([*map(frame.backend.to_host, each)])[:, twice] / np.float32(frame.side)

        def paired(values: torch.Tensor, axis: int = 0) -> torch.Tensor:
            return values.unflatten(axis, (-1, 2)).mean(axis + 1)

        weights, known = self._readings.weights[:, slices][:, twice], np.array([hints[z] for z in slices])[twice]
        loop, total = Loop(rays, paths(), weights, self._noise, known, (levels / levels[:, -1:])[twice]), 0
        for done in range(1, _ITERATIONS + 1):
            loop.advance(network, mirrored=True)
            total += loop.shares * (done > _SETTLED)
            if fit and self._known is None and levels.shape[1] > 2:
                loop.fit_levels()
            if fit and done > 2:
                found = paired(rays.forward(loop.x), 1)
                for k, system in enumerate(systems):
                    own = device.array(found[:, k : k + 1]) * np.float32(frame.side)
                    responses[k] = system.fit([own], self._known, searching=True)(responses[k], 1)
                loop.paths = device.tensor(paths())
        loop.shares = total / (_ITERATIONS - _SETTLED)
        left = ((rays.forward(loop.x) - loop.paths) ** 2 * device.tensor(weights)).mean((0, 2))
        means = (paired(values).cpu().numpy() for values in (loop.shares * loop.allowed[:, None], loop.levels, left))
        return [
            _Chain(
                shares[1:], own.astype(float) / own[-1], fitted.scaled(float(own[-1])), fitted.slope * math.sqrt(square)
            )
            for shares, own, square, fitted in zip(*means, responses, strict=True)
        ]

    def answer(self) -> tuple[np.ndarray, np.ndarray, Response]:
        """Return each material's share in each voxel, ``(label - 1, z, y, x)``; the levels; and the response."""
        count = self._tier.grid.shape[0]
        fullest = int(self._readings.y.sum(axis=(0, 2)).argmax())
        factors: tuple[float, ...] = _NEAR if self._tier.body is not None else _FAR[len(self._levels) > 2]
        factors = factors if self._known is None else (1.0,)
        chains = self._chains([fullest] * len(factors), self._response, np.outer(factors, self._levels), fit=True)
        best = min(chains, key=lambda chain: chain.misfit)
        out = np.empty((len(best.shares), *self._tier.grid.shape), np.float32)
        for start in range(0, count, _SLICES):
            slices = list(range(start, min(start + _SLICES, count)))
            if count == 1:
                weights = [(best.misfit / chain.misfit) ** _CHOOSY if chain.misfit else 1 for chain in chains]
                found = [np.average([chain.shares for chain in chains], 0, weights)]
            else:
                levels = np.tile(best.levels, (len(slices), 1))
                found = [chain.shares for chain in self._chains(slices, best.response, levels, fit=False)]
            for z, shares in zip(slices, found, strict=True):
                out[:, z] = [self._frame.given_back(share).clip(0, 1) for share in shares]
        return out, best.levels, best.response
