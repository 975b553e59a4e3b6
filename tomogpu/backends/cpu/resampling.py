"""Moving and turning views by cubic convolution."""

import numpy as np

from tomogpu.backends.cpu.jit import inline, kernel
from tomogpu.backends.cpu.layout import frozen
from tomogpu.common.threads import spread

_F = np.float32


@inline
def _cubic(t: np.float32) -> tuple[np.float32, ...]:
    """Return the weights of four taps, for a place `t` beyond the second (Keys 1981)."""
    s = _F(1) - t
    near, far = (_F(1.5) * t - _F(2.5)) * t * t + _F(1), (_F(1.5) * s - _F(2.5)) * s * s + _F(1)
    return _F(-0.5) * t * s * s, near, far, _F(-0.5) * s * t * t


@kernel
def _moved(y: np.ndarray, moves: np.ndarray, top: int, out: np.ndarray, first: int, stop: int) -> None:
    rows, columns = y.shape[1:]
    for line in range(first, stop):
        view, row = divmod(line, rows)
        m, frame, own = moves[view], y[view], out[view, row]
        for column in range(columns):
            down = m[0] + m[1] * _F(row + top) + m[2] * _F(column)
            right = m[3] + m[4] * _F(row + top) + m[5] * _F(column)
            above, left = np.floor(down), np.floor(right)
            (p, q, r, s), weights, at, total = _cubic(right - left), _cubic(down - above), column + int(left), _F(0)
            a, b = np.uint64(min(max(at - 1, 0), columns - 1)), np.uint64(min(max(at, 0), columns - 1))
            c, d = np.uint64(min(max(at + 1, 0), columns - 1)), np.uint64(min(max(at + 2, 0), columns - 1))
            for i in range(4):
                k = np.uint64(min(max(row + int(above) + i - 1, 0), rows - 1))
                total += weights[i] * (p * frame[k, a] + q * frame[k, b] + r * frame[k, c] + s * frame[k, d])
            own[column] = total


def moved(y: np.ndarray, moves: np.ndarray, top: int) -> np.ndarray:
    """See ``preprocess.reference``."""
    y, out = frozen(np.ascontiguousarray(y)), np.empty(y.shape, np.float32)
    spread(_moved, y.shape[0] * y.shape[1], 20 * y.size, y, frozen(np.ascontiguousarray(moves)), top, out)
    return out
