"""The coarse reconstruction of a sketch, and what its projection leaves unexplained.

The image is a sum of Zernike polynomials, whose projections are a wave over the views times a Chebyshev polynomial
along the detector (Cormack 1964). So the normal equations are small, and are solved exactly, with no kernel to compile.
"""

from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from tomogpu.calibrate.consistency.sketch import Sketch

FINE = 28
"""The highest order. The time grows with its sixth power."""
ROUGH = 12
"""An order for searching widely."""
# A window reaches this far to each side, in radii over the order. A narrower one would see detail that the image lacks.
_WINDOW = 8.5
# The windows that overlap at any place.
_OVERLAP = 5
# A coefficient's cost, beside the data's. Without one, an image of wild values would explain nearly anything.
_RIDGE = 1e-4
# The weight of the mean view, in which every stripe and every flaw of the flats stands.
_STEADY = 0.3
# A pattern of so many powers across the detector is allowed for, as air is seldom even.
_UNEVEN = 3


class Misfit(NamedTuple):
    """What is `left` of each view in each window, and the factors that were fitted to the further terms."""

    left: np.ndarray
    factors: np.ndarray
    hardening: float
    """The RMS of what was put down to hardening."""

    @property
    def total(self) -> float:
        """The mean square."""
        return float(np.mean(self.left**2))

    @property
    def steady(self) -> float:
        """The part of that which stands in all views alike, as stripes do."""
        return float(np.mean(self.left.mean(axis=0) ** 2))

    @property
    def lasting(self) -> float:
        """The part which neighbouring views share, as noise is not."""
        return max(float(np.mean(self.left[1:] * self.left[:-1])), 0.0)


def on_one_thread() -> AbstractContextManager[object]:
    """Serve a block of models. On matrices this small, NumPy's and SciPy's threads would wait for each other."""
    import scipy.linalg  # noqa: F401  (only a library that is loaded can be limited)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")


def _windows(sketch: Sketch, order: int) -> np.ndarray:
    """Return ``(column, window)``: smooth means that lie wholly on the detector."""
    across = sketch.across
    reach = np.clip(_WINDOW * sketch.radius / order, 2.5, len(across) / 3)
    first = max(across[0] - 0.5 + reach, -sketch.radius - reach / 2)
    last = min(across[-1] + 0.5 - reach, sketch.radius + reach / 2)
    middles = np.linspace(first, last, max(round((last - first) / reach * _OVERLAP / 2), 3) + 1)
    windows = np.cos(np.pi / 2 * ((across[:, None] - middles) / reach).clip(-1, 1)) ** 4
    return windows / windows.sum(axis=0)


class Model:
    """All that an object can show in a sketch's geometry. It serves any data of that geometry."""

    def __init__(self, sketch: Sketch, order: int = FINE) -> None:
        from scipy.linalg import cho_factor

        windows = _windows(sketch, order)
        self._windows = windows - windows.mean(axis=1, keepdims=True)  # blind to the beam's flicker
        degree, self._turn = np.array([(n, m) for m in range(order + 1) for n in range(m, order + 1, 2)]).T
        across = sketch.across
        depth = np.arccos((sketch.passing(across) / sketch.passing(np.array(sketch.radius))).clip(-1, 1))
        turns = np.arange(order + 1)
        self._firsts = np.searchsorted(self._turn, turns)
        radial = np.sin(np.outer(turns + 1, depth)) / (turns[:, None] + 1) ** 0.5
        lag = np.exp(-1j * np.outer(turns, sketch.fan(across))) * np.where(turns, 2**0.5, 1)[:, None]
        self._profiles = (radial[degree] * lag[self._turn]) @ self._windows
        self._waves = self._steadied(np.exp(1j * np.outer(sketch.angles, turns)))
        gram = self._gram()
        gram[np.diag_indices(len(gram))] += _RIDGE * len(sketch.y) * windows.shape[1]
        self._factor = cho_factor(gram.T, overwrite_a=True, check_finite=False)
        powers = np.linspace(-1, 1, len(across)) ** np.arange(1, _UNEVEN + 1)[:, None]
        self._uneven = self.unexplained(np.repeat((powers @ self._windows)[:, None], len(sketch.y), axis=1))

    def _gram(self) -> np.ndarray:
        """Return the products of the polynomials' projections: their real parts, and then their imaginary ones."""
        waves, profiles, count = self._waves, self._profiles, len(self._turn)
        pairs = np.ix_(self._turn, self._turn)
        mixed = (waves.conj().T @ waves / 2)[pairs]
        mixed *= profiles.conj() @ profiles.T
        plain = (waves.T @ waves / 2)[pairs]
        plain *= profiles @ profiles.T
        gram = np.empty((2 * count, 2 * count))
        np.add(mixed.real, plain.real, out=gram[:count, :count])
        np.subtract(mixed.real, plain.real, out=gram[count:, count:])
        np.add(mixed.imag, plain.imag, out=gram[:count, count:])
        gram[count:, :count] = gram[:count, count:].T
        return gram

    @property
    def noise_gain(self) -> float:
        """The variance that a window sees of white noise."""
        return float((self._windows**2).sum(axis=0).mean())

    @staticmethod
    def _steadied(values: np.ndarray) -> np.ndarray:
        return values - (1 - _STEADY) * values.mean(axis=-2, keepdims=True)

    def seen(self, y: np.ndarray) -> np.ndarray:
        """Return what the windows see of some views."""
        return y @ self._windows

    def unexplained(self, seen: np.ndarray) -> np.ndarray:
        """Return what the best image leaves of each of some sinograms, ``(sinogram, view, window)``."""
        from scipy.linalg import cho_solve

        seen = self._steadied(seen)
        pulls = np.einsum("sik,ik->is", (self._waves.T @ seen)[:, self._turn], self._profiles)
        real, imaginary = np.split(cho_solve(self._factor, np.r_[pulls.real, pulls.imag], check_finite=False), 2)
        images = (real - 1j * imaginary).T
        spectra = np.add.reduceat(images[..., None] * self._profiles, self._firsts, axis=1)
        return seen - (self._waves @ spectra).real

    def misfit(self, y: np.ndarray, terms: np.ndarray | None = None) -> Misfit:
        """Return what neither an object, nor hardening, nor uneven air, nor any mix of some further `terms` explains.

        The terms are as `unexplained` returns them.
        """
        from scipy.optimize import nnls

        depth = y.clip(0) / (y.max() or 1)
        own = self.seen(np.array([y, y * depth, y * depth**3, y * depth**9]))
        # The powers bend the readings without changing their size, which would change the misfit's too.
        own[1:] -= own[0] * (np.tensordot(own[1:], own[0]) / (np.vdot(own[0], own[0]) or 1))[:, None, None]
        own = self.unexplained(own)
        free = self._uneven if terms is None else np.concatenate([terms, self._uneven])
        own, free = (part.reshape(len(part), -1) for part in (own, free))
        gram = free @ free.T
        factors = np.linalg.solve(gram + np.diag(1e-9 * gram.diagonal() + 1e-100), free @ own.T).T
        own = own - factors @ free
        # Hardening and scatter can only have taken from the thick rays.
        mix = np.r_[1, nnls(own[1:].T, -own[0])[0]]
        left = mix @ own
        return Misfit(left.reshape(len(y), -1), (mix @ factors)[:-_UNEVEN], float((left - own[0]).std()))
