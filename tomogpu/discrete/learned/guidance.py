"""A prior's labels, and how the measurements get the last word on them.

The network's answer is refined on the caller's grid as plain `segment` refines its own, which brings out flaws that are
too small or too strange for the network. Plain `segment`'s labels serve as a witness throughout.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.ndimage

from tomogpu.backends import Array
from tomogpu.common.machine import thread_count
from tomogpu.common.messages import warn
from tomogpu.discrete.anneal import Labelled, label_shares, likeliest
from tomogpu.discrete.learned.labelling import Labelling
from tomogpu.discrete.learned.prior import Prior
from tomogpu.discrete.learned.tensors import torch_threads
from tomogpu.discrete.pyramid import Tier
from tomogpu.physics import tuning
from tomogpu.physics.estimate import Estimate

# How much more the network's boundaries count than the refined image's, and the weight where there is no boundary.
_FAVOUR, _FAINT = 1.5, 0.02
# A flaw is narrower than this share of the grid, and lies this share of it from anything of its kind.
_FLAW, _APART = 0.06, 0.02
# The data speak for a flaw if they show this share of its contrast, at so many standard deviations. So many are tested.
_CONTRAST, _CERTAIN, _TESTED = 0.3, 5.0, 12
# Beside chance, plain `segment`'s squared misfit may be lower by this share, as it is freer to follow the noise.
_OVERFIT = 0.08


def _within(marked: np.ndarray, reach: int) -> np.ndarray:
    return scipy.ndimage.maximum_filter(marked, (1, 2 * reach + 1, 2 * reach + 1))


class Guidance:
    """The `witness` is plain `segment`'s result, or its rough estimate with labels on the finest tier."""

    def __init__(self, prior: Prior, pyramid: list[Tier], witness: Labelled, known: np.ndarray | None) -> None:
        self._coarse, self._fine, self._known = pyramid[0], pyramid[-1], known
        self._backend, self._width = self._fine.system.A.backend, max(self._fine.grid.shape[1:])
        self._rough, self._witness = witness.estimate.misfit, self._backend.to_host(witness.labels)
        with torch_threads(max(min(thread_count() // 2, self._fine.grid.shape[0]), 1)):
            shares, levels, response = Labelling(prior, self._fine, witness.estimate, known).answer()
        self._shares = [(1 - shares.sum(axis=0)).clip(0), *shares]
        flaws = self._flaws(np.argmax(self._shares, axis=0))
        x = np.where(flaws, levels[self._witness], np.tensordot(levels[1:], shares, 1))
        self.start = Estimate(self._backend.asarray(x), levels, response)
        if not witness.estimate.lumped:
            self.start = self.start.with_levels(levels)
        """For the refinement. It has the witness's flaws, which the data may then keep or remove."""

    def _flaws(self, labels: np.ndarray) -> np.ndarray:
        """Return the voxels of the witness's narrow features of which these labels have no trace."""
        found = np.zeros(labels.shape, bool)
        narrow, apart = (max(round(share * self._width), 1) for share in (_FLAW / 2, _APART))
        for label in range(len(self._shares)):
            own = self._witness == label
            found |= own & ~_within(~_within(~own, narrow), narrow + apart) & ~_within(labels == label, apart)
        return found

    def _near_boundaries(self, shares: list[Array]) -> Array:
        backend, radius = self._backend, 0.01 * self._width
        edges = backend.unlike(likeliest(backend, iter(shares)), False, 0, 0.0) > 0
        return backend.blur(edges.astype(np.float32), (0, radius, radius)) + np.float32(_FAINT / radius)

    def _joined(self, refined: Estimate) -> Array:
        """Return the labels of the network and of a refined image. Each has its say where it sees a boundary."""
        backend = self._backend
        networks = [backend.asarray(share) for share in self._shares]
        images = list(label_shares(backend, refined.x, refined.levels, refined.radius, tuning.SHARPNESS))
        own, other = np.float32(_FAVOUR) * self._near_boundaries(networks), self._near_boundaries(images)
        joined = (own * network + other * image for network, image in zip(networks, images, strict=True))
        return self._fine.labelled(likeliest(backend, joined))

    def _misfit(self, found: Labelled) -> float:
        """Return how far some labels are from the data, on the coarsest tier and with the response that suits them."""
        estimate, labels = found
        readings = self._coarse.readings
        held = np.eye(len(estimate.levels))[-len(estimate.response.thin) :]
        tables = [estimate.levels] if estimate.lumped else held
        shares = (self._backend.xp.take(self._backend.asarray(table), labels) for table in tables)
        paths = [readings.system.A.forward(self._coarse.shrink(share)) for share in shares]
        return readings.size(readings.left(readings.fit(paths, self._known)(estimate.response), paths))

    def _check_flaws(self, found: Labelled) -> None:
        """Warn of the witness's flaws that the labels lack, if what is left of the data speaks for them."""
        backend, system, levels, own = (
            self._backend,
            self._fine.readings.straightened(found.estimate.response, self._fine.paths(found.estimate)),
            found.estimate.levels,
            self._backend.to_host(found.labels),
        )
        # Along a boundary, a partly filled voxel would pass for a sliver of another material.
        inside = ~_within(backend.to_host(backend.unlike(found.labels, False, 0, 0.0)) > 0, 1)
        numbers, count = scipy.ndimage.label(self._flaws(own) & inside, np.ones((3, 3, 3)))
        if not count:
            return
        change, places = levels[self._witness] - levels[own], []
        left = system.y - system.A.forward(backend.asarray(levels[own]))
        pull = backend.to_host(system.A.adjoint(left if system.weights is None else left * system.weights))
        pulls = scipy.ndimage.sum_labels(pull * change, numbers, np.arange(1, count + 1))
        for k in np.argsort(-pulls)[:_TESTED]:
            size = system.size(system.A.forward(backend.asarray(change * (flaw := numbers == k + 1))))
            if pulls[k] > size * max(_CONTRAST * size, _CERTAIN * system.size(left) / math.sqrt(left.size)):
                middle = np.argwhere(flaw).mean(axis=0)[-len(self._fine.projector.volume_shape) :]
                places.append(str(tuple(map(round, middle))))
        if places:
            warn(
                "prior-hides-flaw",
                "prior",
                f"plain segment finds a void, a crack or an inclusion near {' and '.join(places[:4])} that the prior's "
                "labels lack, and the scan shows something there; compare with a run without the prior",
            )

    def settled(self, refined: Labelled, plainly: Callable[[], Labelled], rough: bool) -> tuple[Labelled, Array | None]:
        """Return the prior's labels, and the share that the network gave to others; or plain `segment`'s, if better.

        If the witness was `rough`, plain `segment` is finished only when something else fits better than the labels.
        """
        backend, found = self._backend, Labelled(refined.estimate, self._joined(refined.estimate))
        own, leeway = self._misfit(found), math.sqrt(1 + _OVERFIT + 3 * math.sqrt(2 / self._coarse.system.y.size))
        if not rough or own > leeway * min(self._rough, self._misfit(refined)):
            self._witness = backend.to_host((plain := plainly()).labels)
            if own > leeway * (other := self._misfit(plain)):
                warn(
                    "prior-unlike-object",
                    "prior",
                    f"the object is unlike the examples that the prior learned from, or it needs more training: "
                    "its labels miss the scan by "
                    f"{own / max(other, 1e-3 * own):.2f} times as much as plain segment's, so those are returned",
                )
                return plain, None
        self._check_flaws(found)
        return found, backend.asarray(1 - np.choose(backend.to_host(found.labels), self._shares).clip(0, 1))
