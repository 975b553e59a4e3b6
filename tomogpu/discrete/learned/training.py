"""Training the network inside its own loop, on the images that its earlier answers lead to."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from tomogpu.common.machine import at_most_threads
from tomogpu.discrete.learned.network import Network
from tomogpu.discrete.learned.practice import Lesson, Practice
from tomogpu.discrete.learned.shapes import Random
from tomogpu.discrete.learned.tensors import torch, torch_threads

# Each lane keeps so many lessons, and takes each through at most so many iterations.
_LESSONS, _LONGEST = 12, 18
# The gradient passes through one iteration at first, which is quick, and through one more from each of these shares of
# the time on.
_DEEPER_FROM = (0.12, 0.5)
# The rates for the convolutions and for the rest. They rise over some steps, and fall to 0 from a share of the time on.
_RATE, _PLAIN_RATE, _RISE, _FALL_FROM = 0.016, 3e-3, 20, 0.3
_MOMENTUM, _DECAY = 0.9, 0.03


def _orthogonal(gradient: torch.Tensor) -> torch.Tensor:
    """Bring a matrix's singular values near 1, by the Newton-Schulz iteration of Muon (Jordan and others 2024)."""
    x = gradient.flatten(1) / (gradient.norm() + 1e-12)
    for _ in range(5):
        square = x @ x.T
        x = 3.4445 * x + (2.0315 * square @ square - 4.775 * square) @ x
    return x.reshape(gradient.shape)


class _Optimiser:
    """Muon for the inner convolutions, which needs far fewer steps than Adam; Adam for the rest."""

    def __init__(self, network: Network) -> None:
        self._weights, self._steps = list(network.parameters()), 0
        self._momenta = {w: torch.zeros_like(w) for w in self._weights if w.ndim > 1 and w is not network.last.weight}
        self._adam = torch.optim.Adam([w for w in self._weights if w not in self._momenta], betas=(0.9, 0.98))

    @torch.no_grad()
    def step(self, gradients: list[torch.Tensor], spent: float) -> None:
        self._steps += 1
        pace = min(self._steps / _RISE, (1 - spent) / (1 - _FALL_FROM), 1)
        size = torch.stack([gradient.norm() for gradient in gradients]).norm() + 1e-12
        for weight, gradient in zip(self._weights, gradients, strict=True):
            # A loop that has run away gives a huge gradient, which must count no more than any other.
            weight.grad = gradient = (gradient / size).nan_to_num(0, 0, 0)
            if weight in self._momenta:
                ahead = gradient + _MOMENTUM * self._momenta[weight].mul_(_MOMENTUM).add_(gradient)
                weight -= _RATE * pace * (_orthogonal(ahead) + _DECAY * weight)
        self._adam.param_groups[0]["lr"] = _PLAIN_RATE * pace
        self._adam.step()


class _Lane:
    """One thread's share of each step."""

    def __init__(self, practice: Practice, random: Random) -> None:
        self._practice, self._random = practice, random
        self._lessons: dict[int, Lesson] = {}

    def gradients(self, network: Network, spent: float) -> tuple[torch.Tensor, ...]:
        with at_most_threads(1):
            return self._gradients(network, spent)

    def _gradients(self, network: Network, spent: float) -> tuple[torch.Tensor, ...]:
        slot, loss = int(self._random.integers(_LESSONS)), 0.0
        if slot not in self._lessons:
            self._lessons[slot] = self._practice.lesson(self._random)
        loop, truth, fits_levels = self._lessons[slot]
        for _ in range(1 + sum(spent > share for share in _DEEPER_FROM)):
            loss -= (loop.advance(network) * truth * loop.allowed[:, None]).mean()
            if fits_levels:
                loop.fit_levels()
        gradients = torch.autograd.grad(loss, list(network.parameters()))
        loop.detach()
        if loop.done >= _LONGEST * min(0.2 + 2 * spent, 1) * self._random.uniform(0.6, 1.2):
            del self._lessons[slot]
        return gradients


def train(network: Network, practices: list[Practice], random: Random, spent: Callable[[int], float]) -> int:
    """Train until the share of the time that is `spent` after so many steps reaches 1. Return the steps.

    Each practice gets a thread, as convolutions this small gain little from sharing several.
    """
    lanes = [_Lane(*pair) for pair in zip(practices, random.spawn(len(practices)), strict=True)]
    optimiser, steps = _Optimiser(network), 0
    with torch_threads(max(torch.get_num_threads() // len(lanes), 1)), ThreadPoolExecutor(len(lanes)) as pool:
        while (share := spent(steps)) < 1:
            parts = [task.result() for task in [pool.submit(lane.gradients, network, share) for lane in lanes]]
            optimiser.step([sum(some) for some in zip(*parts, strict=True)], share)
            steps += 1
    return steps
