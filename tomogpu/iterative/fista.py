"""FISTA: gradient steps with momentum, each followed by a proximal map."""

import math
from collections.abc import Callable
from typing import Any

from tomogpu.backends.arrays import UserFunction
from tomogpu.iterative.iteration import Iteration, State
from tomogpu.iterative.stopping import Callback
from tomogpu.operators.projector import needs


@needs(7, 3, any_operator=True, any_model=True)
def fista(
    A: Any,
    y: Any,
    iterations: int = 50,
    prox: Callable[[Any, float], Any] | None = None,
    *,
    x0: Any = None,
    callback: Callback = None,
    progress: bool = False,
) -> Any:
    """Minimise ``‖A x - y‖² / 2 + g(x)`` by FISTA (Beck and Teboulle 2009).

    Parameters
    ----------
    A, y, iterations, x0, callback, progress
        As for `sirt`.
    prox
        Called as ``prox(x, step)``, it returns the image v that minimises ``‖v - x‖² / 2 + step * g(v)``; the step
        is ``1 / A.norm()²``. Any denoiser may stand in for it. `x` is an array of ``A.xp``, or a NumPy copy if the
        function refuses GPU arrays. Without it, g is 0.

    Returns
    -------
    array
        Attenuation per unit of length, float32, ``(y, x)`` or ``(z, y, x)``.
    """
    run = Iteration("FISTA", A, y, x0, iterations, callback, progress)
    prox = (lambda x, step: x) if prox is None else UserFunction("prox", prox, run.backend).keeping_shape
    y, step = run.y, 1 / (A.norm() or 1) ** 2
    s = State(x=run.start, ahead=run.start.copy(), t=1.0)
    for _ in run.passes(s):
        x = prox(s.ahead + step * A.T(y - A(s.ahead)), step)
        t = (1 + math.sqrt(1 + 4 * s.t**2)) / 2
        s.x, s.ahead, s.t = x, x + float((s.t - 1) / t) * (x - s.x), t
    return run.result(s.x)
